"""One process given the paths of all the others, for sweeps that take the processes in turn.

Given the other paths, a process is an HMM of K states with a matrix for each step and individual.
Its evidence gains the "modifying mass" of iFFBS: the probability that the other processes make their
next moves, given its state.

That mass needs the logits of every move that was made. `Paths` keeps them, and corrects them by one
term when a path changes. A turn therefore costs C, and a sweep C².

The coefficients are [candidate, process, feature, from, to]. The features are a constant, an
indicator for each process and each of its states but the baseline, and any inputs.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, hardware

_SHARING_A_LOGARITHM, _FEW_ROWS = 16, 4


class Paths(NamedTuple):
    """Everyone's paths, and what follows from them. Row t describes the move from step t.

    Attributes:
        states: state 0 after a series has ended.
        features: those of the regressions.
        moves: the candidate, the state that was left and the one that was reached, as one number.
        log_odds: of each state that was not reached, against the one that was. They are listed
            cyclically from that one, and are −inf if there was no move.
        goes_on: whether there was a move.
    """

    states: Int[Array, "C T N"]
    features: Float[Array, "F T N"]
    moves: Int[Array, "C T N"]
    log_odds: Float[Array, "K-1 C T N"]
    goes_on: Bool[Array, "T N"]


class Cavity(NamedTuple):
    """The moves with one process's path taken out.

    Attributes:
        log_odds: as if that process were always in state 0.
        shifts: what each of its other states adds to them.
        modifier: the modifying mass, scaled to a largest entry of one.
    """

    log_odds: Float[Array, "K-1 C T N"]
    shifts: Float[Array, "K-1 K-1 C T N"]
    modifier: Float[Array, "T K N"]


def logits_in_each(
    coefficients: Float[Array, "M F K K"], features: Float[Array, "F T N"]
) -> Float[Array, "M K K-1 T N"]:
    """Return one process's logits under each candidate, less those of the moves to state 0."""
    table = jnp.moveaxis(coefficients[..., 1:] - coefficients[..., :1], 1, -1)
    rows, cells = table.reshape(-1, len(features)), features.reshape(len(features), -1)
    # A CPU would take longer to pack the matrices than to multiply so few rows one by one.
    if len(rows) <= _FEW_ROWS and hardware.is_cpu():
        logits = fences.map_rows(lambda row: nx.matmul(row, cells), rows)
    else:
        logits = nx.matmul(rows, cells)
    return logits.reshape(*table.shape[:3], *features.shape[1:])


def chosen_logits(
    logits: Float[Array, "M K K-1 T N"], allowed: Bool[Array, "K K"], choice: Int[Array, " N"]
) -> Float[Array, "K K T N"]:
    """Take each individual's own candidate, and put −inf on the moves that cannot happen."""
    own = fences.materialise(nx.pick(logits, choice))
    is_first = nx.positions(len(allowed), 2)[None] == 0
    if len(allowed) > 2:
        own = jnp.concatenate([own[:, :1], own], axis=1)
    return jnp.where(allowed[..., None, None], jnp.where(is_first, 0, own), -jnp.inf)


def _indicators(states: Int[Array, " C *batch"], width: int, dtype: np.dtype) -> Array:
    is_in = states[:, None] == nx.positions(width, states.ndim - 1)[None, 1:]
    return is_in.reshape(len(states) * (width - 1), *states.shape[1:]).astype(dtype)


def features_of(
    states: Int[Array, " C *batch"], width: int, inputs: Array | None, dtype: np.dtype
) -> Float[Array, " F *batch"]:
    """Return the features in which the logits of the moves from `states` are linear."""
    parts = [jnp.ones((1, *states.shape[1:]), dtype), _indicators(states, width, dtype)]
    return jnp.concatenate(parts if inputs is None else [*parts, inputs])


def _moves_along(
    logits: Array, path: Array, choice: Int[Array, " N"], goes_on: Array
) -> tuple[Array, Array]:
    """Return one process's part of `Paths.moves` and of `Paths.log_odds`."""
    width, reached = len(logits), fences.materialise(jnp.roll(path, -1, axis=0))
    row = fences.materialise(nx.pick(logits, path))
    others = reached[None] + nx.positions(width, 2)[1:]
    others = jnp.where(others < width, others, others - width)
    log_odds = nx.pick(row[:, None], others) - nx.pick(row, reached)[None]
    moves = (choice[None] * width + path) * width + reached
    return fences.materialise((moves, jnp.where(goes_on[None], log_odds, -jnp.inf)))


