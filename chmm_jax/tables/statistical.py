"""Read the files of Stata, SPSS, SAS and R, with their labels, units and declared missing values."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.errors import InputError
from chmm_jax.tables import extras, limits, visit_names
from chmm_jax.tables.columns import tidy
from chmm_jax.tables.frames import load
from chmm_jax.tables.headers import Table
from chmm_jax.tables.labels import Variable, decoded, owner_of
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import listed, option
from chmm_jax.tables.workbooks import choose_titles

Variables = Mapping[str, Variable | None]
"""The columns of a file by name. One that holds several values in each row is None."""

# How each kind of file begins, and the function of pyreadstat that reads it.
_READSTAT = {
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0", "read_dta"),
    "SPSS": (rb"\$FL[23]", "read_sav"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", "read_xport"),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", "read_sas7bdat"),
}
_R_OBJECT, _R_WORKSPACE = re.compile(rb"X\n\0\0\0[\2\3]"), re.compile(rb"RDX[23]\n")
# For each program: the display formats of times, their unit, and the epoch of those that are dates.
_TIME_FORMATS: dict[str, list[tuple[str, str, str | None]]] = {
    "Stata": [
        (r"%-?t?d", "day", "1960-01-01"),
        (r"%-?t[cC]", "millisecond", "1960-01-01"),
        (r"%-?tm", "month", None),
    ],
    "SPSS": [
        (r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS", "second", "1582-10-14"),
        (r"[DM]?TIME", "second", None),
    ],
    "SAS": [
        (
            r"(?:DATETIME|DATEAMPM|MDYAMPM|DTDATE|DTMONYY|NLDATM|(?:[BE]|IS)8601D[NTXZ])[\d.]*$",
            "second",
            "1960-01-01",
        ),
        (r"(?:TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|(?:[BE]|IS)8601TM)[\d.]*$", "second", None),
        (
            r"(?:(?:NL|WORD|WEEK)?DAT[EX]|(?:DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|MONYY|YYMON|JULIAN"
            r"|EURDFD[DE]|(?:[BE]|IS)8601DA)[\d.]*$",
            "day",
            "1960-01-01",
        ),
    ],
}


def kind_of(start: bytes) -> str | None:
    """Name the program whose files begin with these bytes."""
    if _R_OBJECT.match(start) or _R_WORKSPACE.match(start):
        return "R"
    return next((kind for kind, (mark, _) in _READSTAT.items() if re.match(mark, start)), None)


def read_statistical(
    file: BinaryIO, path: Path, kind: str, options: Options, remarks: Remarks
) -> Table:
    """Read a file of the `kind` that `kind_of` named."""
    with extras.refusing_damage(path.name, f"{kind} file"):
        if kind == "R":
            found = _read_r(file, path.name, options)
        else:
            found = _read_readstat(file, path, kind, options)
    names, plain = list(found), {name: x for name, x in found.items() if x is not None}
    limits.check_rows(count := max((len(x.values) for x in plain.values()), default=0))

    def cells(index: int) -> pd.Series:
        name = names[index]
        if name not in plain:
            if owner_of(name, options) or name in (*options.names, *options.id_parts):
                raise InputError(
                    f"Column {name!r} holds a matrix or a list. Give each cell one value."
                )
            return pd.Series([None] * count)
        owner = owner_of(name, options)
        whole = (x for other, x in plain.items() if owner_of(other, options) == owner)
        return decoded(name, plain[name], whole, options, remarks)

    table = load(list(map(tidy, names)), cells, np.arange(count) + 1, options)
    units = {name: x.unit for name, x in plain.items() if x.epoch is None}
    columns = {
        i: dataclasses.replace(x, unit=units.get(names[i])) for i, x in table.columns.items()
    }
    return dataclasses.replace(table, columns=columns)


def _read_readstat(file: BinaryIO, path: Path, kind: str, options: Options) -> Variables:
    pyreadstat = extras.library("pyreadstat", path.name, f"a {kind} file")
    keywords = {"user_missing": True} if kind == "SPSS" else {}
    read = getattr(pyreadstat, _READSTAT[kind][1])
    frame, described = read(
        file, encoding=options.encoding, disable_datetime_conversion=True, **keywords
    )
    labels = described.variable_value_labels
    if kind == "SAS":  # Its labels are in a catalogue beside the file.
        for catalogue in (path.with_name("formats.sas7bcat"), path.with_suffix(".sas7bcat")):
            if catalogue.exists():
                formats = pyreadstat.read_sas7bcat(catalogue)[1].value_labels
                labels = {name: formats.get(f) for name, f in described.variable_to_label.items()}

    def variable(name: str) -> Variable:
        ranges = [(span["lo"], span["hi"]) for span in described.missing_ranges.get(name, ())]
        plain = Variable(frame[name], labels.get(name) or {}, ranges)
        shown_as = described.original_variable_types.get(name) or ""
        for pattern, unit, epoch in _TIME_FORMATS[kind.split()[0]]:
            if re.match(pattern, shown_as) and plain.values.dtype.kind in "iuf":
                return dataclasses.replace(plain, unit=unit, epoch=epoch)
        return plain

    return {name: variable(name) for name in frame.columns}


class _RFrame(dict[str, object]):
    """The columns of an R data frame, as they were converted."""


def _read_r(file: BinaryIO, name: str, options: Options) -> Variables:
    rdata = extras.library("rdata", name, "an R data file")
    kinds = ("Date", "POSIXct", "difftime", "integer64", "haven_labelled")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        **dict.fromkeys(kinds, _r_variable),
        "data.frame": lambda columns, _: _RFrame(columns),
    }
    data = file.read()
    parsed = rdata.parser.parse_data(data, extension=".rds" if _R_OBJECT.match(data) else ".rda")
    with warnings.catch_warnings():
        # A class such as tbl_df adds nothing to the one that it extends.
        warnings.filterwarnings("ignore", "Missing constructor")
        found = rdata.conversion.convert(
            parsed, classes, default_encoding=options.encoding or "utf-8"
        )
    objects = found if type(found) is dict else {name: found}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, _RFrame)}
    if not frames:
        raise InputError(f"{name} holds no data frame. In R, save one with saveRDS.")
    if len(chosen := choose_titles(list(frames), options)) > 1:
        raise InputError(
            f"{name} holds the data frames {listed(chosen)}. Choose one with {option('sheet')}."
        )
    return {
        str(key): column if isinstance(column, Variable) else _r_variable(column, {})
        for key, column in frames[chosen[0]].items()
    }


def _r_variable(vector: object, attributes: Mapping[str, Any]) -> Variable | None:
    """Describe a vector by its attributes: those of base R, and of the packages haven and bit64."""
    if isinstance(vector, pd.Categorical):
        return Variable(pd.Series(vector))
    if not isinstance(vector, np.ndarray | xr.DataArray) or vector.size != len(vector):
        return None
    array = np.ma.ravel(vector.values if isinstance(vector, xr.DataArray) else vector)
    kinds = list(attributes.get("class", ()))
    values = pd.Series(array.data).mask(np.ma.getmaskarray(array))
    if "integer64" in kinds:  # Its integers are kept in the bits of doubles.
        integers = np.asarray(array.data, float).view(np.int64)
        values = pd.Series(integers, dtype="Int64").mask(integers == np.iinfo(np.int64).min)
    if "Date" in kinds or "POSIXct" in kinds:
        unit, zone = (
            "day" if "Date" in kinds else "second",
            next(iter(attributes.get("tzone", ())), ""),
        )
        return Variable(values, unit=unit, epoch="1970-01-01", zone=str(zone) or None)
    if "difftime" in kinds:
        return Variable(values, unit=visit_names.unit_named(attributes["units"][0]))
    labels = {}
    if isinstance(named := attributes.get("labels"), xr.DataArray):
        words = next(iter(named.coords.values())).values.tolist()
        labels = dict(zip(named.values.tolist(), words, strict=True))
    ranges = [(code, code) for code in attributes.get("na_values", ())]
    if "na_range" in attributes:
        ranges.append(tuple(attributes["na_range"]))
    return Variable(values, labels, ranges)
