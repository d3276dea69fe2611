"""`prepare`: from observations, covariates and labels in any form to `Data`."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from chmm_jax.errors import InputError, check_not_traced, check_shape, concrete, entry, first_index
from chmm_jax.model.constraints import within
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics.arrays import AnyArray, namespace
from chmm_jax.panel.arrays import roles_of_covariates
from chmm_jax.panel.inputs import (
    COVARIATE_REMEDY,
    Covariates,
    Ends,
    Inputs,
    Labels,
    Observations,
    Times,
)
from chmm_jax.panel.layout import lay_out


def prepare(
    model: BaseModel,
    observations: Observations | None,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    *,
    axis_name: str | None = None,
    censored: Int[np.ndarray, "N T D"] | None = None,
    log_evidence: Float[AnyArray, "M N T C K"] | None = None,
    times: Times | None = None,
    end_time: Ends | None = None,
    end_cause: Ends | None = None,
    case_weights: Float[AnyArray, " N"] | None = None,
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
        case_weights: what each individual's log-likelihood is multiplied by, in place of a panel's own.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model = cj.Model((2,), num_clusters=2, membership_covariates=["age"])
        >>> series = {"ann": [[0], [1], [1]], "bo": [[1]]}
        >>> data = cj.prepare(model, series, {"age": {"bo": 0.5, "ann": -1.0}}, labels={"bo": 1})
        >>> cj.log_likelihood(model, cj.sample_prior(jax.random.key(0), model), data).shape
        (2,)
    """
    check_not_traced("censored", censored)
    if observations is None:
        if log_evidence is None:
            raise InputError("observations is None. Pass some, or else log_evidence.")
        observations = nothing_observed(model, np.shape(log_evidence)[1:3])
    inputs = Inputs(observations, covariates, labels, times, end_time, end_cause)
    if isinstance(observations, Data):
        if any(x is not None for x in (*inputs[1:], axis_name, censored, case_weights)):
            raise InputError("These data are prepared already. Give the other options to prepare.")
        data = observations
    else:
        arrays = inputs.arrays(model)
        if case_weights is not None:
            arrays = arrays._replace(
                case_weights=_checked_weights(case_weights, len(arrays.observations))
            )
        if inputs.covariate_names and not roles_of_covariates(model):
            raise InputError(
                f"The covariates {', '.join(map(str, inputs.covariate_names))} are given, but the model has "
                f"none. {COVARIATE_REMEDY}"
            )
        data = dataclasses.replace(lay_out(model, arrays, censored), axis_name=axis_name)
    return data if log_evidence is None else _with_evidence(model, data, log_evidence)


def _checked_weights(weights: AnyArray, count: int) -> np.ndarray:
    weights = namespace(weights).asarray(weights, float)
    check_shape("case_weights", weights, (count,), "individual")
    if (known := concrete(weights)) is not None and (
        wrong := ~((known >= 0) & (known < np.inf))
    ).any():
        place = first_index(wrong)
        raise InputError(
            f"{entry('case_weights', place)} is {known[place]}. Pass numbers of at least zero."
        )
    return weights  # type: ignore[return-value]


def nothing_observed(model: BaseModel, shape: tuple[int, ...]) -> np.ndarray:
    """Return observations of this many individuals and steps, which are all missing."""
    shape = (*shape, len(model.num_symbols))
    return np.full(shape, np.nan) if model.families else np.full(shape, -1, np.int8)


def _with_evidence(model: BaseModel, data: Data, log_evidence: AnyArray) -> Data:
    steps = data.num_given_steps
    individuals = len(data.lengths)
    sizes = model.num_states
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
    logs = jnp.asarray(log_evidence, float)
    lengths = data.lengths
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


def _at_model_steps(array: Array, places: Int[AnyArray, "N given"], num_steps: int) -> Array:
    """Put an array [N, given, ...] in its places among the model's steps. The others get zeros."""
    zeros = jnp.zeros_like(array, shape=(len(places), num_steps, *array.shape[2:]))
    individuals = np.arange(len(places))[:, None]
    return zeros.at[individuals, places].set(array, mode="drop", wrap_negative_indices=False)
