"""The options of `read_panel`: checked, completed from an earlier panel, and recorded."""

import dataclasses
import datetime
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from chmm_jax.errors import InputError, check_choice, suggestion
from chmm_jax.model.families.base import Family
from chmm_jax.model.families.registry import CATEGORICAL, FAMILIES, as_family
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import visit_names
from chmm_jax.tables.columns import fold
from chmm_jax.tables.wording import counted, listed, option

_LISTS = (
    "channels",
    "covariates",
    "categorical",
    "missing",
    "not_missing",
    "censored",
    "ignore_columns",
)
_SWITCHES = ("continuous_time", "fill_short_rows")
_WORDS = ("id", "time", "process", "test", "origin", "date_format", "end_time", "end_cause")
_WORDS_ON_FILES = ("encoding", "sheet", "separator", "decimal")
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)")
_DATE = re.compile(r"\d{1,4}[-/. ]?(?:\d\d?|[A-Za-z]{3,9})(?:[-/. ]?\d{2,4})?(?:[T ]\d\d?:.*)?")
_STEP = re.compile(r"(\d+\.?\d*)? ?([a-z]+)")
_NO_KEYWORDS = (
    "step_has_unit",
    "visit_unit",
    "loads_every_column",
    "may_lack_ends",
    "is_still_followed",
    "was_categorical",
)
LAST_VISIT = "last-visit"

Groups = list[list[str]]  # for each level, its spellings


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `read_panel`, with every name and spelling as text."""

    channels: tuple[str, ...] = ()
    id: str | None = None
    time: str | None = None
    step: float | str | None = None  # text such as "3 months"
    process: str | None = None
    test: str | None = None
    visits: dict[str, float] = dataclasses.field(default_factory=dict)
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    levels: dict[str, Groups] = dataclasses.field(default_factory=dict)
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    origin: str | None = None
    date_format: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    separator: str | None = None
    decimal: str | None = None
    ignore_columns: tuple[str, ...] = ()
    fill_short_rows: bool | None = None
    conflicts: str = "error"
    covariate_gaps: str | None = None
    families: dict[str, Family | None] = dataclasses.field(default_factory=dict)
    continuous_time: bool | None = None
    entry_time: float | str | None = None  # a column, or a number or a date for everyone
    end_time: str | None = None
    end_cause: str | None = None
    censored: tuple[str, ...] = ()
    censor_at: float | str | None = None  # a number, a date or `LAST_VISIT`
    end_results: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    # The rest are no keywords.
    visit_unit: str | None = None  # in which the earlier data counted their named visits
    loads_every_column: bool = False
    may_lack_ends: bool = False
    is_still_followed: bool = False  # whether the user said so of new data that lack the ends
    was_categorical: dict[str, bool] = dataclasses.field(
        default_factory=dict
    )  # by earlier covariate
    step_has_unit: bool = False  # whether the user gave one, so that `step` is in days or months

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
        result = vars(self) | {name: list(getattr(self, name)) for name in _LISTS}
        for name in _NO_KEYWORDS:
            del result[name]
        result["levels"] = {
            name: [group[0] if len(group) == 1 else list(group) for group in groups]
            for name, groups in self.levels.items()
        }
        result["families"] = {name: _recorded(family) for name, family in self.families.items()}
        return {name: value for name, value in result.items() if value not in (None, [], {})}


def _recorded(family: Family | None) -> str:
    """A user's own family is recorded as one that reads numbers in the same way. The model keeps the rest."""
    if family is None or type(family) in FAMILIES.values():
        return family.name if family else CATEGORICAL
    return "poisson" if family.is_count else "gaussian"


