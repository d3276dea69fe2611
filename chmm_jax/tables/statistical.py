"""Read the files of Stata, SPSS, SAS and R, with their labels, units and declared missing values.

A labelled code may stand for its label, for itself, or for a missing value.
"""

import dataclasses
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.errors import InputError, counted, listed, option
from chmm_jax.tables import frames, limits, missing, spellings, visit_names
from chmm_jax.tables.columns import MISSING, fold, is_number_name, spelling_key
from chmm_jax.tables.context import Context
from chmm_jax.tables.frames import spell
from chmm_jax.tables.headers import Table
from chmm_jax.tables.options import Options

Code = float | str
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+|\d\d?[a-z]{3}\d{4}")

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


@dataclasses.dataclass(frozen=True)
class Variable:
    """A column of a file of R, Stata, SPSS or SAS, and what the file declares about it.

    Attributes:
        values: the codes, numbers or text, as they are stored.
        labels: by code.
        missing: the lowest and the highest code of each range that is declared missing.
        unit: the unit of time, if the numbers are durations or dates.
        epoch: the moment from which they count, if they are dates.
        zone: the time zone in which those dates are shown.
    """

    values: pd.Series
    labels: Mapping[Code, str] = dataclasses.field(default_factory=dict)
    missing: Sequence[tuple[Code, Code]] = ()
    unit: str | None = None
    epoch: str | None = None
    zone: str | None = None

    def declared_missing(self) -> np.ndarray:
        """Mark the cells that the file declares missing."""
        declared = np.zeros(len(self.values), bool)
        for low, high in self.missing:
            found = self.values == low if low == high else self.values.between(low, high)
            declared |= found.to_numpy(bool, na_value=False)
        return declared


Variables = Mapping[str, Variable | None]
"""The columns of a file by name. One that holds several values in each row is None."""


def owner_of(name: str, options: Options) -> str | None:
    """Return the channel or the covariate that a column holds. In a wide table it is part of its name."""
    owners = sorted((*options.channels, *options.covariates), key=len, reverse=True)
    is_wide = options.layout == "wide" and fold(name) not in map(fold, options.names)
    return next(
        (x for x in owners if fold(x) == fold(name) or (is_wide and fold(x) in fold(name))), None
    )


def decoded(
    name: str, variable: Variable, whole: Iterable[Variable], context: Context
) -> pd.Series:
    """Return the values as a table of text would give them.

    A labelled code is spelt as an option names it. Otherwise categories go by their labels, in the order of
    their codes, and amounts by their numbers.

    Args:
        whole: all the columns that hold this covariate or channel.
    """
    options = context.options
    values = variable.values
    is_declared = variable.declared_missing()
    if is_declared.any():
        codes = [spell(value) for value in values[is_declared].unique()]
        context.note(
            f"The file declares {listed(codes)} missing in {name!r}, which holds for "
            f"{counted(int(is_declared.sum()), 'cell')}."
        )
        values = values.mask(is_declared)
    if variable.epoch is not None:
        return _dates(values, variable)
    if not variable.labels or fold(name) in map(fold, (options.id or "", *options.id_parts)):
        return values
    by_label = _goes_by_label(name, variable, whole, options)
    named = _named(name, options)
    label_keys = set(map(spelling_key, variable.labels.values()))
    owner = owner_of(name, options)
    doubtful = _doubtful_codes(variable) if by_label and owner in options.channels else set()
    kept = missing.true_numbers(owner or name, options)

    def spelling(code: Code) -> str:
        number = spell(code, options.decimal or ".")
        label = variable.labels.get(code)
        if not label or spelling_key(label) in named:
            return label or number
        if code in doubtful:  # As a bare number it is refused, until the user says what it is.
            return label if code in kept else number
        if spelling_key(number) in named - label_keys:
            return number
        return label if by_label or missing.means_no_result(label) else number

    names = {code: spelling(code) for code in sorted(values.dropna().unique().tolist())}
    if not by_label:
        return values.map(names)
    categories = list(dict.fromkeys(names.values()))
    return pd.Series(pd.Categorical(values.map(names), categories, ordered=True))


def _doubtful_codes(variable: Variable) -> set[Code]:
    """Return the codes with an unknown label that are numbered as missing values are: 9 after 0 and 1."""
    codes = np.array([code for code in variable.labels if not isinstance(code, str)], float)
    apart = codes[missing.numeric_codes(codes, np.ones(len(codes)))].tolist()
    labels = {code: fold(variable.labels[code]) for code in apart}
    known = MISSING | spellings.WORDS
    return {code for code, x in labels.items() if x not in known and not missing.means_no_result(x)}


def _dates(values: pd.Series, variable: Variable) -> pd.Series:
    microseconds = {"day": 86_400e6, "second": 1e6, "millisecond": 1e3}[str(variable.unit)]
    elapsed = np.round(values.to_numpy(float, na_value=np.nan) * microseconds)
    is_given = np.isfinite(elapsed)
    stamps = np.datetime64(variable.epoch, "us") + np.where(is_given, elapsed, 0).astype("m8[us]")
    dates = pd.Series(stamps).where(is_given)
    return dates.dt.tz_localize("UTC").dt.tz_convert(variable.zone) if variable.zone else dates


def _named(name: str, options: Options) -> set[str]:
    """Return the spellings that the options give for the values of a column."""
    owner = owner_of(name, options) or name
    named = list(options.end_results.get(owner, ()))
    named += options.censored if fold(name) == fold(options.end_cause) else ()
    named += options.visits if _holds_times(name, options) else ()
    for key, groups in options.levels.items():
        is_of_a_process = owner in options.channels and key not in options.names
        if fold(key) == fold(owner) or is_of_a_process:
            named += [spelling for group in groups for spelling in group]
    entries = (*options.missing, *options.not_missing)
    return set(map(spelling_key, named)) | missing.spellings_for(entries, owner)


