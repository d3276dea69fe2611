"""The options of `read_panel`: what each means, and how it is checked and recorded."""

import dataclasses
import datetime
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.model.families.base import Family
from chmm_jax.model.families.counts import Binomial
from chmm_jax.model.families.registry import CATEGORICAL, FAMILIES, as_family
from chmm_jax.options import (
    COVARIATES,
    FILES,
    FOLLOW_UP,
    LAYOUT,
    MAIN,
    TIMES,
    VALUES,
    Kind,
    choice,
    declare,
    declared,
    parse_assignments,
    parse_lists,
    parse_names,
    parse_number,
)
from chmm_jax.tables import visit_names

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)")
_DATE = re.compile(r"\d{1,4}[-/. ]?(?:\d\d?|[A-Za-z]{3,9})(?:[-/. ]?\d{2,4})?(?:[T ]\d\d?:.*)?")
_STEP = re.compile(r"(\d+\.?\d*)? ?([a-z]+)")
LAST_VISIT = "last-visit"

Groups = list[list[str]]  # for each level, its spellings


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _texts(value: object) -> list[str]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [str(item) for item in value]
    return [str(value)]


def _word(name: str, value: object) -> str:
    if not isinstance(value, str | int):
        raise InputError(f"{name} is {value!r}. Pass one string.")
    return str(value)


def _id(name: str, value: object) -> str:
    return ",".join(_texts(value)) if isinstance(value, list | tuple) else _word(name, value)


def _spellings(name: str, value: object) -> tuple[str, ...]:
    if isinstance(value, Mapping):  # {"age": [99]} is ["age=99"]
        return tuple(f"{key}={text}" for key, own in value.items() for text in _texts(own))
    return tuple(_texts(value))


def _switch(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} is {value!r}. Pass true or false.")
    return value


def _separator(name: str, value: object) -> str:
    word = _word(name, value)
    separator = _SEPARATORS.get(word.lower(), word)
    if len(separator.encode()) != 1 or separator in '"\r\n\0':
        raise InputError(f"{name} is {separator!r}. Pass one character such as ';', or 'tab'.")
    return separator


def _decimal(name: str, value: object) -> object:
    if value not in (".", ","):
        raise InputError(f"{name} is {value!r}. Pass '.' or ','.")
    return value


