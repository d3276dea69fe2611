"""The constraints that a user lists: from names to numbers, and from those to masks of what is allowed."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from chmm_jax.errors import InputError, suggestion
from chmm_jax.model.families.base import Family
from chmm_jax.model.families.registry import as_family
from chmm_jax.model.priors import default_concentration, hashable

COLUMNS = {
    "fixed_emission": ("channel", "state", "symbol", "probability"),
    "fixed_initial": ("process", "state", "probability"),
    "forbidden_transitions": ("process", "from_state", "to_state"),
    "absorbing_states": ("process", "state"),
}
"""The fields of a model that are lists of rows, with what each column holds."""


def within(counts: Sequence[int]) -> np.ndarray:
    """Mark the entries of an array [len(counts), max(counts)] that are not padding."""
    return np.arange(max(counts)) < np.array(counts)[:, None]


def as_rows(name: str, value: Any, columns: tuple[str, ...]) -> tuple[tuple, ...]:
    """Accept a sequence of tuples, or a mapping from all columns but the last to the last."""
    if isinstance(value, Mapping) and all(isinstance(key, tuple) for key in value):
        value = [(*key, last) for key, last in value.items()]
    rows = hashable(value)
    if not isinstance(rows, tuple) or any(
        not isinstance(row, tuple) or len(row) != len(columns) for row in rows
    ):
        raise InputError(f"{name} is {value!r}. Pass a list of ({', '.join(columns)}).")
    return rows


def _check_entry(name: str, row: tuple, index: tuple, exists: np.ndarray) -> None:
    inside = all(type(i) is int and 0 <= i < n for i, n in zip(index, exists.shape, strict=True))
    if not inside or not exists[index]:
        raise InputError(
            f"{name} holds {row}, which the model does not have. Number everything from 0."
        )


def allowed_moves(num_states: Sequence[int], forbidden: tuple, absorbing: tuple) -> np.ndarray:
    """Return [process, from_state, to_state]."""
    states = within(num_states)
    real = states[:, :, None] & states[:, None, :]
    moves = real.copy()
    for row in absorbing:
        _check_entry("absorbing_states", row, row, states)
        moves[row] = np.arange(states.shape[1]) == row[1]
    for row in forbidden:
        _check_entry("forbidden_transitions", row, row, real)
        moves[row] = False
    for process, state in np.argwhere(states & ~moves.any(2)):
        raise InputError(
            f"forbidden_transitions leaves state {state} of process {process} no move at all. "
            "Allow one, such as staying."
        )
    return moves


def allowed_sources(num_states: Sequence[int], mask: Any) -> np.ndarray:
    """Return [process, source, source_state]: which coupling effects exist."""
    count = len(num_states)
    affects = np.ones((count, count), bool) if mask is None else np.array(mask, object)
    if affects.shape != (count, count) or not np.isin(affects, (0, 1)).all():
        raise InputError(
            f"coupling_mask is {mask!r}. Pass {count} rows of {count} booleans, where "
            "[process][source] says whether the source may affect the process."
        )
    sources = (affects.astype(bool) & ~np.eye(count, dtype=bool))[:, :, None] & within(num_states)
    sources[:, :, 0] = False
    return sources


def fixed_rows(
    name: str, real: np.ndarray, rows: tuple, axes: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the open entries and the fixed values of rows of probabilities, in the shape of `real`.

    `axes` names all axes but the last, for the messages.
    """
    allowed, fixed = real.copy(), np.zeros(real.shape)
    for *index, value in rows:
        _check_entry(name, (*index, value), tuple(index), real)
        if not isinstance(value, int | float) or not 0 <= value <= 1:
            raise InputError(f"{name} gives {value!r} for {tuple(index)}. Pass a probability.")
        allowed[tuple(index)], fixed[tuple(index)] = False, value
    sums = fixed.sum(-1)
    is_short = real.any(-1) & ~allowed.any(-1) & (sums < 1 - 1e-9)
    for row in np.argwhere((sums > 1 + 1e-9) | is_short):
        where = " of ".join(f"{axis} {i}" for axis, i in zip(axes[::-1], row[::-1], strict=True))
        raise InputError(
            f"{name} sums to {sums[tuple(row)]:g} for {where}. Make the row sum to one, or leave an "
            "entry open."
        )
    return allowed & (sums < 1 - 1e-9)[..., None], fixed


