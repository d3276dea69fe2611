"""Open a data frame or a file, known by its content, and load the columns that are needed."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, BinaryIO, TypeAlias

import pandas as pd

from chmm_jax.errors import InputError, listed, option, suggestion
from chmm_jax.tables import frames, limits, statistical, workbooks
from chmm_jax.tables.context import Context
from chmm_jax.tables.delimited import read_delimited, to_utf8
from chmm_jax.tables.headers import Table

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_COMPRESSED: dict[bytes, Callable[[BinaryIO], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_OLD_WORKBOOK, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_MOST_LAYERS = 3


def is_frame(source: object) -> bool:
    """Say whether `source` is a data frame, of pandas or of another library."""
    return isinstance(source, pd.DataFrame) or hasattr(source, "__arrow_c_stream__")


def read_table(source: TableSource, context: Context) -> Table:
    """Load the columns that the options name."""
    if isinstance(source, pd.DataFrame):
        return frames.read_frame(source, context.options)
    if is_frame(source):
        return frames.read_arrow(source, context.options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"source is a {type(source).__name__}. Pass the path of a file, or a data frame of "
            "pandas or polars."
        )
    path = Path(os.path.expanduser(source))
    try:
        limits.check_file(path.name, path.stat().st_size)
        with path.open("rb") as file:
            whole = file if file.seekable() else io.BytesIO(file.read())
            return _read_file(whole, path, context)
    except FileNotFoundError:
        near = suggestion(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"There is no file {path}.{near} Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror or error}). Pass the path of a readable table."
        ) from None


def _read_file(file: BinaryIO, path: Path, context: Context, layers: int = 0) -> Table:
    """`layers` counts the archives that have been unpacked to reach this file."""
    name, start = path.name, file.read(32)
    file.seek(0)
    if layers > _MOST_LAYERS:
        raise InputError(f"{name} holds archives within archives. Unpack it, and pass the table.")
    for mark, unpack in _COMPRESSED.items():
        if re.match(mark, start):
            with workbooks.refusing_damage(name, "compressed file"), unpack(file) as content:
                inner = _in_memory(content, name)
            return _read_file(inner, path, context, layers + 1)
    if start.startswith(_ZIP):
        return _read_zip(file, path, context, layers)
    if start.startswith(_OLD_WORKBOOK):
        described = "old or password-protected Excel workbook"
        return workbooks.read_other(file, name, described, context)
    if start.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
        return frames.read_parquet(file, name, context.options)
    if kind := statistical.kind_of(start):
        return statistical.read_statistical(file, path, kind, context)
    data = to_utf8(file.read(), name, context)
    if not data or data.isspace():
        raise InputError(f"{name} is empty. Pass a table with a header and rows of results.")
    return read_delimited(data, name, context)


def _in_memory(content: io.BufferedIOBase | IO[bytes], name: str) -> io.BytesIO:
    """Unpack a piece at a time, so that a file past the limit is refused before it fills the memory."""
    result = io.BytesIO()
    while piece := content.read(2**24):
        result.write(piece)
        limits.check_file(f"{name}, unpacked,", result.tell())
    result.seek(0)
    return result


def _read_zip(file: BinaryIO, path: Path, context: Context, layers: int) -> Table:
    """Read a workbook, which is a zip archive too, or a table inside a plain archive."""
    with workbooks.refusing_damage(path.name, "xlsx workbook or zip archive"):
        archive = zipfile.ZipFile(file)
    names = archive.namelist()
    if {"[Content_Types].xml", "content.xml"} & set(names):
        limits.check_workbook(path.name, sum(item.file_size for item in archive.infolist()))
        file.seek(0)
        if {"content.xml", "xl/workbook.bin"} & set(names):
            return workbooks.read_other(file, path.name, "ods or xlsb workbook", context)
        return workbooks.read_xlsx(file, path.name, context)
    members = [name for name in names if not re.search(r"/$|(?:^|/)(?:\.|__MACOSX)", name)]
    if len(members) > 1:
        members = workbooks.choose_titles(members, context.options)
    if len(members) != 1:
        raise InputError(
            f"{path.name} holds {listed(members) or 'no file'}. Unpack it and pass the table, or "
            f"name that in {option('sheet')}."
        )
    with workbooks.refusing_damage(path.name, "zip archive"), archive.open(members[0]) as content:
        inner = _in_memory(content, path.name)
    return _read_file(inner, path, context, layers + 1)