def _parse_step(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _step(name: str, step: object) -> float | str:
    """Return a number, or text such as "3 months". Hours and weeks become days, and years months."""
    match = _STEP.fullmatch(step.strip().lower()) if isinstance(step, str) else None
    if match and (unit := visit_names.unit_named(match[2])) and (count := float(match[1] or 1)):
        if unit not in ("month", "year"):
            return count * visit_names.DAYS_IN[unit]
        months = visit_names.in_unit(count, unit, "month")
        return f"{months:g} month{'s' * (months != 1)}"
    if isinstance(step, Real) and _is_number(step) and float(step) > 0:
        return float(step)
    raise InputError(
        f"{name} is {step!r}. Pass a number above zero, in the units of the table's "
        "times or in days. It may also be text such as '3 months', '2 weeks' or '6 hours'."
    )


def _time_or(word: str | None) -> Kind:
    """Return the kind of a number, a date, or else this word. With no word, any names a column."""

    def check(name: str, value: object) -> float | str:
        text = str(value).strip()
        if _is_number(value) or (isinstance(value, str) and _NUMBER.fullmatch(text)):
            return float(text)
        is_word = text == word if word else bool(text)
        is_text = isinstance(value, str | datetime.date | np.datetime64)
        if is_text and (is_word or _DATE.fullmatch(text)):
            return text
        other = repr(word) if word else "the name of a column"
        raise InputError(f"{name} is {value!r}. Pass {other}, or one time for everyone.")

    return Kind(
        f"{word or 'COLUMN'}|TIME", check=check, annotation=str | float | datetime.date | None
    )


def _parse_visits(text: str) -> dict[str, float]:
    pairs = [part.rpartition("=") for part in parse_names(text)]
    return {name.strip('"'): parse_number(time) for name, _, time in pairs}


def _visits(name: str, visits: object) -> dict[str, float]:
    if not isinstance(visits, Mapping) or not all(map(_is_number, visits.values())):
        raise InputError(
            f"{name} is {visits!r}. Give each name a time, as in "
            "visits={'Screening': -2} (--visits 'Screening=-2')."
        )
    return {str(visit): float(time) for visit, time in visits.items()}


def _parse_families(*texts: str) -> dict[str, str]:
    return parse_assignments(*(part for text in texts for part in parse_names(text)))


def _families(name: str, families: object) -> dict[str, Family | None]:
    if not isinstance(families, Mapping):
        raise InputError(
            f"{name} is {families!r}. Give each measured channel a family, as in "
            "families={'fev': 'gaussian'} (--families fev=gaussian)."
        )
    return {str(key): as_family(f"The family of {key!r}", x) for key, x in families.items()}


def _end_results(name: str, results: object) -> dict[str, list[str]]:
    if not isinstance(results, Mapping) or not all(map(_texts, results.values())):
        raise InputError(
            f"{name} is {results!r}. Give a channel the results that end follow-up, as in "
            "end_results={'state': ['dead']} (--end-results state=dead)."
        )
    return {str(key): list(dict.fromkeys(_texts(own))) for key, own in results.items()}


def _parse_levels(*texts: str) -> dict[str, Groups]:
    listed = parse_assignments(*texts).items()
    return {name: [level.split("|") for level in text.split(",")] for name, text in listed}


def _levels(name: str, levels: object) -> dict[str, Groups]:
    if isinstance(levels, Mapping) and all(
        isinstance(entries, Iterable) and not isinstance(entries, str | set)
        for entries in levels.values()
    ):
        result = {str(key): list(map(_texts, entries)) for key, entries in levels.items()}
        if all(groups and all(groups) for groups in result.values()):
            return result
    raise InputError(
        f"{name} is {levels!r}. Give each channel a list of levels, as in "
        "levels={'test': ['no', ['yes', 'weak']]} (--levels 'test=no,yes|weak')."
    )


def _parse_uncertain(*texts: str) -> dict[str, dict[str, list[str]]]:
    found: dict[str, dict[str, list[str]]] = {}
    for name, text in (pair for each in texts for pair in parse_assignments(each).items()):
        result, colon, levels = text.rpartition(":")
        found.setdefault(name, {})[result if colon else text] = (
            levels.split("|") if colon else _either(text)
        )
    return found


def _either(result: str) -> list[str]:
    return [x.strip() for x in re.split(r"(?i)\sor\s|[/|]", result)]


def _uncertain(name: str, given: object) -> dict[str, dict[str, list[str]]]:
    """A result such as "mild or severe" names its own levels."""
    if isinstance(given, Mapping):
        found = {
            str(channel): {str(x): _texts(own[x]) for x in own}
            if isinstance(own, Mapping)
            else {x: _either(x) for x in _texts(own)}
            for channel, own in given.items()
        }
        if all(len(set(levels)) > 1 for own in found.values() for levels in own.values()):
            return found
    raise InputError(
        f"{name} is {given!r}. Give each such result two or more levels, as in "
        "uncertain={'grade': {'ill': ['mild', 'severe']}} (--uncertain 'grade=ill:mild|severe')."
    )


_COLUMN, _SWITCH = Kind("COLUMN", check=_word), Kind("", check=_switch)
_NAMES = Kind("A,B", parse_names, lambda _, names: tuple(_texts(names)), annotation=Sequence[str])
_SPELLINGS = Kind(
    "A,B", parse_names, _spellings, annotation=Sequence[object] | Mapping[str, object]
)
_LISTS_BY_NAME = Mapping[str, Sequence[object]] | None


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `read_panel`, with every name and spelling as text."""

    id: str | None = declare(
        None,
        MAIN,
        Kind("COLUMN", check=_id, annotation=str | Sequence[str] | None),
        "The column that names the individual, or several that do so together.",
        "A wide table may do without.",
    )
    time: str | None = declare(
        None,
        MAIN,
        _COLUMN,
        "The column of the visits' times, dates or names. Leave it out for a wide table.",
        "That has a row for each individual, and columns such as `married_15` for the channel `married`.",
    )
    channels: tuple[str, ...] = declare(
        tuple,
        MAIN,
        _NAMES._replace(metavar="A,B,C"),
        "The columns of results.",
        "Required, unless `like` is given.",
    )
    families: dict[str, Family | None] = declare(
        dict,
        MAIN,
        Kind(
            "A=gaussian,B=poisson",
            _parse_families,
            _families,
            True,
            Mapping[str, str | Family] | None,
        ),
        f"For each channel of measurements or counts, one of: {', '.join(FAMILIES)}.",
        "It may also be a `Family`. A value such as `<0.5` is censored there.",
    )
    step: float | str | None = declare(
        None,
        MAIN,
        Kind("SIZE", _parse_step, _step),
        "The time between steps, in the table's units or in days, or as in '3 months'. By default 1.",
        "In continuous time it only spaces the reported courses.",
    )
    continuous_time: bool = declare(
        False, MAIN, _SWITCH, "Keep the visits' own times, with no grid."
    )

    process: str | None = declare(
        None,
        LAYOUT,
        _COLUMN,
        "The column that names the process, if each visit has a row for each.",
    )
    test: str | None = declare(
        None, LAYOUT, _COLUMN, "Like `process`, but each test has its own levels."
    )
    ignore_columns: tuple[str, ...] = declare(
        (),
        LAYOUT,
        _NAMES,
        "Columns of a wide table that share a variable's name, such as pain_mean, but do not hold it.",
    )

    visits: dict[str, float] = declare(
        dict,
        TIMES,
        Kind("A=0,B=4", _parse_visits, _visits, annotation=Mapping[str, float] | None),
        "The time of each visit that has a name.",
        "In a wide table the name is a column's, or the part of it beside the channel's.",
    )
    origin: str | None = declare(
        None,
        TIMES,
        choice("common", "first-visit"),
        "Whether all share one clock (common), or each individual's time counts from its entry "
        "(first-visit). By default numbers are common, and dates are not.",
    )
    date_format: str | None = declare(
        None, TIMES, Kind("FORMAT", check=_word), "A strptime format, such as %d/%m/%Y."
    )
    exact_times: tuple[str, ...] = declare(
        (),
        TIMES,
        _NAMES,
        "In continuous time, channels that show the true state, with a row at the time of each change.",
    )
    conflicts: str = declare(
        "error",
        TIMES,
        choice("error", "first", "last", "missing"),
        "If rows disagree at one time: raise an error, keep the first or the last, or count it as missing.",
    )

    entry_time: float | str | None = declare(
        None,
        FOLLOW_UP,
        _time_or(None),
        "When follow-up began: a column, or one time for everyone. By default each individual's first row.",
    )
    end_time: str | None = declare(
        None, FOLLOW_UP, _COLUMN, "The column of when follow-up ended, written as `time` is."
    )
    end_cause: str | None = declare(
        None,
        FOLLOW_UP,
        _COLUMN,
        "The column of why it ended. Each value is a competing cause, such as death.",
    )
    censored: tuple[str, ...] = declare(
        (),
        FOLLOW_UP,
        _NAMES,
        "The values of `end_cause` that mean, as a blank does, that follow-up simply stopped.",
    )
    end_results: dict[str, list[str]] = declare(
        dict,
        FOLLOW_UP,
        Kind("CHANNEL=a,b", parse_lists, _end_results, True, _LISTS_BY_NAME),
        "In place of `end_time` and `end_cause`: a channel's results that end follow-up at their row's time.",
        'An example is `{"state": ["dead"]}`. Everyone else is followed to the last result.',
    )
    censor_at: float | str | None = declare(
        None,
        FOLLOW_UP,
        _time_or(LAST_VISIT),
        "For those with no end time: last-visit, or the time at which the study closed. last-visit also "
        "says that everyone in new data without the end columns is still followed.",
    )

    levels: dict[str, Groups] = declare(
        dict,
        VALUES,
        Kind("COLUMN=a,b|c", _parse_levels, _levels, True, _LISTS_BY_NAME),
        "The levels of a channel, a covariate or the causes in order, the baseline first. A level may merge "
        "several spellings (joined by | in a flag), and * catches every other value.",
        'Merged spellings are an inner list, as in `{"swab": ["no", ["yes", "weak"]]}`.',
    )
    uncertain: dict[str, dict[str, list[str]]] = declare(
        dict,
        VALUES,
        Kind("CHANNEL=x:a|b", _parse_uncertain, _uncertain, True, Mapping[str, object] | None),
        "A result x that means one of several levels. One such as 'mild or severe' needs no list of them.",
        'An example is `{"grade": {"99": ["1", "2"]}}`, or `{"grade": ["mild or severe"]}`.',
    )
    missing: tuple[str, ...] = declare(
        (),
        VALUES,
        _SPELLINGS,
        "More spellings of a missing value, such as -9. One such as age=99 holds for one variable.",
        'So does `{"age": [99]}`.',
    )
    not_missing: tuple[str, ...] = declare(
        (),
        VALUES,
        _SPELLINGS,
        "True values that look like codes for a missing one, such as 999, in the forms of `missing`.",
    )

    covariates: tuple[str, ...] = declare(
        (),
        COVARIATES,
        _NAMES,
        "Columns to read as covariates. The command line adds those that the model names.",
        "They are in `Panel.covariates`.",
    )
    categorical: tuple[str, ...] = declare(
        (), COVARIATES, _NAMES, "The covariates whose numbers name categories."
    )
    groups: tuple[str, ...] = declare(
        (),
        COVARIATES,
        _NAMES,
        "Columns that name groups, such as centres, for random effects. The command line adds the model's.",
        "They are covariates with any number of categories, and new data may have others.",
    )
    case_weights: str | None = declare(
        None, COVARIATES, _COLUMN, "The column of how many like individuals each one stands for."
    )
    survey_weights: str | None = declare(
        None,
        COVARIATES,
        _COLUMN,
        "The column of sampling weights, which are scaled to a mean of one.",
    )
    covariate_gaps: str | None = declare(
        None,
        COVARIATES,
        choice("error", "carry", "drop"),
        "If a covariate is missing where it acts: raise an error, carry the last value forward, or drop the "
        "individual.",
    )

    encoding: str | None = declare(
        None, FILES, Kind("NAME", check=_word), "The encoding of a text file, such as cp1252."
    )
    separator: str | None = declare(
        None,
        FILES,
        Kind("CHARACTER", check=_separator),
        "The character between the fields of a text file, or tab.",
    )
    decimal: str | None = declare(
        None, FILES, Kind("CHARACTER", check=_decimal), "The decimal mark: a point or a comma."
    )
    sheet: str | None = declare(
        None,
        FILES,
        Kind("NAME", check=_word, annotation=str | int | None),
        "The sheet of a workbook, by name or by position from 1.",
    )
    fill_short_rows: bool = declare(
        False,
        FILES,
        _SWITCH,
        "Read the fields that a row of a text file lacks at its end as missing.",
    )

    # The rest are no keywords, but follow from them and from `like`.
    step_has_unit: bool = False  # whether the user gave one, so that `step` is in days or months
    loads_every_column: bool = False
    visit_unit: str | None = None  # in which the earlier data counted their named visits
    was_categorical: dict[str, bool] = dataclasses.field(default_factory=dict)
    may_lack_ends: bool = False
    is_still_followed: bool = False  # whether the user said so of new data that lack the ends

    @property
    def months(self) -> float | None:
        """The size of a step, if it is in calendar months."""
        return float(self.step.split()[0]) if isinstance(self.step, str) else None

    @property
    def layout(self) -> str:
        """The layout that these options describe."""
        return "process" if self.process or self.test else "long" if self.time else "wide"

    @property
    def keys(self) -> dict[str, str]:
        """The columns that say whose row it is and when, by the option that names them."""
        keys = {"id": self.id, "time": self.time, "process": self.process, "test": self.test}
        return {role: name for role, name in keys.items() if name}

    @property
    def ends(self) -> dict[str, str]:
        """The columns on the two ends of follow-up, by the option that names them."""
        ends = {"end_time": self.end_time, "end_cause": self.end_cause}
        if isinstance(self.entry_time, str) and not _DATE.fullmatch(self.entry_time):
            ends["entry_time"] = self.entry_time
        return {role: name for role, name in ends.items() if name}

    @property
    def weights(self) -> str | None:
        return self.case_weights or self.survey_weights

    @property
    def id_parts(self) -> list[str]:
        """The columns that `id` lists, unless a column has that whole name."""
        return self.id.split(",") if self.id else []

    @property
    def names(self) -> tuple[str, ...]:
        """Every column or wide variable to read."""
        ends = () if self.may_lack_ends else self.ends.values()
        return (*self.keys.values(), *self.channels, *self.covariates, *ends)

    def keywords(self) -> dict[str, Any]:
        """Return the options that were set, in types that JSON and TOML can hold."""
        values = {name: getattr(self, name) for name in declared(Options)}
        result = {name: list(x) if isinstance(x, tuple) else x for name, x in values.items()}
        result["levels"] = {
            name: [group[0] if len(group) == 1 else list(group) for group in groups]
            for name, groups in self.levels.items()
        }
        result["families"] = {name: _recorded(family) for name, family in self.families.items()}
        return {name: x for name, x in result.items() if x is not False and x not in (None, [], {})}


def _recorded(family: Family | None) -> str:
    """A user's own family is recorded as one that reads numbers in the same way. The model keeps the rest."""
    if isinstance(family, Binomial):
        return f"binomial({family.trials})"
    if family is None or type(family) in FAMILIES.values():
        return family.name if family else CATEGORICAL
    return "poisson" if family.is_count else "gaussian"
