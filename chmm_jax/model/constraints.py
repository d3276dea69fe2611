"""From the constraints that a user lists to masks of what a model allows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.model.priors import hashable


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
