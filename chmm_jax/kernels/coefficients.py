"""The β step: any blackjax kernel, run on one block for each cluster and process under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array, lax

from chmm_jax.errors import InputError
from chmm_jax.kernels import regression
from chmm_jax.kernels.state import MixtureState
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel

KernelFactory = Callable[[Callable], SamplingAlgorithm]


def _algorithm(kernel: KernelFactory, logdensity_fn: Callable) -> SamplingAlgorithm:
    algorithm = kernel(logdensity_fn) if callable(kernel) else kernel
    if not callable(kernel) or not hasattr(algorithm, "step"):
        raise InputError(
            f"transition is {kernel!r}. Pass a function from a log-density to a blackjax "
            "algorithm, as in functools.partial(blackjax.mala, step_size=0.01)."
        )
    return algorithm


def initial_tuning(model: BaseModel, kernel: KernelFactory) -> Any:
    """Return the `tuning` field of the kernel's state for every block, or None if it has none."""
    algorithm = _algorithm(kernel, lambda vector: -0.5 * jnp.sum(vector**2))
    if "intercept" not in model.blocks or not model.blocks["intercept"].size:
        return None

    def tuning(vector: Array) -> Any:
        return getattr(algorithm.init(vector, jax.random.key(0)), "tuning", None)

    return jax.vmap(jax.vmap(tuning))(jnp.zeros(regression.layout_of(model).source.shape))


def run_kernel(
    rng_key: Array,
    kernel: KernelFactory,
    logdensity_fn: Callable,
    position: Array,
    tuning: Any,
    num_steps: int,
) -> tuple[Array, Any, Array]:
    """Take `num_steps` from `position`; return where they end, the tuning and the acceptance rate.

    The target has changed since the last sweep, so the kernel is initialised again. A state with
    a field `tuning` keeps that field.
    """
    algorithm, keys = _algorithm(kernel, logdensity_fn), jax.random.split(rng_key, num_steps + 1)
    inner = algorithm.init(position, keys[0])
    if tuning is not None:
        inner = inner._replace(tuning=tuning)

    def step(inner: Any, key: Array) -> tuple[Any, Array]:
        moved, info = algorithm.step(key, inner)
        changed = (moved.position != inner.position).any()
        return moved, jnp.asarray(getattr(info, "acceptance_rate", changed), position.dtype)

    inner, rates = lax.scan(step, inner, keys[1:])
    return inner.position, None if tuning is None else inner.tuning, rates.mean()


def update(
    rng_key: Array,
    state: MixtureState,
    model: BaseModel,
    data: Data,
    kernel: KernelFactory,
    num_steps: int,
) -> tuple[MixtureState, Array]:
    """Update every block; return the acceptance rates [M, C].

    A block without any move is drawn from its prior, which is its exact conditional. Its tuning
    stays as it was, so that the kernel is still of use when individuals come back.
    """
    layout, rows = regression.layout_of(model), regression.rows_of(model, state, data)
    prior_key, spare_key, kernel_key = jax.random.split(rng_key, 3)
    spares = jnp.zeros(layout.source.shape)
    if (layout.source < 0).any():
        spares = jax.random.normal(spare_key, spares.shape)
    allowed = model.blocks["intercept"].allowed
    previous = jnp.broadcast_to(rows.previous, (model.num_clusters, *rows.previous.shape))

    def one_block(key: Array, vector: Array, tuning: Any, block: tuple) -> tuple[Array, Any, Array]:
        kind, slot, last, allowed, previous, outcomes = block

        def logdensity_fn(vector: Array) -> Array:
            coefficients = regression.coefficients_of(vector, slot, last)
            fit = regression.log_likelihood(coefficients, allowed, rows.features, previous, outcomes)
            return fit + layout.log_prior(vector, kind)

        return run_kernel(key, kernel, logdensity_fn, vector, tuning, num_steps)

    vectors, tuning, rates = jax.vmap(jax.vmap(one_block))(
        jax.random.split(kernel_key, spares.shape[:2]),
        layout.vectors(state.position, spares),
        state.tuning,
        (layout.kind, layout.slot, layout.last, allowed, previous, rows.outcomes),
    )
    empty = ~(rows.outcomes > 0).any((2, 3))

    def from_prior() -> Array:
        keys = jax.random.split(prior_key, len(layout.blocks))
        drawn = {b.name: b.draw(key) for b, key in zip(layout.blocks, keys, strict=True)}
        drawn_vectors = layout.vectors(state.position._replace(**drawn), spares)
        return jnp.where(empty[..., None], drawn_vectors, vectors)

    vectors = lax.cond(empty.any(), from_prior, lambda: vectors)
    tuning = jax.tree.map(
        lambda old, new: jnp.where(empty[(..., *(None,) * (new.ndim - 2))], old, new),
        state.tuning,
        tuning,
    )
    position = layout.with_vectors(state.position, vectors)
    return state._replace(position=position, tuning=tuning), rates
