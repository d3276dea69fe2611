"""`prepare`: from observations, covariates and labels in any form to `Data`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from chmm_jax.errors import InputError, check_shape, concrete, entry, first_index
from chmm_jax.model.constraints import within
from chmm_jax.model.covariates import design
from chmm_jax.model.data import Data
from chmm_jax.model.families.base import EXACT
from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.model.timeline import namespace
from chmm_jax.panel import readings
from chmm_jax.panel.forms import Covariates, Ends, Labels, Observations, Times
from chmm_jax.panel.gathering import gather
from chmm_jax.panel.model_steps import on_model_steps
from chmm_jax.panel.observations import symbol_type
from chmm_jax.panel.timing import Timing, schedule


def prepare(
    model: BaseModel,
    observations: Observations | None,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    *,
    axis_name: str | None = None,
    censored: Int[np.ndarray, "N T D"] | None = None,
    log_evidence: Float[Any, "M N T C K"] | None = None,
    times: Times | None = None,
    end_time: Ends | None = None,
    end_cause: Ends | None = None,
) -> Data:
    """Check data against `model`, and pack them into a pytree that stands in for `observations`.

    The steps of the sweep and the kernels from `build_kernel` get their covariates this way. Every
    function that takes observations, covariates or labels takes them in the forms below.

    Traced values cannot be refused. An individual with a symbol or a label out of range then has a
    likelihood of NaN, and a sweep draws emission probabilities of NaN.

    Args:
        model: a `Model` or a `JointModel`.
        observations: a `Panel`; integers [N, T, D] in which −1, NaN or a mask means missing; or a list
            of series [T, D] of any lengths. A mapping or a `DataArray` of them also gives the ids.
            With measured channels they are floats, and in those only NaN or a mask means missing.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names. A `Series`,
            a data frame or a mapping is matched by id, and a categorical gives the order of the levels.
            A value may be missing after the last move of its series.
        labels: integers [N], each individual's known cluster or −1; or a `Series` or a mapping from the
            ids of those whose cluster is known.
        axis_name: inside a `jax.shard_map` with `check_vma=False`, the axis along which the
            individuals are split. The kernels then add their statistics over its devices, which
            must all be given the same keys and the same parameters.
        censored: −1 where a measured value is known only to be at most the one given, 1 for at least,
            and else 0.
        log_evidence: log p(your own data | cluster, state), which is added to that of `observations`.
            Those may then be None. Every series has all T steps, so make it zero where there are no data.
        times: in continuous time, the time [N, T] of each step, or [T] if all share them. They may be
            missing where there is no result. Each series starts at its first time.
        end_time: for a model with causes, when [N] follow-up ended; on a grid, counted in steps from 0.
            Steps are added where the ends need them. An end between two steps is exactly timed.
        end_cause: why [N]: the name of a cause, its number from 1, or 0 if follow-up simply stopped.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model = cj.Model((2,), num_clusters=2, membership_covariates=["age"])
        >>> series = {"ann": [[0], [1], [1]], "bo": [[1]]}
        >>> data = cj.prepare(model, series, {"age": {"bo": 0.5, "ann": -1.0}}, labels={"bo": 1})
        >>> cj.log_likelihood(model, cj.sample_prior(jax.random.key(0), model), data).shape
        (2,)
    """
    timing = Timing(times, end_time, end_cause)
    if isinstance(observations, Data):
        if any(x is not None for x in (covariates, labels, axis_name, censored, *timing)):
            raise InputError("These data are prepared already. Give the other options to prepare.")
        return _with_evidence(model, observations, log_evidence)
    if observations is None and log_evidence is not None:
        observations = nothing_observed(model, np.shape(log_evidence)[1:3])
    arrays = gather(model, observations, covariates, labels, timing)
    if covariates is not None and not any(map(model.covariates, ROLES)) and len(covariates):
        raise InputError(
            f"The covariates {', '.join(map(str, covariates))} are given, but the model has none. "
            "Name them in its membership_covariates, initial_covariates, transition_covariates, "
            "emission_covariates or ending_covariates."
        )
    given_steps, (arrays, over_moves, lengths, places) = (
        arrays.observations.shape[1],
        on_model_steps(model, arrays),
    )
    observations, covariates, labels = arrays.observations, arrays.covariates, arrays.labels
    is_invalid, results = None, None
    # Traced observations hold no limits, so those are known without them.
    is_limit = (
        observations > EXACT
        if isinstance(observations, np.ndarray)
        else np.zeros(observations.shape, bool)
    )
    if not all(x is None or isinstance(x, np.ndarray) for x in (observations, labels)):
        observations, labels, is_invalid = _within_range(model, observations, labels)
    if censored is not None:
        if np.ndim(censored) == 3 and model.causes:  # Steps may have been added for the ends.
            added = max(given_steps - np.shape(censored)[1], 0)
            censored = np.pad(censored, ((0, 0), (0, added), (0, 0)))
        if places is not None and np.shape(censored)[:2] == places.shape:
            censored = np.asarray(
                _at_model_steps(np.asarray(censored), places, observations.shape[1])
            )
        observations, is_limit = (
            readings.with_limits(model, observations, censored),
            is_limit | (np.asarray(censored) != 0),
        )
    # NumPy where it can be used, so that checking and laying out compile nothing.
    xp: Any = np if isinstance(observations, np.ndarray) else jnp
    symbols = xp.moveaxis(observations, 0, -1)
    planned, steps = schedule(model, arrays.timing, lengths, (symbols >= 0).any(1)), len(symbols)
    if planned.is_invalid is not None:
        is_invalid = planned.is_invalid if is_invalid is None else is_invalid | planned.is_invalid
    *fixed, varying, shifting, on_hazards = (
        design(
            model.covariates(role),
            over_moves if role in ("transition", "ending") else covariates,
            observations.shape[:2],
            1 if role in ("membership", "initial") else steps,
        )
        for role in ROLES
    )
    membership, initial = (None if columns is None else columns[0] for columns in fixed)
    if channels := model.measured_channels:
        if shifting is not None and not (xp is np and isinstance(shifting, np.ndarray)):
            is_read = (symbols[:, np.array(channels)] >= 0).any(1, keepdims=True)
            shifting = jnp.where(is_read | jnp.isfinite(shifting), shifting, 0)
        results, is_impossible = readings.laid_out(
            model, observations, arrays.values, shifting, is_limit
        )
        is_invalid = None if is_invalid is None else is_invalid | is_impossible
        symbols = xp.where(np.array(model.num_symbols)[None, :, None] == 0, -1, symbols)
    data = Data(
        symbols,
        planned.lengths,
        membership,
        initial,
        _where_read(varying, planned.lengths),
        labels,
        axis_name,
        is_invalid,
        readings=results,
        gaps=planned.gaps,
        outcomes=planned.outcomes,
        ending_covariates=_where_read(on_hazards, planned.lengths),
        exposures=planned.exposures,
        places=None if places is None else places.T,
    )
    return _with_evidence(model, data, log_evidence)


def _at_model_steps(array: Any, places: Int[Any, "N given"], steps: int) -> Array:
    """Put an array [N, given, ...] in its places among so many steps. The others get zeros."""
    zeros = jnp.zeros_like(array, shape=(len(places), steps, *array.shape[2:]))
    individuals = np.arange(len(places))[:, None]
    return zeros.at[individuals, places].set(array, mode="drop", wrap_negative_indices=False)


def _where_read(columns: Any, lengths: Any) -> Any:
    """Traced covariates of the moves may still have gaps. Put zeros in those that no move reads."""
    if columns is None or namespace(columns, lengths) is np:
        return columns
    is_read = np.arange(1, len(columns) + 1)[:, None, None] < lengths[None, None]
    return jnp.where(is_read | jnp.isfinite(columns), columns, 0)


def nothing_observed(model: BaseModel, shape: tuple[int, ...]) -> np.ndarray:
    """Return observations of this many individuals and steps, which are all missing."""
    shape = (*shape, len(model.num_symbols))
    return np.full(shape, np.nan) if model.families else np.full(shape, -1, np.int8)


def _with_evidence(model: BaseModel, data: Data, log_evidence: Any) -> Data:
    if log_evidence is None:
        return data
    steps, individuals, sizes = data.num_given_steps, len(data.lengths), model.num_states
    if data.outcomes is not None and np.ndim(log_evidence) == 5:
        # Steps may have been added for the ends.
        added = max(steps - np.shape(log_evidence)[2], 0)
        log_evidence = jnp.pad(log_evidence, ((0, 0), (0, 0), (0, added), (0, 0), (0, 0)))
    shape = (model.num_clusters, individuals, steps, len(sizes), max(sizes))
    check_shape("log_evidence", log_evidence, shape, "cluster, individual, step, process, state")
    is_real = within(sizes)[None, None, None]
    if (known := concrete(log_evidence)) is not None and (
        wrong := is_real & ~(known < np.inf)
    ).any():
        raise InputError(
            f"{entry('log_evidence', first_index(wrong))} is {known[first_index(wrong)]}. Pass finite "
            "values or -inf, and zeros where there are no data."
        )
    logs, lengths = jnp.asarray(log_evidence, float), data.lengths
    if data.places is not None:
        logs = _at_model_steps(jnp.moveaxis(logs, 0, 2), data.places.T, len(data.symbols))
        logs = jnp.moveaxis(logs, 2, 0)
    logs = jnp.where(is_real, logs, -jnp.inf).transpose(2, 3, 4, 0, 1)
    if data.outcomes is None:
        lengths = np.full(individuals, len(logs), np.int32)
    else:
        logs = jnp.where(data.at_risk[:, None, None, None], logs, 0)
    whole = dataclasses.replace(data, log_evidence=logs, lengths=lengths, may_underflow=True)
    return whole.leave_out(data.is_left_out)


def _within_range(model: BaseModel, observations: Any, labels: Any) -> tuple[Any, Any, Any]:
    """Traced values cannot be refused. Make those that are out of range missing, and say whose they are."""
    wrong: Any = np.zeros(len(observations), bool)
    if not isinstance(observations, np.ndarray):
        values = observations.astype(int)
        is_symbol = (values >= -1) & (values < np.maximum(model.num_symbols, 1)[None, None])
        observations = jnp.where(is_symbol, values, -1).astype(symbol_type(model))
        wrong = ~is_symbol.all((1, 2))
    if labels is not None and not isinstance(labels, np.ndarray):
        is_label = jnp.isin(labels, jnp.arange(-1, model.num_clusters).astype(labels.dtype))
        labels, wrong = jnp.where(is_label, labels.astype(jnp.int32), -1), ~is_label | wrong
    return observations, labels, wrong