def along(
    coefficients: Float[Array, "M C F K K"],
    allowed: Bool[Array, "C K K"],
    states: Int[Array, "C T N"],
    choice: Int[Array, " N"],
    goes_on: Bool[Array, "T N"],
    inputs: Float[Array, "Q T N"] | None,
) -> Paths:
    """Return the `Paths` of these states, which must have a positive probability."""
    features = fences.materialise(features_of(states, allowed.shape[1], inputs, coefficients.dtype))

    def of_process(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, possible, path = row
        logits = chosen_logits(logits_in_each(own, features), possible, choice)
        return _moves_along(logits, path, choice, goes_on)

    moves, log_odds = fences.map_rows(of_process, (coefficients.swapaxes(0, 1), allowed, states))
    return Paths(states, features, moves, log_odds.swapaxes(0, 1), goes_on)


def _negative_log_probability(log_odds: Float[Array, "K-1 C ..."]) -> Array:
    """Return minus the log-probability of all processes' moves: Σ log(1 + Σ exp(log_odds))."""
    tops, masses = [], []
    for own in nx.slices(log_odds, 1):
        tops.append(top := jnp.maximum(nx.peak(own), 0))
        if len(own) == 1:
            masses.append(1 + jnp.exp(-jnp.abs(own[0])))
        else:
            masses.append(jnp.exp(-top) + nx.total(jnp.exp(own - top[None])))
    total = sum(tops[1:], tops[0])
    for first in range(0, len(masses), _SHARING_A_LOGARITHM):  # Each mass lies between 1 and K.
        total += jnp.log(math.prod(masses[first : first + _SHARING_A_LOGARITHM]))
    return fences.materialise(total)


def _shift_along(shifts: Array, path: Array) -> Array:
    return jnp.where((path > 0)[None, None], nx.pick(shifts, jnp.maximum(path - 1, 0)), 0)


def take_out(
    paths: Paths, coefficients: Float[Array, "M C F K K"], process: Int[Array, ""]
) -> Cavity:
    """Take the path of `process` out of the other processes' moves."""
    width = coefficients.shape[-1]
    terms = lax.dynamic_slice_in_dim(coefficients, 1 + process * (width - 1), width - 1, 2)
    others = (np.arange(width)[:, None] + np.arange(1, width)[None]) % width
    # [candidate, from, reached, state of `process`, state not reached, other process]
    table = (terms[..., others] - terms[..., None]).transpose(0, 3, 4, 2, 5, 1)
    table = fences.materialise(table.reshape(-1, *table.shape[3:], 1, 1))
    shifts = fences.materialise(nx.pick(table, paths.moves))

    path = fences.materialise(paths.states[process])
    log_odds = fences.materialise(paths.log_odds - _shift_along(shifts, path))
    shifted = _negative_log_probability(jnp.moveaxis(log_odds[None] + shifts, 0, 2))
    logs = -jnp.concatenate([_negative_log_probability(log_odds)[None], shifted])
    modifier = nx.scaled_exp(fences.materialise(logs.swapaxes(0, 1)), 1)[0]
    return Cavity(log_odds, shifts, fences.materialise(modifier))


def put_back(
    paths: Paths,
    cavity: Cavity,
    process: Int[Array, ""],
    path: Int[Array, "T N"],
    logits: Float[Array, "K K T N"],
    choice: Int[Array, " N"],
) -> Paths:
    """Fill the cavity with a new `path`, whose own moves have `logits` under `choice`."""
    width, path = len(logits), fences.materialise(path)
    moves, own = _moves_along(logits, path, choice, paths.goes_on)
    is_own = jnp.asarray(nx.positions(len(paths.states), 2))[None] == process
    log_odds = cavity.log_odds + _shift_along(cavity.shifts, path)
    indicators = fences.materialise(_indicators(path[None], width, logits.dtype))
    return Paths(
        lax.dynamic_update_index_in_dim(paths.states, path, process, 0),
        lax.dynamic_update_slice_in_dim(paths.features, indicators, 1 + process * (width - 1), 0),
        lax.dynamic_update_index_in_dim(paths.moves, moves, process, 0),
        jnp.where(is_own, own[:, None], log_odds),
        paths.goes_on,
    )
