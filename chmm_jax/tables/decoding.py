"""Turn the bytes of a text file into UTF-8 with one kind of line ending."""

import codecs
import math

import charset_normalizer

from chmm_jax.errors import InputError
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import option

# Unicode and the code pages of Windows. With all that it knows, the library misreads most short files.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_ENCODINGS += [f"cp{number}" for number in range(1250, 1258)]


def to_utf8(data: bytes, name: str, options: Options, remarks: Remarks) -> bytes:
    """Return the text of the file `name` as UTF-8, with no byte-order mark and "\\n" line ends."""
    if options.encoding:
        data = _recode(data, name, options.encoding)
    elif not _is_utf8(data):
        matches = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
        if (match := matches.best()) is None:
            raise _not_text(name)
        data = str(match).encode()
        if match.encoding.startswith("cp"):
            remarks.note(
                f"The file is not Unicode and was read as {match.encoding}. If names look wrong, pass "
                f"{option('encoding')}."
            )
    if (nul := data.find(b"\0")) >= 0:
        if data.count(b"\0") > 1 + len(data) // 100 or not (earlier := data.count(b"\n", 0, nul)):
            raise _not_text(name)
        raise InputError(
            f"Line {earlier + 1} of {name} holds a NUL character, which may mean that the file is damaged "
            "there. Check that line and remove the character, or export the table again."
        )
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _is_utf8(data: bytes) -> bool:
    """Say whether there is nothing to convert. UTF-16 may be valid too, but is full of NULs.

    The library takes a short UTF-8 file with signs such as "≤" for one in a code page.
    """
    try:
        return b"\0" not in data and (data.isascii() or bool(data.decode()))
    except UnicodeDecodeError:
        return False


def _not_text(name: str) -> InputError:
    return InputError(
        f"{name} is not a text table. Save it as CSV, xlsx or Parquet, or pass {option('encoding')} "
        "if it is text."
    )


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
