"""The end of follow-up in the Gibbs sweeps: the step for its coefficients, and its evidence on a process.

Given the labels and states, the outcomes are a multinomial regression on a constant, the states and the
covariates. The step draws each coefficient's prior precision, as `whitening` does, and then makes a short
trajectory for each cluster. Its mass matrix comes from the steps at which each cause was seen. That
depends on no coefficient, so the step is exact and needs no tuning.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.kernels.gibbs import whitening
from chmm_jax.latent import hazards
from chmm_jax.model.counts import Individuals
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import regression_tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arrays import AnyArray


def log_likelihoods(
    model: BaseModel,
    params: AnyParams,
    data: Data,
    paths: Int[Array, "C T N"],
    labels: Int[Array, " N"],
) -> Float[Array, " N"]:
    """Return the log-probability of each individual's outcomes, given its paths and its label."""
    if model.endings is None or data.outcomes is None:
        return jnp.zeros(len(labels))
    logs = model.endings.hazards(params).along(paths, labels, data.ending_covariates)
    return hazards.log_probabilities(logs, data.outcomes, data.exposures).sum(0)


def with_outcomes(
    modifier: Float[Array, "T K N"],
    model: BaseModel,
    params: AnyParams,
    data: Data,
    paths: Int[Array, "C T N"],
    labels: Int[Array, " N"],
    process: Int[Array, ""],
) -> Float[Array, "T K N"]:
    """Multiply a process's modifying mass by the chance of each outcome, in each of its states."""
    if model.endings is None or data.outcomes is None:
        return modifier
    own = model.endings.hazards(params)
    others = own.along(paths.at[process].set(0), labels, data.ending_covariates)
    shifts = nx.pick(own.coupling[:, process].swapaxes(1, 2)[..., None], labels)
    logs = fences.materialise(others)[:, :, None] + shifts[:, None]
    by_step = jax.tree.map(lambda x: jnp.asarray(x)[:, None], (data.outcomes, data.exposures))
    logs = hazards.log_probabilities(logs, *by_step)
    return fences.materialise(modifier * nx.scaled_exp(logs, 1)[0])


def _features(model: BaseModel, some: Individuals) -> Float[Array, "F T N"]:
    """Return a constant, an indicator of each state that acts on the hazards, and the scaled covariates."""
    source, state = np.nonzero(model.blocks["ending_coupling"].allowed[0, :, :, 0])
    paths = some.paths.swapaxes(0, 1)
    parts: list[AnyArray] = [
        jnp.ones(paths[:1].shape),
        (paths[source] == state[:, None, None]).astype(float),
    ]
    if (covariates := some.data.ending_covariates) is not None:
        parts.append(covariates.swapaxes(0, 1) / model.predictor("ending").units[:, None, None])
    return jnp.concatenate(parts)


def _moments(model: BaseModel, some: Individuals) -> Float[Array, "M 1+J F F"]:
    """Add up the features' outer products over the steps of each cluster and outcome."""
    features, count = _features(model, some), 1 + len(model.causes)
    assert some.data.outcomes is not None
    is_member = some.labels[None, None, None] == nx.positions(model.num_clusters, 3)
    is_counted = is_member & (some.data.outcomes[None, None] == nx.positions(count, 2)[None])
    flat = features.reshape(len(features), -1)

    def of_steps(is_counted: Array) -> Array:
        return nx.matmul(jnp.where(is_counted.reshape(1, -1), flat, 0), flat.T)

    sums = fences.map_rows(of_steps, is_counted.reshape(-1, *features.shape[1:]))
    return sums.reshape(model.num_clusters, count, *sums.shape[1:])


def _covariance_roots(moments: Float[Array, "1+J F F"], precision: Float[Array, "F J"]) -> Array:
    """Return [J, F, F]: for each cause, a square root of the approximate covariance.

    One typical step is added to those of a cause, since even a cause that was never seen has a bound.
    """
    everything = moments.sum(0)
    followed = (1 + moments[0, 0, 0]) / (1 + everything[0, 0])
    fisher = followed * (moments[1:] + everything[None] / nx.nonzero(everything[0, 0]))
    return jax.vmap(whitening.inverse_root)(fisher, precision.T)


def update(
    rng_key: PRNGKeyArray, params: AnyParams, model: BaseModel, everyone: Individuals
) -> tuple[AnyParams, Array]:
    """Return `params` with new coefficients of the hazards, and the acceptance rates [M]."""
    assert model.endings is not None
    blocks, origin = model.endings.blocks, model.endings.intercept.origin
    size = regression_tile_size(model, everyone.data)
    move_key, *keys = jax.random.split(rng_key, 1 + len(blocks))
    parts = [block.extract(getattr(params, block.name)) for block in blocks]
    precisions = [b.prior.draw_precision(k, x) for b, k, x in zip(blocks, keys, parts, strict=True)]
    widths = [block.size // model.num_clusters // len(model.causes) for block in blocks]

    def joined(parts: list[Array]) -> Float[Array, "M F J"]:
        shapes = ((model.num_clusters, width, len(model.causes)) for width in widths)
        return jnp.concatenate(list(map(jnp.reshape, parts, shapes)), axis=1)

    starts, precision = joined(parts), joined(precisions)
    roots = jax.vmap(_covariance_roots)(
        everyone.total(lambda _, x: _moments(model, x), None, size), precision
    )

    def of_cluster(
        key: PRNGKeyArray, cluster: Array, start: Array, root: Array, precision: Array
    ) -> tuple:
        def of_tile(coefficients: Float[Array, "F J"], some: Individuals) -> Array:
            def logits(coefficients: Array) -> Array:
                logs = origin + jnp.einsum(
                    "fj,ftn->jtn", coefficients, features, precision="highest"
                )
                return jnp.pad(logs, ((1, 0), (0, 0), (0, 0)))

            features = _features(model, some)
            logs = nx.log_softmax_change(
                logits(coefficients), logits(start) if everyone.data.is_large else None
            )
            assert some.data.outcomes is not None
            outcomes = jnp.where(some.labels[None] == cluster, some.data.outcomes, -1)
            logs = hazards.of_outcomes(logs, outcomes)
            if (exposures := some.data.exposures) is not None:
                now, before = (
                    hazards.for_exposures(logits(x)[1:], outcomes, exposures)
                    for x in (coefficients, start)
                )
                logs += jnp.where(outcomes < 0, 0, now - before)
            return logs.sum()

        def unwhitened(white: Array) -> Array:
            return start + nx.matmul(root, white.reshape(len(root), -1, 1))[..., 0].T

        def log_density(white: Array) -> Array:
            moved = unwhitened(white)
            return everyone.total(of_tile, moved, size) - 0.5 * jnp.sum(precision * moved**2)

        white, rate = whitening.untuned_step(key, log_density, start.size)
        return unwhitened(white), rate

    move_keys, clusters = jax.random.split(move_key, len(starts)), jnp.arange(len(starts))
    moved, rates = jax.vmap(of_cluster)(move_keys, clusters, starts, roots, precision)
    pairs = zip(blocks, jnp.split(moved, np.cumsum(widths)[:-1], axis=1), strict=True)
    return params._replace(**{block.name: block.fill(part.ravel()) for block, part in pairs}), rates
