"""Read the files of Stata, SPSS, SAS and R, with their value labels and declared missing values."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError
from chmm_jax.io import limits
from chmm_jax.io.reader import extras
from chmm_jax.io.reader.cells import spell
from chmm_jax.io.reader.columns import fold, tidy
from chmm_jax.io.reader.frames import load
from chmm_jax.io.reader.headers import Table
from chmm_jax.io.reader.numbers import spelling_key
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import counted, listed, option
from chmm_jax.io.reader.workbooks import choose_titles

# How each kind of file begins, and the function of pyreadstat that reads it.
_READSTAT = {
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0", "read_dta"),
    "SPSS": (rb"\$FL[23]", "read_sav"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", "read_xport"),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", "read_sas7bdat"),
}
_R_OBJECT, _R_WORKSPACE = re.compile(rb"X\n\0\0\0[\2\3]"), re.compile(rb"RDX[23]\n")
_R_FRAMES = ("tbl_df", "spec_tbl_df", "grouped_df", "data.table")


def kind_of(start: bytes) -> str | None:
    """Name the program whose files begin with these bytes."""
    if _R_OBJECT.match(start) or _R_WORKSPACE.match(start):
        return "R"
    return next((kind for kind, (mark, _) in _READSTAT.items() if re.match(mark, start)), None)


def read_statistical(file: Any, path: Path, kind: str, options: Options, remarks: Remarks) -> Table:
    """Read a file of the `kind` that `kind_of` named."""
    with extras.refusing_damage(path.name, f"{kind} file"):
        if kind == "R":
            frame, labels, missing = _read_r(file, path.name, options)
        else:
            frame, labels, missing = _read_readstat(file, path, kind, options)
    limits.check_rows(len(frame))
    keys = set(map(fold, (*options.keys.values(), *options.id_parts)))

    def cells(index: int) -> pd.Series:
        name, values = frame.columns[index], frame.iloc[:, index]
        values = _without_declared(values, missing.get(name, ()), remarks)
        if not (own := labels.get(name)):
            return values
        if fold(name) == fold(options.time) and not _names_any(options.visits, own.values()):
            remarks.warn(
                f"The times are the codes in {name!r}, and not its labels {listed(list(own.values()))}."
                f" To give each label a time, pass {option('visits')}."
            )
            return values
        is_id = fold(name) in keys - {fold(options.time), fold(options.process or options.test)}
        return values if is_id else _labelled(values, own, options)

    return load(list(map(tidy, frame.columns)), cells, np.arange(len(frame)) + 1, options)


def _names_any(spellings: Any, labels: Any) -> bool:
    return bool(set(map(spelling_key, spellings)) & set(map(spelling_key, labels)))


def _without_declared(values: pd.Series, ranges: Any, remarks: Remarks) -> pd.Series:
    declared = np.zeros(len(values), bool)
    for span in ranges:
        is_one = span["lo"] == span["hi"]
        found = values == span["lo"] if is_one else values.between(span["lo"], span["hi"])
        declared |= found.to_numpy(bool, na_value=False)
    if declared.any():
        codes = [spell(value) for value in values[declared].unique()]
        remarks.note(
            f"The file declares {listed(codes)} missing in {values.name!r}, which holds for "
            f"{counted(int(declared.sum()), 'cell')}."
        )
    return values.mask(declared)


def _labelled(values: pd.Series, labels: dict[Any, str], options: Options) -> pd.Series:
    """Name the codes by their labels, in the codes' order. A code that an option names stays one."""
    named = [word for groups in options.levels.values() for group in groups for word in group]
    own = [key for key in options.levels if fold(values.name).startswith(fold(key))]
    if own and not _names_any(named, labels.values()):
        return values
    missing = set(map(spelling_key, options.missing))
    names = {
        code: labels.get(code) or spell(code)
        for code in sorted(values.dropna().unique())
        if spelling_key(spell(code)) not in missing
    }
    categories = list(dict.fromkeys(names.values()))
    return pd.Series(pd.Categorical(values.map(names), categories, ordered=True))


def _read_readstat(file: Any, path: Path, kind: str, options: Options) -> tuple[Any, dict, dict]:
    pyreadstat = extras.library("pyreadstat", path.name, f"a {kind} file")
    keywords: dict[str, Any] = {"encoding": options.encoding, "dates_as_pandas_datetime": True}
    if kind == "SPSS":
        keywords["user_missing"] = True
    frame, described = getattr(pyreadstat, _READSTAT[kind][1])(file, **keywords)
    labels = described.variable_value_labels
    if kind == "SAS":  # Its labels are in a catalogue beside the file.
        for catalogue in (path.with_name("formats.sas7bcat"), path.with_suffix(".sas7bcat")):
            if catalogue.exists():
                formats = pyreadstat.read_sas7bcat(catalogue)[1].value_labels
                labels = {name: formats.get(f) for name, f in described.variable_to_label.items()}
    return frame, labels, described.missing_ranges


def _read_r(file: Any, name: str, options: Options) -> tuple[Any, dict, dict]:
    rdata = extras.library("rdata", name, "an R data file")

    def dates(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(
            np.ma.filled(values.astype(float), np.nan), unit=unit
        )

    def labelled(values: Any, attributes: Any) -> Any:
        """The class of the R package haven, which keeps the labels of other programs."""
        named = attributes.get("labels")
        if not hasattr(named, "coords"):
            return values
        names = next(iter(named.coords.values())).values.tolist()
        labels = dict(zip(named.values.tolist(), names, strict=True))
        return _labelled(pd.Series(values), labels, Options()).array

    classes = {"Date": dates("D"), "IDate": dates("D"), "POSIXct": dates("s")}
    classes |= dict.fromkeys(_R_FRAMES, rdata.conversion.dataframe_constructor)
    classes["haven_labelled"] = labelled
    data = file.read()
    parsed = rdata.parser.parse_data(data, extension=".rds" if _R_OBJECT.match(data) else ".rda")
    found = rdata.conversion.convert(
        parsed,
        {**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
        default_encoding=options.encoding or "utf-8",
    )
    objects = found if isinstance(found, dict) else {name: found}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{name} holds no data frame. In R, save one with saveRDS.")
    if len(chosen := choose_titles(list(frames), options)) > 1:
        raise InputError(
            f"{name} holds the data frames {listed(chosen)}. Choose one with {option('sheet')}."
        )
    return frames[chosen[0]], {}, {}
