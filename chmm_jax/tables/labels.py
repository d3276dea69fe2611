"""Decide what the codes of a statistical file stand for: their labels, themselves, or a missing value."""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from chmm_jax.tables import doubts, scales, visit_names
from chmm_jax.tables.cells import spell
from chmm_jax.tables.columns import MISSING, fold
from chmm_jax.tables.numbers import is_number_name, spelling_key
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import counted, listed

Code = float | str
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+|\d\d?[a-z]{3}\d{4}")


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


def owner_of(name: str, options: Options) -> str | None:
    """Return the channel or the covariate that a column holds. In a wide table it is part of its name."""
    owners = sorted((*options.channels, *options.covariates), key=len, reverse=True)
    is_wide = options.layout == "wide" and fold(name) not in map(fold, options.names)
    return next(
        (x for x in owners if fold(x) == fold(name) or (is_wide and fold(x) in fold(name))), None
    )


def decoded(
    name: str, variable: Variable, whole: Iterable[Variable], options: Options, remarks: Remarks
) -> pd.Series:
    """Return the values as a table of text would give them.

    A labelled code is spelt as an option names it. Otherwise categories go by their labels, in the order of
    their codes, and amounts by their numbers.

    Args:
        whole: all the columns that hold this covariate or channel.
    """
    values, is_declared = variable.values, variable.declared_missing()
    if is_declared.any():
        codes = [spell(value) for value in values[is_declared].unique()]
        remarks.note(
            f"The file declares {listed(codes)} missing in {name!r}, which holds for "
            f"{counted(int(is_declared.sum()), 'cell')}."
        )
        values = values.mask(is_declared)
    if variable.epoch is not None:
        return _dates(values, variable)
    if not variable.labels or fold(name) in map(fold, (options.id or "", *options.id_parts)):
        return values
    by_label, named = _goes_by_label(name, variable, whole, options), _named(name, options)
    label_keys = set(map(spelling_key, variable.labels.values()))
    doubtful = (
        _doubtful_codes(variable)
        if by_label and owner_of(name, options) in options.channels
        else set()
    )
    kept = doubts.true_numbers(owner_of(name, options) or name, options)

    def spelling(code: Code) -> str:
        number, label = spell(code, options.decimal or "."), variable.labels.get(code)
        if not label or spelling_key(label) in named:
            return label or number
        if code in doubtful:  # As a bare number it is refused, until the user says what it is.
            return label if code in kept else number
        if spelling_key(number) in named - label_keys:
            return number
        return label if by_label or doubts.means_no_result(label) else number

    names = {code: spelling(code) for code in sorted(values.dropna().unique().tolist())}
    if not by_label:
        return values.map(names)
    categories = list(dict.fromkeys(names.values()))
    return pd.Series(pd.Categorical(values.map(names), categories, ordered=True))


def _doubtful_codes(variable: Variable) -> set[Code]:
    """Return the codes with an unknown label that are numbered as missing values are: 9 after 0 and 1."""
    codes = np.array([code for code in variable.labels if not isinstance(code, str)], float)
    apart = codes[doubts.numeric_codes(codes, np.ones(len(codes)))].tolist()
    labels = {code: fold(variable.labels[code]) for code in apart}
    known = MISSING | scales.WORDS
    return {code for code, x in labels.items() if x not in known and not doubts.means_no_result(x)}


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
    return set(map(spelling_key, named)) | doubts.spellings_for(entries, owner)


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
    shown -= {code for code, label in labels.items() if doubts.means_no_result(label)}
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
