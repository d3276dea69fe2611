"""From parameters and data to what the latent kernels take: one candidate HMM for each cluster."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from chmm_jax.errors import InputError
from chmm_jax.latent.stack import Stack
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams, Params
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences


def log_weights(params: AnyParams, data: Data) -> Float[Array, "M N"]:
    """Equation 14 of the paper: each individual's prior log-probability of each cluster.

    A known label sets the other clusters' to −inf, so the likelihood is that of label and data.
    """
    logs = nx.log(params.weights)[:, None]
    if data.membership_covariates is not None:
        assert isinstance(params, Params) and params.membership_effect is not None
        logs = nx.log_softmax(
            logs + nx.matmul(params.membership_effect, data.membership_covariates)
        )
    if data.labels is not None:
        known = data.labels[None]
        logs = jnp.where((known < 0) | (known == nx.positions(len(logs), 1)), logs, -jnp.inf)
    if data.is_invalid is not None:
        logs = jnp.where(data.is_invalid[None], jnp.nan, logs)
    return jnp.broadcast_to(logs, (len(logs), len(data.lengths)))


def mixed(
    params: AnyParams, data: Data, log_likelihoods: Float[Array, "M N"]
) -> Float[Array, " N"]:
    """Equation 12 of the paper: each individual's log-likelihood, from those in each cluster."""
    total = fences.in_the_backward_pass(nx.log_total(log_weights(params, data) + log_likelihoods))
    # An individual of whom nothing is known gets exactly zero, and not a rounding error.
    is_known = data.lengths > 0 if data.labels is None else (data.lengths > 0) | (data.labels >= 0)
    return jnp.where(is_known | jnp.isnan(total), total, 0)


def given_random_effects(model: BaseModel, params: AnyParams, data: Data) -> Data:
    """Return the data in which each random effect at `params` is an ordinary covariate."""
    if model.random_effects is None or data.levels is None:
        return data
    return model.random_effects.applied(model.random_effects.of_individuals(params, data), data)


def log_initial_of(model: BaseModel, params: AnyParams, data: Data) -> Float[Array, "C K M N"]:
    """Return the initial log-probabilities [C, K, M, N] of the latent processes; N may be 1."""
    initial = jnp.where(model.blocks["initial"].possible, params.initial, 0)
    initial = initial.reshape(model.num_clusters, len(model.latent_states), -1)
    logs = nx.log(jnp.moveaxis(initial, 0, -1)[..., None])
    if data.initial_covariates is None:
        return logs
    assert isinstance(params, Params) and params.initial_effect is not None
    effect = jnp.where(model.blocks["initial_effect"].possible, params.initial_effect, 0)
    shifts = jnp.einsum("mqck,qn->ckmn", effect, data.initial_covariates, precision="highest")
    return nx.log_softmax(logs + shifts, axis=1)


def stack_without_evidence(model: BaseModel, params: AnyParams, data: Data) -> Stack:
    """Return one candidate HMM for each cluster, as if no channel had any result."""
    data = given_random_effects(model, params, data)
    sizes, batch = model.latent_states, (model.num_clusters, len(data.lengths))
    shape = (len(data.symbols), len(sizes), max(sizes), *batch)
    return Stack(
        log_initial=log_initial_of(model, params, data),
        transition=model.dynamics.transition(params),
        log_evidence=jnp.zeros(shape, params.weights.dtype),
        log_scale=jnp.zeros(batch, params.weights.dtype),
        lengths=jnp.asarray(data.lengths),
        inputs=data.transition_covariates,
        num_states=sizes,
        may_underflow=data.may_underflow,
        gaps=data.gaps_at_risk,
        hazards=model.hazards(params),
        outcomes=data.outcomes,
        hazard_inputs=data.ending_covariates,
        exposures=data.exposures,
        jumps=data.jumps,
    )


def stack_of_clusters(model: BaseModel, params: AnyParams, data: Data) -> Stack:
    """Return one candidate HMM for each cluster."""
    data = given_random_effects(model, params, data)
    logs, log_scale = model.emissions.log_evidence(params, data)
    is_factorised = model.dynamics.is_factorised
    return dataclasses.replace(
        stack_without_evidence(model, params, data),
        log_evidence=model.dynamics.latent_evidence(logs),
        log_scale=jnp.broadcast_to(log_scale, logs.shape[3:]),
        evidence=model.emissions.tabulated_evidence(params, data) if is_factorised else None,
    )


def check_on_a_grid(model: BaseModel, user: str) -> None:
    """Refuse a model in continuous time, which `user` cannot handle."""
    if getattr(model, "continuous_time", False):
        raise InputError(
            f"{user} needs a time grid, and the model is in continuous time. Use the sampler auto, hmc or "
            "nuts, or the kernel collapsed_nuts. Or put the visits on a grid: leave out continuous_time, and "
            "give a step (--step)."
        )