def resolve(given: dict[str, Any], like: Panel | None) -> Options:
    """Check the user's keywords, with those of `like` as the defaults."""
    values = _normalise(given)
    if like is not None:
        said = {
            "may_lack_ends": "end_time" not in values,
            "is_still_followed": "censor_at" in values,
        }
        values = _inherit(values, like) | said
    values["step_has_unit"] = like is None and isinstance(given.get("step"), str)
    channels, covariates = values.get("channels", ()), values.get("covariates", ())
    if not channels:
        raise InputError(f"No channel is named. Pass {option('channels')} with the result columns.")
    named = (*channels, *covariates, *filter(None, [values.get("end_cause")]))
    has_processes = "process" in values or "test" in values
    values["levels"] = {
        name  # It may be that of a process, which only the table can show.
        if has_processes and fold(name) not in map(fold, named)
        else _member(name, "levels", named, "channels"): groups
        for name, groups in values.get("levels", {}).items()
    }
    values["families"] = {
        name if has_processes else _member(name, "families", channels, "channels"): family
        for name, family in values.get("families", {}).items()
    }
    values["end_results"] = {
        _member(name, "end_results", channels, "channels"): results
        for name, results in values.get("end_results", {}).items()
    }
    values["categorical"] = tuple(
        _member(name, "categorical", covariates, "covariates")
        for name in values.get("categorical", ())
    )
    if like is not None and "options" in like.source:
        values["visit_unit"] = like.source.get("visit_unit")
        values["was_categorical"] = {
            fold(k): x.dtype.kind == "U" for k, x in like.covariates.items()
        }
    options = Options(**values)
    _check(options)
    return options


def for_opening(given: Mapping[str, Any]) -> Options:
    """Return those of the user's keywords that say how to open a file, and name no column."""
    options = Options(**_normalise({name: given.get(name) for name in _WORDS_ON_FILES}))
    _check(options)
    return options


