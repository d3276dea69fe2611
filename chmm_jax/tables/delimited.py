"""Decode a text file, and split it into columns.

Arrow reads a file that has one full row on each line. Any other file is first checked row by row
and padded to full rows, since a stray quote or separator would otherwise swallow or shift values.
"""

import codecs
import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Iterator

import charset_normalizer
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from chmm_jax.errors import InputError, counted, option, quoted
from chmm_jax.tables import limits
from chmm_jax.tables.columns import Column, fold, tidied, tidy
from chmm_jax.tables.context import Context
from chmm_jax.tables.headers import SEARCHED_ROWS, Table, find_header, wanted
from chmm_jax.tables.options import Options

# Unicode and the code pages of Windows. With all that it knows, the library misreads most short files.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_ENCODINGS += [f"cp{number}" for number in range(1250, 1258)]
_SEPARATORS = ",;\t| "
_DECLARATION = re.compile(rb'"?sep=([ -~\t])"?[,;\t ]*\n', re.IGNORECASE)
_BLOCK_BYTES = 2**24


def to_utf8(data: bytes, name: str, context: Context) -> bytes:
    """Return the text of the file `name` as UTF-8, with no byte-order mark and "\\n" line ends."""
    if context.options.encoding:
        data = _recode(data, name, context.options.encoding)
    elif not _is_utf8(data):
        matches = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
        if (match := matches.best()) is None:
            raise _not_text(name)
        data = str(match).encode()
        if match.encoding.startswith("cp"):
            context.note(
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


def read_delimited(data: bytes, name: str, context: Context) -> Table:
    """Read UTF-8 text whose lines end in "\\n"."""
    options = context.options
    declared = _DECLARATION.match(data)
    separators = options.separator or (declared[1].decode() if declared else _SEPARATORS)
    samples = {separator: _sample(data, separator) for separator in separators}
    found = {separator: find_header(rows, options) for separator, rows in samples.items()}
    # A space splits titles and values too, so it counts only where it reveals a name.
    separator = max(found, key=lambda s: (found[s][0][0], s != " ", found[s][0][1]))
    merit, position = found[separator]
    if not any(merit):
        raise InputError(f"{name} has no header. Its first row should name the columns.")
    header = [tidy(cell) for cell in samples[separator][position]]
    reader = csv.reader(_lines(data), delimiter=separator, skipinitialspace=True)
    next(itertools.islice(reader, position, None))
    start = sum(map(len, itertools.islice(io.BytesIO(data), reader.line_num)))
    is_quoted = data.startswith(b'"', start)
    if _has_row_names(header, samples[separator][position + 1 :], is_quoted, options):
        header.insert(0, "")
        context.note("The header is one field short, as R writes it above a column of row names.")
    if position > bool(declared):
        context.note(f"The header is in row {position + 1}, and the rows above it were skipped.")

    positions = list(wanted(header, options))
    lines = data.count(b"\n", start) + (start < len(data) and not data.endswith(b"\n"))
    limits.check_rows(lines)

    table = None
    if separator != " " and f'{separator} "'.encode() not in data and data.count(b'"') % 2 == 0:
        with contextlib.suppress(pa.ArrowInvalid):
            table = _parse(pa.py_buffer(data)[start:], separator, len(header), positions)
    if table is None or len(table) != lines:
        square, lengths = _squared(data[start:], separator, len(header), position + 2)
        _check_short_rows(lengths, header, max(positions), position + 2, context)
        table = _parse(pa.py_buffer(square), separator, len(header), positions)
    rows = np.arange(len(table), dtype=np.int32) + position + 2
    columns = {}
    for index in positions:
        encoded = pc.dictionary_encode(table[str(index)].cast(pa.large_string()).combine_chunks())
        text, codes = tidied(encoded.dictionary), encoded.indices.to_numpy()
        columns[index] = Column(
            (header[index],), text, codes, rows, options.decimal, separator == ";"
        )
    return Table(header, columns)


def _lines(data: bytes) -> Iterator[str]:
    return map(bytes.decode, io.BytesIO(data))


def _sample(data: bytes, separator: str) -> list[list[str]]:
    """Return the first rows, or as many as can be split by this separator."""
    rows: list[list[str]] = []
    reader = csv.reader(_lines(data), delimiter=separator, skipinitialspace=True)
    with contextlib.suppress(csv.Error):
        rows.extend(itertools.islice(reader, SEARCHED_ROWS))
    return rows


def _has_row_names(
    header: list[str], rows: list[list[str]], is_quoted: bool, options: Options
) -> bool:
    """Recognise R's `write.table`, whose header leaves out the column of row names.

    It quotes those names. Otherwise they must stand under an id or a time of a long table, which repeat.
    """
    rows = [row for row in rows if any(row)]
    keys = [] if options.layout == "wide" else options.keys.values()
    is_under_a_key = fold(header[0]) in map(fold, keys)
    return (
        (is_quoted or (is_under_a_key and len({row[1] for row in rows if row[1:]}) < len(rows)))
        and all(len(row) == len(header) + 1 for row in rows)
        and any(row[-1].strip() for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def _parse(body: pa.Buffer, separator: str, width: int, positions: list[int]) -> pa.Table:
    types = {str(index): pa.string() for index in positions}
    return pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(
            column_names=list(map(str, range(width))), block_size=_BLOCK_BYTES, use_threads=False
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(include_columns=list(types), column_types=types),
    )


def _squared(body: bytes, separator: str, width: int, first: int) -> tuple[bytes, np.ndarray]:
    """Write the rows again with `width` fields each; `first` is the number of the first.

    Returns:
        The text, and the number of fields that each row had. A row with at most one value, which is
        blank or a footnote, counts as having none.
    """
    output = io.StringIO()
    writer = csv.writer(output, delimiter=separator, lineterminator="\n")
    # Spaces after a closing quote are harmless, but the strict reader would refuse them.
    padding = b'" +(?=\n)' if separator == " " else b'" +(?=\n|%b)' % re.escape(separator.encode())
    lines = _lines(re.sub(padding, b'"', body.removesuffix(b"\n") + b"\n"))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number, lengths = first - 1, []
    try:
        for number, row in enumerate(reader, first):
            if extra := [cell for cell in row[width:] if cell.strip()]:
                raise InputError(
                    f"Row {number} has {len(row)} fields and the header has {width}, which leaves "
                    f"{quoted(extra[0])} without a column. Name every column in the header, put "
                    f"quotes around a value that holds {separator!r}, or correct {option('separator')}."
                )
            lengths.append(len(row) if sum(bool(cell.strip()) for cell in row) > 1 else 0)
            writer.writerow(row[:width] + [""] * (width - len(row)))
    except csv.Error as error:
        raise InputError(
            f"Row {number + 1} cannot be split into fields ({error}). Look there for a quotation "
            "mark that is not closed, and close or remove it."
        ) from None
    return output.getvalue().encode(), np.array(lengths, int)


def _check_short_rows(
    lengths: np.ndarray, header: list[str], last: int, first: int, context: Context
) -> None:
    """Refuse a row that ends early, since a field lost in its middle would shift the later ones.

    A row may do without columns past the `last` that is read, if at least half of the rows do.
    """
    named = 1 + max(index for index, name in enumerate(header) if name or index == last)
    usual = np.sort(given := lengths[lengths > 0])[(len(given) - 1) // 2] if lengths.any() else 0
    is_short = (lengths > 0) & (lengths < np.clip(usual, last + 1, named))
    if not is_short.any():
        return
    row = int(np.argmax(is_short))
    if not context.options.fill_short_rows:
        raise InputError(
            f"Row {first + row} has {lengths[row]} fields and the header has {named}, so it ends before the "
            f"column {quoted(header[lengths[row]])}. If a field was lost in it, put that back. If rows only "
            f"leave out empty fields at their end, pass {option('fill_short_rows')}."
        )
    context.note(
        f"{counted(int(is_short.sum()), 'row')} ended early, and the rest counted as missing."
    )
