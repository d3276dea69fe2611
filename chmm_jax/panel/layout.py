"""From `Arrays` to `Data`: the model's steps, centred covariates, and individuals on the last axis.

The model's steps begin at each individual's entry. In continuous time, there is also one at each knot, if a
covariate of the rates rises with the clock. The knots are evenly spaced from entry on, or lie at the cuts of
`steps`. They and the rows cut follow-up into pieces, in each of which such a covariate has its value at the
middle. A row with no result and no new value of a covariate begins no piece, so adding one does not change
the likelihood.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from chmm_jax.errors import InputError
from chmm_jax.model.data import Data, Readings
from chmm_jax.model.families.base import ABOVE, BELOW, EXACT
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.timeline import Timeline, at_steps
from chmm_jax.numerics.arrays import AnyArray, namespace
from chmm_jax.panel import groups, results
from chmm_jax.panel.arrays import AT_ENTRY, OVER_MOVES, Arrays
from chmm_jax.panel.timing import Timing, any_result

KNOTS_PER_SCALE, _MOST_KNOTS = 8, 256
"""The knots in the time that a covariate takes to rise by its `scale`, and the most in one series."""


def symbol_type(model: BaseModel) -> type:
    """Return the integer type in which observations are kept."""
    return np.int8 if max(model.num_symbols) < 127 else np.int32


def lay_out(
    model: BaseModel, arrays: Arrays, censored: Int[np.ndarray, "N T D"] | None = None
) -> Data:
    """Return the data as the likelihood and the samplers read them. `cj.prepare` describes `censored`."""
    levels = groups.levels_of(model, arrays)
    arrays, is_out_of_range = _within_range(model, arrays)
    arrays, has_limits = _with_limits(model, arrays, censored)
    arrays, over_moves, lengths, places = _on_model_steps(model, arrays)

    xp = namespace(arrays.observations)
    symbols = xp.moveaxis(arrays.observations, 0, -1)
    data = arrays.timing.schedule(len(model.causes), lengths, symbols)

    def columns(role: str, covariates: Mapping[str, np.ndarray]) -> AnyArray | None:
        if not (predictor := model.predictor(role)):
            return None
        num_steps = 1 if role in AT_ENTRY else len(symbols)
        found = predictor.design(covariates, arrays.observations.shape[:2], num_steps)
        return found[0] if role in AT_ENTRY else found

    membership, initial = (columns(role, arrays.covariates) for role in AT_ENTRY)
    is_move = np.arange(1, len(symbols) + 1)[:, None, None] < data.lengths[None, None]
    transition = _zero_where_unread(columns("transition", over_moves), is_move)
    ending = _zero_where_unread(columns("ending", over_moves), is_move)

    has_result = (symbols >= 0).any(1, keepdims=True)
    accuracy = _zero_where_unread(columns("accuracy", arrays.covariates), has_result)
    symbols, possible = results.first_and_possible(model, symbols, arrays.uncertain)

    is_invalid = _either(is_out_of_range, data.is_invalid)
    readings = None
    if channels := model.measured_channels:
        has_reading = symbols[:, np.array(channels)].max(1, keepdims=True) >= 0
        shifts = _zero_where_unread(columns("emission", arrays.covariates), has_reading)
        readings, is_impossible = _readings(model, arrays, shifts, has_limits)
        is_invalid = None if is_invalid is None else is_invalid | is_impossible
        symbols = xp.where(np.array(model.num_symbols)[None, :, None] == 0, -1, symbols)
    return dataclasses.replace(
        data,
        symbols=symbols,
        membership_covariates=membership,
        initial_covariates=initial,
        transition_covariates=transition,
        labels=arrays.labels,
        is_invalid=is_invalid,
        readings=readings,
        ending_covariates=ending,
        places=None if places is None else places.T,
        accuracy_covariates=accuracy,
        possible=possible,
        case_weights=jax.tree.map(lambda x: x.astype(jnp.result_type(float)), arrays.case_weights),
        levels=levels,
        jumps=results.known_jumps(model, arrays, symbols, data),
    )


def _either(first: AnyArray | None, second: AnyArray | None) -> AnyArray | None:
    return second if first is None else first if second is None else first | second


def _zero_where_unread(columns: AnyArray | None, is_read: AnyArray) -> AnyArray | None:
    """Beside traced data, covariates may still have gaps. Put zeros in those that nothing reads."""
    if columns is None or namespace(columns, is_read) is np:
        return columns
    return jnp.where(is_read | jnp.isfinite(columns), columns, 0)


def _within_range(model: BaseModel, arrays: Arrays) -> tuple[Arrays, Bool[AnyArray, " N"] | None]:
    """Traced values cannot be refused. Make those that are out of range missing, and say whose they are."""
    observations, labels, is_wrong = arrays.observations, arrays.labels, None
    if (xp := namespace(observations)) is not np:
        values = observations.astype(int)
        is_symbol = (values >= -1) & (values < np.maximum(model.num_symbols, 1)[None, None])
        observations = xp.where(is_symbol, values, -1).astype(symbol_type(model))
        is_wrong = _either(is_wrong, xp.any(~is_symbol, (1, 2)))
    if labels is not None and (xp := namespace(labels)) is not np:
        is_label = xp.isin(labels, xp.arange(-1, model.num_clusters).astype(labels.dtype))
        labels = xp.where(is_label, labels.astype(np.int32), -1)
        is_wrong = _either(is_wrong, ~is_label)
    return arrays._replace(observations=observations, labels=labels), is_wrong


def _with_limits(
    model: BaseModel, arrays: Arrays, censored: Int[np.ndarray, "N T D"] | None
) -> tuple[Arrays, Bool[np.ndarray, " D"]]:
    """Mark the readings that are only limits, and say which channels have any."""
    symbols = arrays.observations
    xp = namespace(arrays.observations)
    has_limits = np.zeros(symbols.shape[2], bool)
    if xp is np and model.measured_channels:  # Traced observations hold no limits.
        has_limits |= (symbols > EXACT).any((0, 1))
    if censored is None:
        return arrays, has_limits
    censored = np.asarray(censored)
    if censored.ndim == 3 and model.causes:  # Steps may have been added for the ends.
        added = max(symbols.shape[1] - censored.shape[1], 0)
        censored = np.pad(censored, ((0, 0), (0, added), (0, 0)))
    is_categorical = np.array(model.num_symbols) > 0
    if (
        censored.shape != symbols.shape
        or not np.isin(censored, (-1, 0, 1)).all()
        or censored[..., is_categorical].any()
    ):
        raise InputError(
            f"censored has shape {censored.shape}. Pass an array {symbols.shape} that is 0, or in a measured "
            "channel −1 where the value is an upper limit and 1 where it is a lower one."
        )
    kinds = np.array([EXACT, ABOVE, BELOW], symbols.dtype)[censored.astype(int)]
    symbols = xp.where((censored != 0) & (symbols >= 0), kinds, symbols)
    return arrays._replace(observations=symbols), has_limits | censored.any((0, 1))


def _readings(
    model: BaseModel,
    arrays: Arrays,
    covariates: Float[AnyArray, "T Q N"] | None,
    has_limits: Bool[np.ndarray, " D"],
) -> tuple[Readings, Bool[AnyArray, " N"]]:
    """Return the readings, and which individuals have a traced value that is impossible."""
    assert arrays.values is not None
    xp = namespace(arrays.values)
    kinds = []
    numbers = []
    is_impossible = []
    for channel in model.measured_channels:
        family, symbols = model.channel_families[channel], arrays.observations[..., channel]
        assert family is not None
        is_seen = symbols >= 0
        values = xp.where(
            is_seen, arrays.values[..., channel], family.untraced.placeholder + family.zero
        )
        is_possible = xp.isfinite(values) & family.is_possible(values)
        kinds.append(xp.where(is_possible, symbols, -1).T)
        numbers.append(xp.where(is_seen & is_possible, values - family.zero, 0).T)
        is_impossible.append((is_seen & ~is_possible).any(1))
    readings = Readings(
        values=xp.stack(numbers, 1).astype(jnp.result_type(float)),
        kinds=xp.stack(kinds, 1).astype(np.int8),
        covariates=covariates,
        is_censored=tuple(has_limits[model.measured_channels].tolist()),
        sizes=results.trials(model, arrays),
    )
    return readings, xp.stack(is_impossible).any(0)


class ModelSteps(NamedTuple):
    """The data at the model's steps.

    Attributes:
        arrays: their covariates are those at the steps.
        over_moves: the covariates that drive the move from each step.
        lengths: the number of steps up to each end of follow-up, or else up to the last result.
        places: the model's step for each step of the data, or −1 before entry. None if they are the same.
    """

    arrays: Arrays
    over_moves: Mapping[str, np.ndarray]
    lengths: Int[np.ndarray, " N"]
    places: Int[np.ndarray, "N T"] | None = None


def _on_model_steps(model: BaseModel, arrays: Arrays) -> ModelSteps:
    """Begin each series at its entry, and add any knots."""
    given = ModelSteps(arrays, arrays.covariates, arrays.lengths)
    if arrays.timing.times is None:
        return _from_entry(given) if arrays.entry_steps.any() else given
    acting = [c for role in OVER_MOVES for c in model.covariates(role)]
    changes = {
        x for role in OVER_MOVES for x in model.predictor(role).changes if x[0] in arrays.rising
    }
    if not changes:
        return given
    # The time in which each covariate that acts smoothly rises by its scale.
    times = [
        (c.scale or 1) / abs(arrays.rising[c.name]) for c in acting if (c.name, None) in changes
    ]
    cuts = sorted((name, cut) for name, cut in changes if cut is not None)
    return _with_knots(
        given, [c.name for c in acting], min(times, default=np.inf) / KNOTS_PER_SCALE, cuts
    )


def _rearranged(arrays: Arrays, steps: Int[np.ndarray, "N new"]) -> Arrays:
    """Give each new step the results of an old one, or none for −1."""
    values = None if arrays.values is None else at_steps(arrays.values, steps, np.nan)
    return arrays._replace(observations=at_steps(arrays.observations, steps, -1), values=values)


def _from_entry(given: ModelSteps) -> ModelSteps:
    """On a grid, move each series up so that its entry is step 0."""
    arrays, entry = given.arrays, given.arrays.entry_steps
    end = arrays.timing.end_time
    count = arrays.observations.shape[1]
    steps = np.arange(count, dtype=np.int32)
    old = np.minimum(steps + entry[:, None], count)
    covariates = {
        name: x if x.ndim == 1 else at_steps(x, np.minimum(old, count - 1))
        for name, x in arrays.covariates.items()
    }
    arrays = _rearranged(arrays, np.where(old < count, old, -1))._replace(
        covariates=covariates,
        timing=Timing(None, None if end is None else end - entry, arrays.timing.end_cause),
    )
    lengths = np.maximum(given.lengths - entry, 0)
    return ModelSteps(arrays, covariates, lengths, np.maximum(steps - entry[:, None], -1))


def brings_news(
    timeline: Timeline, has_results: Bool[np.ndarray, "N T"], names: list[str]
) -> Bool[np.ndarray, "N T"]:
    """Mark each first row, and those with a result or with a new value of one of the named covariates."""
    is_new = has_results | (np.arange(has_results.shape[1]) == 0)
    gaps = np.nan_to_num(np.diff(timeline.times, axis=1))
    for name in names:
        if not isinstance(values := timeline.covariates[name], np.ndarray):
            return np.ones_like(is_new)
        if values.ndim == 2 and (rise := timeline.rising.get(name)):
            is_new[:, 1:] |= ~np.isclose(values[:, 1:], values[:, :-1] + rise * gaps, 1e-12, 1e-9)
        elif values.ndim == 2:
            is_new[:, 1:] |= values[:, 1:] != values[:, :-1]
    return is_new


def _knots(
    timeline: Timeline, spacing: float, cuts: list[tuple[str, float]]
) -> Float[np.ndarray, "N K"]:
    """Return the knots before each individual's last row, and infinity in place of later ones.

    One more is at the end of follow-up. The move from there takes no time, so that the hazard of an ending
    is that of its very moment.
    """
    entry, last = timeline.entry[:, None], timeline.times[:, -1:]
    knots = entry[:, :0]
    if (longest := (last - entry).max()) > spacing:
        spacing *= 2 ** max(np.ceil(np.log2(longest / spacing / _MOST_KNOTS)), 0)
        knots = entry + spacing * np.arange(1, longest / spacing)
    at_entry = timeline.covariates_at(entry) if cuts else {}
    crossings = [entry + (cut - at_entry[name]) / timeline.rising[name] for name, cut in cuts]
    knots = np.hstack([knots, *(np.where(x > entry, x, np.inf) for x in crossings)])
    at_the_end = np.where(timeline.cause > 0, timeline.end, np.inf)
    return np.column_stack([np.where(knots < last, knots, np.inf), at_the_end])


def _with_knots(
    given: ModelSteps, acting: list[str], spacing: float, cuts: list[tuple[str, float]]
) -> ModelSteps:
    arrays, timing = given.arrays, given.arrays.timing
    assert timing.times is not None
    entry = np.nan_to_num(np.fmin.reduce(timing.times, axis=1))
    times = np.fmax(np.fmax.accumulate(timing.times, axis=1), entry[:, None])
    has_lengths = isinstance(given.lengths, np.ndarray)
    last = (
        np.maximum(given.lengths - 1, 0)[:, None] if has_lengths else np.zeros((len(times), 1), int)
    )
    end = at_steps(times, last)[:, 0] if timing.end_time is None else timing.end_time
    cause = timing.end_cause if isinstance(timing.end_cause, np.ndarray) else np.ones(len(end), int)
    timeline = Timeline(
        times, entry, end, cause * (timing.end_time is not None), arrays.covariates, arrays.rising
    )
    knots = _knots(timeline, spacing, cuts)
    both = np.hstack([knots, times])
    order = np.argsort(both, axis=1, kind="stable")
    merged = np.minimum(at_steps(both, order), times[:, -1:])
    old = np.maximum(order - knots.shape[1], -1)  # the row that each step was, or −1 for a knot
    places = order.argsort(1)[:, knots.shape[1] :].astype(np.int32)

    # The steps after the last are there to be forecast, so each of them begins a piece.
    begins_piece = np.arange(times.shape[1]) >= last
    if has_lengths:
        acting = [name for name in acting if name in arrays.covariates]
        begins_piece |= brings_news(timeline, any_result(arrays.observations), acting)
    begins_piece = at_steps(begins_piece, old, True)
    starts = np.maximum.accumulate(np.where(begins_piece, merged, -np.inf), axis=1)
    later = np.hstack([np.where(begins_piece, merged, times[:, -1:])[:, 1:], times[:, -1:]])
    middles = (starts + np.minimum.accumulate(later[:, ::-1], axis=1)[:, ::-1]) / 2

    covariates = timeline.covariates_at(merged)
    over_moves = covariates | {
        name: covariates[name] + rise * (middles - merged) for name, rise in arrays.rising.items()
    }
    arrays = _rearranged(arrays, old)._replace(
        covariates=covariates, timing=timing._replace(times=merged)
    )
    lengths = (at_steps(places, given.lengths[:, None] - 1) + 1)[:, 0]
    return ModelSteps(arrays, over_moves, lengths * (given.lengths > 0), places)