def _holds_times(name: str, options: Options) -> bool:
    return fold(name) in map(fold, (options.time, options.entry_time, options.end_time))


def _goes_by_label(
    name: str, variable: Variable, whole: Iterable[Variable], options: Options
) -> bool:
    if not pd.api.types.is_numeric_dtype(variable.values):
        return True
    if _holds_times(name, options):
        return _labels_give_other_times(variable.labels)
    owner = owner_of(name, options)
    if owner is None or owner in options.levels or owner in options.categorical:
        return True
    if owner in options.channels:
        families = [
            x for key, x in options.families.items() if key == owner or key not in options.channels
        ]
        return not any(families) or (owner not in options.families and not _is_scale(whole))
    return options.was_categorical.get(fold(owner), not _is_scale(whole))


def _is_scale(columns: Iterable[Variable]) -> bool:
    """Say whether the labels only mark a few points of a numeric scale, such as its two ends."""
    shown, labels = set[Code](), dict[Code, str]()
    for column in columns:
        shown.update(column.values[~column.declared_missing()].dropna().unique().tolist())
        labels |= column.labels
    shown -= {code for code, label in labels.items() if missing.means_no_result(label)}
    labelled = shown & labels.keys()
    return labelled != shown and (
        2 * len(labelled) <= len(shown) or labelled == {min(shown), max(shown)}
    )


def _labels_give_other_times(labels: Mapping[Code, str]) -> bool:
    """Say whether the codes only number the visits, as 1, 2, 3 do for "Baseline", "Month 3" and "Year 1"."""
    keys = {code: spelling_key(label) for code, label in labels.items()}
    if all(is_number_name(key) or _DATE.fullmatch(key) for key in keys.values()):
        return True
    parsed = {float(code): visit_names.parse(label) for code, label in labels.items()}
    days = {
        code: found[0] * visit_names.DAYS_IN[found[1] or "day"]
        for code, found in parsed.items()
        if found and found[1] != "visit"
    }
    codes, times = np.array(list(days)), np.array(list(days.values()))
    units = visit_names.DAYS_IN.values()
    return bool(times.any()) and not any(np.allclose(codes * x, times, rtol=0.1) for x in units)


def kind_of(start: bytes) -> str | None:
    """Name the program whose files begin with these bytes."""
    if _R_OBJECT.match(start) or _R_WORKSPACE.match(start):
        return "R"
    return next((kind for kind, (mark, _) in _READSTAT.items() if re.match(mark, start)), None)


def read_statistical(file: BinaryIO, path: Path, kind: str, context: Context) -> Table:
    """Read a file of the `kind` that `kind_of` named."""
    options = context.options
    with frames.refusing_damage(path.name, f"{kind} file"):
        if kind == "R":
            found = _read_r(file, path.name, options)
        else:
            found = _read_readstat(file, path, kind, options)
    names = list(found)
    plain = {name: x for name, x in found.items() if x is not None}
    limits.check_rows(count := max((len(x.values) for x in plain.values()), default=0))

    def cells(index: int) -> pd.Series:
        name = names[index]
        owner = owner_of(name, options)
        if name not in plain:
            if owner or name in (*options.names, *options.id_parts):
                raise InputError(
                    f"Column {name!r} holds a matrix or a list. Give each cell one value."
                )
            return pd.Series([None] * count)
        whole = (x for other, x in plain.items() if owner_of(other, options) == owner)
        return decoded(name, plain[name], whole, context)

    table = frames.load(names, cells, np.arange(count) + 1, options)
    units = {name: x.unit for name, x in plain.items() if x.epoch is None}
    columns = {
        i: dataclasses.replace(x, unit=units.get(names[i])) for i, x in table.columns.items()
    }
    return dataclasses.replace(table, columns=columns)


def _read_readstat(file: BinaryIO, path: Path, kind: str, options: Options) -> Variables:
    pyreadstat = frames.library("pyreadstat", path.name, f"a {kind} file")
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
    rdata = frames.library("rdata", name, "an R data file")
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
    tables = {str(key): value for key, value in objects.items() if isinstance(value, _RFrame)}
    if not tables:
        raise InputError(f"{name} holds no data frame. In R, save one with saveRDS.")
    if len(chosen := frames.choose_titles(list(tables), options)) > 1:
        raise InputError(
            f"{name} holds the data frames {listed(chosen)}. Choose one with {option('sheet')}."
        )
    return {
        str(key): column if isinstance(column, Variable) else _r_variable(column, {})
        for key, column in tables[chosen[0]].items()
    }


def _r_variable(vector: object, attributes: Mapping[str, np.ndarray]) -> Variable | None:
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
        unit = "day" if "Date" in kinds else "second"
        zone = next(iter(attributes.get("tzone", ())), "")
        return Variable(values, unit=unit, epoch="1970-01-01", zone=str(zone) or None)
    if "difftime" in kinds:
        return Variable(values, unit=visit_names.unit_named(attributes["units"][0]))
    labels: dict[Code, str] = {}
    if isinstance(named := attributes.get("labels"), xr.DataArray):
        words = next(iter(named.coords.values())).values.tolist()
        labels = dict(zip(named.values.tolist(), words, strict=True))
    ranges = [(code, code) for code in attributes.get("na_values", ())]
    if "na_range" in attributes:
        ranges.append(tuple(attributes["na_range"]))
    return Variable(values, labels, ranges)
