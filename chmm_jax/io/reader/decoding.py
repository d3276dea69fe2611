"""Turn the bytes of a text file into UTF-8 with one kind of line ending."""

import codecs

from chmm_jax.errors import InputError
from chmm_jax.io.reader.columns import fold
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import option

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp866", "koi8_r"),
)
_SAMPLE_BYTES = 2**16


def to_utf8(data: bytes, name: str, options: Options, remarks: Remarks) -> bytes:
    """Return the text of the file `name` as UTF-8, with no byte-order mark and "\\n" line ends."""
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or options.encoding or _unmarked_utf16(data[:_SAMPLE_BYTES])
    if encoding is not None:
        data = _recode(data, name, encoding)
    elif b"\0" not in data and not _decodes(data, "utf-8"):
        encoding, is_confirmed = _code_page(data, options)
        data = _recode(data, name, encoding)
        (remarks.note if is_confirmed else remarks.warn)(
            f"The file is not UTF-8 and was read as {encoding}. If names look wrong, pass "
            f"{option('encoding')}."
        )
    if 0 < data.count(b"\0") <= 1 + len(data) // 100 and b"\n" in data[: data.index(b"\0")]:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"Line {line} of {name} holds a NUL character, which may mean that the file is damaged "
            "there. Check that line and remove the character, or export the table again."
        )
    if b"\0" in data:
        raise InputError(
            f"{name} is not a text table. Save it as CSV, xlsx or Parquet, or pass "
            f"{option('encoding')} if it is text."
        )
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _unmarked_utf16(sample: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that it gives to every digit and separator."""
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) < max(len(sample) / 8, 10 * min(even, odd), 1):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        return data.isascii() or bool(data.decode(encoding))
    except UnicodeError:
        return False


def _code_page(data: bytes, options: Options) -> tuple[str, bool]:
    """Return the code page that shows most of the user's own words, Western on a tie, and if it shows any.

    Text that is UTF-8 but for a few bytes is damaged UTF-8, which any code page would garble.
    """
    spellings = [word for groups in options.levels.values() for group in groups for word in group]
    words = [fold(word) for word in (*options.names, *spellings, *options.missing)]

    def shown(encoding: str) -> int:
        text = fold(data[:_SAMPLE_BYTES].decode(encoding, "replace"))
        return sum(word in text for word in words if not word.isascii())

    ranked = sorted(_CODE_PAGES, key=shown, reverse=True)
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", "ignore")) - broken
    if sound > 2 * broken and shown("utf-8") >= shown(ranked[0]):
        return "utf-8", True
    best = next(encoding for encoding in ranked if _decodes(data, encoding))
    return best, shown(best) > 0


def _recode(data: bytes, name: str, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise InputError(
            f"{option('encoding')} is {encoding!r}, which is not a text encoding. Pass one such "
            "as 'utf-8', 'cp1252' or 'shift_jis'."
        ) from None
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"Line {line} of {name} is not valid {encoding}. Pass the file's {option('encoding')}, "
            "or save it again as UTF-8."
        ) from None
