"""The context in which a table is read: the options, any earlier panel, and the notes taken so far."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from chmm_jax.errors import InputError, counted, listed, option, suggestion
from chmm_jax.options import FILES, checked, declared
from chmm_jax.panel.panel import Panel, Source
from chmm_jax.tables.columns import fold
from chmm_jax.tables.options import Options


@dataclasses.dataclass
class Context:
    """What every stage of reading is given, and may add to.

    Attributes:
        like: an earlier panel, whose grid and coding are kept.
        notes: what reading did. None of it is a guess.
        facts: what the table showed of itself, such as its decimal mark. They join `Panel.source`.
    """

    options: Options
    like: Panel | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    facts: Source = dataclasses.field(default_factory=Source)

    @property
    def earlier(self) -> Source:
        """How the earlier panel was read. It is empty if there is none."""
        return Source() if self.like is None else self.like.source

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def with_visits(self, visits: dict[str, float]) -> "Context":
        """Return a context with other times for the named visits. It adds to the same notes."""
        return dataclasses.replace(self, options=dataclasses.replace(self.options, visits=visits))


def resolve(given: Mapping[str, object], like: Panel | None) -> Options:
    """Check the user's keywords, with those of `like` as the defaults."""
    values = _normalise(given)
    if like is not None:
        said = {
            "may_lack_ends": "end_time" not in values,
            "is_still_followed": "censor_at" in values,
        }
        values = _inherit(values, like) | said
    values["step_has_unit"] = like is None and isinstance(given.get("step"), str)
    channels, covariates = values.get("channels", ()), _with_implied_covariates(values)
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
    values["uncertain"] = {
        _member(name, "uncertain", channels, "channels"): own
        for name, own in values.get("uncertain", {}).items()
    }
    values["exact_times"] = tuple(
        _member(name, "exact_times", channels, "channels") for name in values.get("exact_times", ())
    )
    values["covariates"] = covariates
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


def _with_implied_covariates(values: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the covariates, and the other columns that are read as such: groups, weights and trials."""
    listed = tuple(values.get("covariates", ()))
    trials = [family.size_column for family in values.get("families", {}).values() if family]
    others = (
        *values.get("groups", ()),
        values.get("case_weights"),
        values.get("survey_weights"),
        *trials,
    )
    return *listed, *dict.fromkeys(name for name in others if name and name not in listed)


def for_opening(given: Mapping[str, object]) -> Options:
    """Return those of the user's keywords that say how to open a file, and name no column."""
    names = [name for name, declaration in declared(Options).items() if declaration.group == FILES]
    return Options(**_normalise({name: given.get(name) for name in names}))


def _normalise(given: Mapping[str, object]) -> dict[str, Any]:
    """Return the keywords that were set to something, in the types of `Options`."""
    values = {name: value for name, value in given.items() if value is not None}
    values = checked(Options, "read_panel", values, option)
    if values.get("conflicts") == Options.conflicts:
        del values["conflicts"]
    return {name: x for name, x in values.items() if x is not False and x not in ((), {})}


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
    if "uncertain" in earlier:
        earlier["uncertain"] = {renames[name]: x for name, x in earlier["uncertain"].items()}
    if "exact_times" in earlier:
        earlier["exact_times"] = [renames[name] for name in earlier["exact_times"]]
    levels = {renames.get(name, name): groups for name, groups in earlier.get("levels", {}).items()}
    merged = earlier | values | {"channels": channels, "levels": levels | values.get("levels", {})}
    merged["families"] = {renames.get(n, n): x for n, x in earlier.get("families", {}).items()}
    if "categorical" not in values:
        kept = set(map(fold, merged.get("covariates", ())))
        merged["categorical"] = [n for n in earlier.get("categorical", ()) if fold(n) in kept]
    unread = set(earlier.get("covariates", ())) - set(merged.get("covariates", ()))
    merged["levels"] = {name: x for name, x in merged["levels"].items() if name not in unread}
    return merged


def _check(options: Options) -> None:
    """Refuse options that contradict each other, or that need another."""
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
    if options.case_weights and options.survey_weights:
        raise InputError(
            f"Pass {option('case_weights')} or {option('survey_weights')}, and not both."
        )
    if options.exact_times and not options.continuous_time:
        raise InputError(
            f"A grid keeps no exact times. With {option('exact_times')}, pass {option('continuous_time')}."
        )
    for name in options.exact_times:
        if name in options.uncertain or options.families.get(name):
            raise InputError(
                f"An exactly timed channel shows the true state, so {name!r} can have neither a family nor "
                f"uncertain results. Leave it out of {option('exact_times')}."
            )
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