def _normalise(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords that were set, in the types of `Options`."""
    values = {name: value for name, value in given.items() if value is not None}
    for name in values.keys() & {"missing", "not_missing"}:
        if isinstance(values[name], Mapping):  # {"age": [99]} is ["age=99"]
            values[name] = [f"{key}={x}" for key, own in values[name].items() for x in _texts(own)]
    for name in values.keys() & _LISTS:
        values[name] = tuple(_texts(values[name]))
    if isinstance(values.get("id"), list | tuple):
        values["id"] = ",".join(_texts(values["id"]))
    for name in values.keys() & (_WORDS + _WORDS_ON_FILES):
        if not isinstance(values[name], str | int):
            raise InputError(f"{option(name)} is {values[name]!r}. Pass one string.")
        values[name] = str(values[name])
    if "separator" in values:
        values["separator"] = _SEPARATORS.get(values["separator"].lower(), values["separator"])
    if "step" in values:
        values["step"] = _step(values["step"])
    for name in values.keys() & {"entry_time", "censor_at"}:
        values[name] = _time_or_word(name, values[name])
    if "visits" in values:
        values["visits"] = _visits(values["visits"])
    if "levels" in values:
        values["levels"] = _levels(values["levels"])
    if "families" in values:
        values["families"] = _families(values["families"])
    if "end_results" in values:
        values["end_results"] = _end_results(values["end_results"])
    for name in values.keys() & _SWITCHES:
        if not isinstance(values[name], bool):
            raise InputError(f"{option(name)} is {values[name]!r}. Pass true or false.")
        if not values[name]:
            del values[name]
    if values.get("conflicts") == "error":
        del values["conflicts"]
    return {name: value for name, value in values.items() if value not in ((), {})}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _step(step: Any) -> float | str:
    """Return a number, or text such as "3 months". Hours and weeks become days, and years months."""
    match = _STEP.fullmatch(step.strip().lower()) if isinstance(step, str) else None
    if match and (unit := visit_names.unit_named(match[2])) and (count := float(match[1] or 1)):
        if unit not in ("month", "year"):
            return count * visit_names.DAYS_IN[unit]
        months = visit_names.in_unit(count, unit, "month")
        return f"{months:g} month{'s' * (months != 1)}"
    if not _is_number(step) or not float(step) > 0:
        raise InputError(
            f"{option('step')} is {step!r}. Pass a number above zero, in the units of the table's "
            "times or in days. It may also be text such as '3 months', '2 weeks' or '6 hours'."
        )
    return float(step)


def _time_or_word(name: str, value: object) -> float | str:
    """Return a number, or text that is a date, or else the column or the word that the option takes."""
    text = str(value).strip()
    if _is_number(value) or (isinstance(value, str) and _NUMBER.fullmatch(text)):
        return float(text)
    is_word = text == LAST_VISIT if name == "censor_at" else bool(text)
    if isinstance(value, str | datetime.date | np.datetime64) and (
        is_word or _DATE.fullmatch(text)
    ):
        return text
    word = repr(LAST_VISIT) if name == "censor_at" else "the name of a column"
    raise InputError(f"{option(name)} is {value!r}. Pass {word}, or one time for everyone.")


def _visits(visits: Any) -> dict[str, float]:
    if not isinstance(visits, Mapping) or not all(map(_is_number, visits.values())):
        raise InputError(
            f"{option('visits')} is {visits!r}. Give each name a time, as in "
            "visits={'Screening': -2} (--visits 'Screening=-2')."
        )
    return {str(name): float(time) for name, time in visits.items()}


def _families(families: Any) -> dict[str, Family | None]:
    if not isinstance(families, Mapping):
        raise InputError(
            f"{option('families')} is {families!r}. Give each measured channel a family, as in "
            "families={'fev': 'gaussian'} (--families fev=gaussian)."
        )
    return {str(name): as_family(f"The family of {name!r}", x) for name, x in families.items()}


def _end_results(results: Any) -> dict[str, list[str]]:
    if not isinstance(results, Mapping) or not all(map(_texts, results.values())):
        raise InputError(
            f"{option('end_results')} is {results!r}. Give a channel the results that end follow-up, as in "
            "end_results={'state': ['dead']} (--end-results state=dead)."
        )
    return {str(name): list(dict.fromkeys(_texts(own))) for name, own in results.items()}


def _texts(value: Any) -> list[str]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return [str(item) for item in value] if several else [str(value)]


def _levels(levels: Any) -> dict[str, Groups]:
    if isinstance(levels, Mapping) and all(
        isinstance(entries, Iterable) and not isinstance(entries, str | set)
        for entries in levels.values()
    ):
        result = {str(name): list(map(_texts, entries)) for name, entries in levels.items()}
        if all(groups and all(groups) for groups in result.values()):
            return result
    raise InputError(
        f"{option('levels')} is {levels!r}. Give each channel a list of levels, as in "
        "levels={'test': ['no', ['yes', 'weak']]} (--levels 'test=no,yes|weak')."
    )


def _member(name: str, role: str, names: tuple[str, ...], owner: str) -> str:
    """Return the one of `names` that another option refers to."""
    for candidate in sorted(names, key=lambda candidate: candidate != name):
        if fold(candidate) == fold(name):
            return candidate
    raise InputError(
        f"{option(role)} names {name!r}, which is not among the {owner}.{suggestion(name, names)} "
        f"Correct the name, or add it to {option(owner)}."
    )


def _inherit(values: dict[str, Any], like: Panel) -> dict[str, Any]:
    """Fill in the options of an earlier panel, and refuse those that contradict it."""
    if not isinstance(like, Panel):
        raise InputError(f"like is a {type(like).__name__}. Pass a Panel, such as fit.panel.")
    earlier = _normalise(like.source.get("options", {}))
    for name in like.source.keys() & {"step", "origin"}:
        earlier.setdefault(name, like.source.get(name))
        if values.get(name, earlier[name]) != earlier[name]:
            raise InputError(
                f"{option(name)} is {values[name]!r}, but the earlier data were read with "
                f"{earlier[name]!r}. Leave it out."
            )
    if values.get("continuous_time") and not like.continuous_time:
        raise InputError(f"The earlier data were on a grid. Leave out {option('continuous_time')}.")
    columns = earlier.get("channels", like.channels)
    channels = values.get("channels", columns)
    by_key = {fold(name): name for name in channels}
    if len(channels) == len(columns):  # Names that the earlier panel knows keep their places.
        renamed = [name for name in channels if fold(name) not in map(fold, columns)]
        channels = tuple(by_key.get(fold(name)) or (renamed or [""]).pop(0) for name in columns)
    if len(channels) != len(columns) or "" in channels:
        raise InputError(
            f"The earlier data have {counted(len(columns), 'channel')}: {listed(columns)}. Name "
            f"one column for each in {option('channels')}."
        )
    if bool({"process", "test"} & set(earlier | values)) != (like.processes is not None):
        raise InputError(
            f"The earlier data were not read with {option('process')}, so these cannot be. Leave "
            "it out, and give each process its own columns."
        )
    renames = dict(zip(columns, channels, strict=True))
    if "end_cause" in earlier:
        renames[earlier["end_cause"]] = values.get("end_cause", earlier["end_cause"])
    if "end_results" in earlier:
        earlier["end_results"] = {renames[name]: x for name, x in earlier["end_results"].items()}
    levels = {renames.get(name, name): groups for name, groups in earlier.get("levels", {}).items()}
    merged = earlier | values | {"channels": channels, "levels": levels | values.get("levels", {})}
    merged["families"] = {renames.get(n, n): x for n, x in earlier.get("families", {}).items()}
    if "categorical" not in values:
        kept = set(map(fold, merged.get("covariates", ())))
        merged["categorical"] = [n for n in earlier.get("categorical", ()) if fold(n) in kept]
    unread = set(earlier.get("covariates", ())) - set(merged.get("covariates", ()))
    merged["levels"] = {name: x for name, x in merged["levels"].items() if name not in unread}
    return merged


def _check_ends(options: Options) -> None:
    columns = options.ends.keys() - {"entry_time"}
    if columns and options.end_results:
        raise InputError(
            f"Pass {option('end_results')}, or {option('end_time')} with {option('end_cause')}, and not both."
        )
    if len(columns) == 1 or (options.censored and not columns):
        raise InputError(
            f"The end of follow-up needs both {option('end_time')}, for when it came, and "
            f"{option('end_cause')}, for why. If a result shows it, as a death may, pass "
            f"{option('end_results')}."
        )
    if options.censor_at is not None and not columns and not options.end_results:
        raise InputError(
            f"{option('censor_at')} needs endings. Pass {option('end_time')} and {option('end_cause')}, "
            f"or {option('end_results')}."
        )


def _check(options: Options) -> None:
    check_choice(option("conflicts"), options.conflicts, ["error", "first", "last", "missing"])
    if options.origin is not None:
        check_choice(option("origin"), options.origin, ["common", "first-visit"])
    if options.decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} is {options.decimal!r}. Pass '.' or ','.")
    separator = options.separator
    if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n\0'):
        raise InputError(
            f"{option('separator')} is {separator!r}. Pass one character such as ';', or 'tab'."
        )
    if options.covariate_gaps is not None:
        check_choice(option("covariate_gaps"), options.covariate_gaps, ["error", "carry", "drop"])
    _check_ends(options)
    if options.process and options.test:
        raise InputError(f"Pass {option('process')} or {option('test')}, and not both.")
    if options.layout == "process" and not options.time:
        role = "process" if options.process else "test"
        raise InputError(f"{option(role)} needs a column of times. Pass {option('time')}.")
    if options.time and not options.id:
        raise InputError(
            f"A table with a row for each visit needs a column that names the individual. Pass "
            f"{option('id')}."
        )
    for names in ((*options.keys.values(), *options.channels), options.covariates):
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"The options name the column {name!r} twice. Name it once.")