def error_free_rows(
    channels: Sequence[Any], channel_states: Sequence[int], num_symbols: Sequence[int]
) -> tuple:
    """Return the rows of `fixed_emission` by which every state of these channels shows its own symbol."""
    for channel in channels:
        _check_entry("error_free_channels", channel, (channel,), np.ones(len(num_symbols), bool))
        if channel_states[channel] != num_symbols[channel]:
            raise InputError(
                f"error_free_channels holds channel {channel}, which has {num_symbols[channel]} "
                f"symbols for {channel_states[channel]} states. Give it one symbol for each state, "
                "or use fixed_emission."
            )
    return tuple((d, k, k, 1.0) for d in channels for k in range(num_symbols[d]))


class Names(NamedTuple):
    """What the user calls each process and its states, each channel with its symbols or family, and
    the causes that end follow-up."""

    processes: Sequence[str]
    states: Sequence[Sequence[str]]
    channels: Sequence[str]
    levels: Sequence[Sequence[str]]
    families: Sequence[Family | None] = ()
    causes: Sequence[str] = ()
    continuous_time: bool = False
    unordered_channels: Sequence[int] = ()


class Sources(NamedTuple):
    """A `coupling_mask` that was given as a mapping: pairs of a process and all its sources."""

    pairs: tuple[tuple[Any, tuple], ...]

    @classmethod
    def of(cls, mapping: Mapping[Any, Any]) -> "Sources":
        return cls(
            tuple(
                (process, tuple(listed) if isinstance(listed, list | tuple) else (listed,))
                for process, listed in mapping.items()
            )
        )


class ByName(NamedTuple):
    """Families that were given as a mapping with names: pairs of a channel and its family."""

    pairs: tuple[tuple[Any, Family | None], ...]


def as_families(given: Any, count: int) -> tuple:
    """Return a family or None for each of `count` channels; nothing if all are None; or `ByName`."""
    if isinstance(given, ByName):
        return given
    if isinstance(given, Mapping):
        pairs = tuple((key, as_family(f"families[{key!r}]", value)) for key, value in given.items())
        if any(isinstance(key, str) for key in given):
            return ByName(pairs)
        numbers = list(map(str, range(count)))
        given = {_number("families", key, numbers, "channel"): family for key, family in pairs}
        given = [given.get(channel) for channel in range(count)]
    given = [given] * count if isinstance(given, str | Family) else given
    if not isinstance(given, Sequence) or len(given) not in (0, count):
        raise InputError(
            f"families is {given!r}. Pass one for each of the {count} channels, or a mapping from channels."
        )
    families = tuple(as_family(f"families[{d}]", family) for d, family in enumerate(given))
    return families if any(families) else ()


def _families(model: Any, names: Names) -> list[Family | None]:
    """The model's own family goes before the panel's."""
    own = list(model.channel_families)
    for channel, family in model.families.pairs if isinstance(model.families, ByName) else ():
        own[_number("families", channel, names.channels, "channel")] = family
    found = [first or second for first, second in zip(own, names.families, strict=True)]
    if model.covariates("emission") and not any(found):
        raise InputError(
            "emission_covariates act on measurements and counts, but every channel is categorical. "
            "Name some in families (--families), or leave those covariates out."
        )
    return found


def holds_text(value: Any) -> bool:
    """Say whether a name stands anywhere in nested tuples."""
    return isinstance(value, str) or (isinstance(value, tuple) and any(map(holds_text, value)))


def _number(field: str, value: Any, names: Sequence[str], what: str) -> int:
    """Look up a name. A whole number stays as it is, unless it could also be the name of another."""
    if type(value) is int and 0 <= value < len(names):
        if str(value) in names and names.index(str(value)) != value:
            raise InputError(
                f"{field} holds the number {value} beside names. Counted from 0, it means the {what} "
                f"{names[value]!r}, but another is called '{value}'. Write the name, in quotes."
            )
        return value
    if value not in names:
        raise InputError(
            f"{field} holds {value!r}, which is no {what}.{suggestion(value, names)} "
            f"Write one of {', '.join(map(repr, names))}."
        )
    return names.index(value)


