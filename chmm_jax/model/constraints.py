"""The constraints that a user lists, and the masks of what they allow."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from chmm_jax.errors import InputError, check_not_traced, suggestion
from chmm_jax.model.families.base import Family
from chmm_jax.model.families.registry import as_family
from chmm_jax.model.priors import hashable

Name = int | str
"""A process, a state, a channel or a symbol: its number, or what a panel calls it."""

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


def as_rows(name: str, value: object, columns: tuple[str, ...]) -> tuple[tuple, ...]:
    """Accept a sequence of tuples, or a mapping from all columns but the last to the last."""
    check_not_traced(name, value)
    if isinstance(value, Mapping) and all(isinstance(key, tuple) for key in value):
        value = [(*key, last) for key, last in value.items()]
    rows = hashable(value)
    if not isinstance(rows, tuple) or any(
        not isinstance(row, tuple) or len(row) != len(columns) for row in rows
    ):
        raise InputError(f"{name} is {value!r}. Pass a list of ({', '.join(columns)}).")
    return rows


def _check_entry(name: str, row: object, index: tuple, exists: np.ndarray) -> None:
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


def allowed_sources(num_states: Sequence[int], mask: object) -> np.ndarray:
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
    channels: Sequence[int], channel_states: Sequence[int], num_symbols: Sequence[int]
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
    exact_channels: Sequence[int] = ()


class Sources(NamedTuple):
    """A `coupling_mask` that was given as a mapping: pairs of a process and all its sources."""

    pairs: tuple[tuple[Name, tuple], ...]

    @classmethod
    def of(cls, mapping: Mapping[Name, object]) -> "Sources":
        lists = (tuple(x) if isinstance(x, list | tuple) else (x,) for x in mapping.values())
        return cls(tuple(zip(mapping, lists, strict=True)))


class ByName(NamedTuple):
    """Families that were given as a mapping with names: pairs of a channel and its family."""

    pairs: tuple[tuple[Name, Family | None], ...]


def as_families(given: object, count: int) -> tuple:
    """Return a family or None for each of `count` channels; nothing if all are None; or `ByName`."""
    if isinstance(given, ByName):
        return given
    if isinstance(given, Mapping):
        pairs = tuple((key, as_family(f"families[{key!r}]", value)) for key, value in given.items())
        if any(isinstance(key, str) for key in given):
            return ByName(pairs)
        numbers = list(map(str, range(count)))
        given = {number_of("families", key, numbers, "channel"): family for key, family in pairs}
        given = [given.get(channel) for channel in range(count)]
    given = [given] * count if isinstance(given, str | Family) else given
    if not isinstance(given, Sequence) or len(given) not in (0, count):
        raise InputError(
            f"families is {given!r}. Pass one for each of the {count} channels, or a mapping from channels."
        )
    families = tuple(as_family(f"families[{d}]", family) for d, family in enumerate(given))
    return families if any(families) else ()


def holds_text(value: object) -> bool:
    """Say whether a name stands anywhere in nested tuples."""
    return isinstance(value, str) or (isinstance(value, tuple) and any(map(holds_text, value)))


def number_of(field: str, value: Name, names: Sequence[str], what: str) -> int:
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
    return names.index(str(value))


def number_of_process(field: str, value: Name, names: Names, channel_process: Sequence[int]) -> int:
    """Look up a process, by its own name or that of any channel that reads it."""
    if value not in names.processes and value in names.channels:
        return channel_process[names.channels.index(str(value))]
    return number_of(field, value, names.processes, "process")


def mask_of(sources: Sources, names: Names, channel_process: Sequence[int]) -> np.ndarray:
    """Return booleans [process, source]. A process that is not listed has no source."""
    mask = np.zeros((len(names.processes),) * 2, bool)
    for process, listed in sources.pairs:
        row, *columns = (
            number_of_process("coupling_mask", x, names, channel_process)
            for x in (process, *listed)
        )
        mask[row, columns] = True
    return mask
