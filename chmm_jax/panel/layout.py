"""From `Arrays` to `Data`: the model's steps, centred covariates, and individuals on the last axis."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from chmm_jax.errors import InputError
from chmm_jax.model.covariates import design
from chmm_jax.model.data import Data, Readings
from chmm_jax.model.families.base import ABOVE, BELOW, EXACT
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.timeline import namespace
from chmm_jax.panel.arrays import AT_ENTRY, Arrays
from chmm_jax.panel.containers import AnyArray
from chmm_jax.panel.model_steps import on_model_steps


def symbol_type(model: BaseModel) -> type:
    """Return the integer type in which observations are kept."""
    return np.int8 if max(model.num_symbols) < 127 else np.int32


def lay_out(
    model: BaseModel, arrays: Arrays, censored: Int[np.ndarray, "N T D"] | None = None
) -> Data:
    """Return the data as the likelihood and the samplers read them. `cj.prepare` describes `censored`."""
    arrays, is_out_of_range = _within_range(model, arrays)
    arrays, has_limits = _with_limits(model, arrays, censored)
    arrays, over_moves, lengths, places = on_model_steps(model, arrays)

    xp = namespace(arrays.observations)
    symbols = xp.moveaxis(arrays.observations, 0, -1)
    schedule = arrays.timing.schedule(len(model.causes), lengths, (symbols >= 0).any(1))

    def columns(role: str, covariates: Mapping[str, np.ndarray]) -> AnyArray | None:
        num_steps = 1 if role in AT_ENTRY else len(symbols)
        found = design(model.covariates(role), covariates, arrays.observations.shape[:2], num_steps)
        return found[0] if found is not None and role in AT_ENTRY else found

    membership, initial = (columns(role, arrays.covariates) for role in AT_ENTRY)
    is_move = np.arange(1, len(symbols) + 1)[:, None, None] < schedule.lengths[None, None]
    transition = _zero_where_unread(columns("transition", over_moves), is_move)
    ending = _zero_where_unread(columns("ending", over_moves), is_move)

    is_invalid = _either(is_out_of_range, schedule.is_invalid)
    readings = None
    if channels := model.measured_channels:
        has_reading = (symbols[:, np.array(channels)] >= 0).any(1, keepdims=True)
        shifts = _zero_where_unread(columns("emission", arrays.covariates), has_reading)
        readings, is_impossible = _readings(model, arrays, shifts, has_limits)
        is_invalid = None if is_invalid is None else is_invalid | is_impossible
        symbols = xp.where(np.array(model.num_symbols)[None, :, None] == 0, -1, symbols)
    return Data(
        symbols=symbols,
        lengths=schedule.lengths,
        membership_covariates=membership,
        initial_covariates=initial,
        transition_covariates=transition,
        labels=arrays.labels,
        is_invalid=is_invalid,
        readings=readings,
        gaps=schedule.gaps,
        outcomes=schedule.outcomes,
        ending_covariates=ending,
        exposures=schedule.exposures,
        places=None if places is None else places.T,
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
        values = xp.where(is_seen, arrays.values[..., channel], family.placeholder + family.zero)
        is_possible = xp.isfinite(values) & family.is_possible(values)
        kinds.append(xp.where(is_possible, symbols, -1).T)
        numbers.append(xp.where(is_seen & is_possible, values - family.zero, 0).T)
        is_impossible.append((is_seen & ~is_possible).any(1))
    readings = Readings(
        values=xp.stack(numbers, 1).astype(jnp.result_type(float)),
        kinds=xp.stack(kinds, 1).astype(np.int8),
        covariates=covariates,
        is_censored=tuple(has_limits[model.measured_channels].tolist()),
    )
    return readings, xp.stack(is_impossible).any(0)