def _process(field: str, value: Any, names: Names, channel_process: Sequence[int]) -> int:
    """A process also answers to the name of any channel that reads it."""
    if value not in names.processes and value in names.channels:
        return channel_process[names.channels.index(value)]
    return _number(field, value, names.processes, "process")


def _row(field: str, row: tuple, names: Names, channel_process: Sequence[int]) -> tuple:
    if not holds_text(row):
        return row
    columns = COLUMNS[field]
    if columns[0] == "channel":
        first = _number(field, row[0], names.channels, "channel")
        process = channel_process[first]
    else:
        first = process = _process(field, row[0], names, channel_process)
    numbered = [first]
    for column, value in zip(columns[1:], row[1:], strict=True):
        if column == "symbol":
            value = _number(field, value, names.levels[first], f"result of {names.channels[first]}")
        elif column != "probability":
            what = f"state of {names.processes[process]}"
            value = _number(field, value, names.states[process], what)
        numbered.append(value)
    return tuple(numbered)


def mask_of(sources: Sources, names: Names, channel_process: Sequence[int]) -> np.ndarray:
    """Return booleans [process, source]. A process that is not listed has no source."""
    mask = np.zeros((len(names.processes),) * 2, bool)
    for process, listed in sources.pairs:
        row, *columns = (
            _process("coupling_mask", x, names, channel_process) for x in (process, *listed)
        )
        mask[row, columns] = True
    return mask


def _follow_up(model: Any, names: Names) -> dict[str, Any]:
    """Return the fields on endings and continuous time, which only a `Model` has."""
    if not hasattr(model, "ending_sources"):
        if names.causes or names.continuous_time:
            raise InputError(
                "A JointModel has neither endings nor continuous time. Use a Model, or read the table "
                "without them."
            )
        return {}
    if not (causes := model.causes or names.causes) and (
        model.ending_covariates or model.ending_sources
    ):
        raise InputError(
            "ending_covariates and ending_sources act on the end of follow-up, but the data have no endings. "
            "Name their columns in end_time and end_cause (--end-time, --end-cause), or leave those out."
        )
    sources = model.ending_sources and [
        _process("ending_sources", x, names, model.channel_process) for x in model.ending_sources
    ]
    is_continuous = model.continuous_time or names.continuous_time
    return {"causes": causes, "ending_sources": sources, "continuous_time": is_continuous}


def _unordered(model: Any, names: Names) -> dict[str, Any]:
    """Return the channels whose levels have no order, and the emission prior if they need one of their own.

    The default prior pairs a channel's first level with the first state. Where a process has other levels in
    another channel, the alphabet would then decide which levels go together.
    """
    own = [
        _number("unordered_channels", x, names.channels, "channel")
        for x in model.unordered_channels
    ]
    channels = sorted({*own, *names.unordered_channels})
    is_matched = np.ones(len(names.channels), bool)
    for channel in channels:
        levels = names.levels[channel]
        beside = [names.levels[d] for d in model.channels_of(model.channel_process[channel])]
        is_matched[channel] = all(x == levels for x in beside if len(x) == len(levels))
    if is_matched.all() or model.priors.emission is not None:
        return {"unordered_channels": channels}
    symbols, is_unordered = list(map(len, names.levels)), np.isin(range(len(is_matched)), channels)
    is_square = np.equal(model.channel_states, symbols) & is_matched
    emission = default_concentration(is_square, is_unordered, (max(model.num_states), max(symbols)))
    priors = dataclasses.replace(model.priors, emission=emission)
    return {"unordered_channels": channels, "priors": priors}


def numbered(model: Any, names: Names) -> dict[str, Any]:
    """Return the constraints of `model`, by field, with numbers in place of all names."""
    reads = model.channel_process
    fields: dict[str, Any] = {
        field: [_row(field, row, names, reads) for row in getattr(model, field)]
        for field in COLUMNS
        if hasattr(model, field)
    }
    fields["error_free_channels"] = [
        _number("error_free_channels", channel, names.channels, "channel")
        for channel in model.error_free_channels
    ]
    fields["families"] = _families(model, names)
    if isinstance(sources := getattr(model, "coupling_mask", None), Sources):
        fields["coupling_mask"] = mask_of(sources, names, reads)
    return fields | _follow_up(model, names) | _unordered(model, names)
