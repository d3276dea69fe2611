"""The update of probabilities that depend on covariates: the weights, or the initial states.

With covariates these are multinomial regressions and no longer Dirichlet. A few leapfrog steps move
the probabilities and their effects together, with the curvature at the pooled shares as the mass
matrix. That depends on the labels and states alone, so the step is exact and needs no tuning.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.kernels.gibbs import whitening
from chmm_jax.model import clusters
from chmm_jax.model.blocks import Block
from chmm_jax.model.counts import Individuals
from chmm_jax.model.params import AnyParams
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import tile_size
from chmm_jax.numerics import arrays as nx

LogLikelihood = Callable[[BaseModel, AnyParams, AnyParams | None, Individuals], Array]
"""From a model, parameters, reference parameters or None, and some individuals, to a scalar."""


def of_labels(
    model: BaseModel, params: AnyParams, reference: AnyParams | None, some: Individuals
) -> Array:
    """Return the log-probability of the labels, less that at any `reference`."""
    data = dataclasses.replace(some.data, labels=None)
    before = None if reference is None else clusters.log_weights(reference, data)
    logs = nx.pick(nx.log_softmax_change(clusters.log_weights(params, data), before), some.labels)
    return jnp.where(data.included, logs, 0).sum()


def of_first_states(
    model: BaseModel, params: AnyParams, reference: AnyParams | None, some: Individuals
) -> Array:
    """Return the log-probability of the first states, less that at any `reference`."""

    def logits(params: AnyParams) -> Array:
        return nx.pick(clusters.log_initial_of(model, params, some.data), some.labels, axis=2)

    logs = nx.log_softmax_change(
        logits(params), None if reference is None else logits(reference), 1
    )
    return jnp.where(some.data.at_risk[:1], nx.pick(logs, some.paths[0], axis=1), 0).sum()


def summed(
    log_likelihood: LogLikelihood, model: BaseModel, current: AnyParams, everyone: Individuals
) -> Callable[[AnyParams], Array]:
    """Return everyone's log-likelihood as a function of the parameters, up to a constant."""
    reference = current if everyone.data.is_large else None

    def of_tile(params: AnyParams, tile: Individuals) -> Array:
        return log_likelihood(model, params, reference, tile)

    return lambda params: everyone.total(of_tile, params, tile_size(model, everyone.data))


def update(
    rng_key: PRNGKeyArray,
    params: AnyParams,
    base: Simplex,
    effect: Block,
    tally: Array,
    log_likelihood: Callable,
) -> AnyParams:
    """Return `params` with new values of two blocks; `tally` counts the outcomes of `base`."""

    def unpack(coordinates: Array) -> tuple[AnyParams, Array]:
        probabilities, log_base = base.constrain(coordinates[: base.size])
        effects, log_effect = effect.constrain(coordinates[base.size :])
        moved = params._replace(**{base.name: probabilities, effect.name: effects})
        return moved, log_base + log_effect

    def logdensity_fn(coordinates: Array) -> Array:
        moved, log_prior = unpack(coordinates)
        return log_prior + log_likelihood(moved)

    pooled = nx.normalise(jnp.where(base.allowed, tally.astype(float) + 1, 0), tally.ndim - 1)[0]
    curvature = -jax.hessian(logdensity_fn)(jnp.pad(base.unconstrain(pooled), (0, effect.size)))
    root = whitening.inverse_root(curvature, jnp.full(len(curvature), 1e-2))
    start = jnp.concatenate(
        [block.unconstrain(getattr(params, block.name)) for block in (base, effect)]
    )

    def whitened(white: Array) -> Array:
        return logdensity_fn(start + nx.matmul(root, white))

    white, _ = whitening.untuned_step(rng_key, whitened, len(start))
    return unpack(start + nx.matmul(root, white))[0]
