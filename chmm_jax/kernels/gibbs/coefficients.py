"""The β step: any blackjax kernel, run on each cluster's and process's regression under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.errors import InputError, check_choice, check_count
from chmm_jax.kernels import adaptive_metropolis
from chmm_jax.kernels.gibbs import hamiltonian, regression
from chmm_jax.kernels.gibbs.layout import Layout, coefficients_of, layout_of
from chmm_jax.kernels.gibbs.state import MixtureState, individuals_of
from chmm_jax.kernels.tuning import Tuning
from chmm_jax.model import counts
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx

KernelFactory = Callable[[Callable], SamplingAlgorithm]
CoefficientKernel = KernelFactory | str

NAMED_KERNELS = {"random-walk": 5, "hmc": 1}
"""The β kernels that have a name, and how many steps each takes in a sweep by default."""


def resolve(
    transition: CoefficientKernel, num_steps: int | None, num_warmup: int
) -> tuple[KernelFactory, int]:
    """Return a β kernel and its steps in a sweep. A named one tunes for `num_warmup` sweeps."""
    if isinstance(transition, str):
        check_choice("transition", transition, NAMED_KERNELS)
    if num_steps is None:
        num_steps = NAMED_KERNELS[transition] if isinstance(transition, str) else 1
    num_steps = check_count("num_transition_steps", num_steps)
    tuned_steps = check_count("num_warmup", num_warmup, 0) * num_steps
    if not isinstance(transition, str):
        return transition, num_steps
    if transition == "hmc":
        return hamiltonian.WhitenedHMC(tuned_steps), num_steps
    return functools.partial(
        adaptive_metropolis.as_top_level_api, num_warmup=tuned_steps
    ), num_steps


def _algorithm(kernel: KernelFactory, logdensity_fn: Callable) -> SamplingAlgorithm:
    algorithm = kernel(logdensity_fn) if callable(kernel) else kernel
    if not callable(kernel) or not hasattr(algorithm, "step"):
        raise InputError(
            f"transition is {kernel!r}. Pass a function from a log-density to a blackjax "
            "algorithm, as in functools.partial(blackjax.mala, step_size=0.01)."
        )
    return algorithm


def initial_tuning(model: BaseModel, kernel: KernelFactory) -> Any:
    """Return the `tuning` field of the kernel's state for every regression, or None if it has none."""
    algorithm = _algorithm(kernel, lambda vector: -0.5 * jnp.sum(vector**2))
    if not model.dynamics.has_coefficients:
        return None

    def tuning(vector: Array) -> Any:
        return getattr(algorithm.init(vector, jax.random.key(0)), "tuning", None)

    return jax.vmap(jax.vmap(tuning))(jnp.zeros(layout_of(model).source.shape))


def run_kernel(
    rng_key: PRNGKeyArray,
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

    def step(inner: Any, key: PRNGKeyArray) -> tuple[Any, Array]:
        moved, info = algorithm.step(key, inner)
        changed = (moved.position != inner.position).any()
        return moved, jnp.asarray(getattr(info, "acceptance_rate", changed), position.dtype)

    inner, rates = lax.scan(step, inner, keys[1:])
    return inner.position, None if tuning is None else inner.tuning, rates.mean()


def log_conditional(
    log_likelihood: Callable[[Array], Array],
    layout: Layout,
    kind: Array,
    vector: Float[Array, " d"],
) -> Float[Array, ""]:
    """Equation 57 of the paper: the log-density of one process's β given all the paths, up to a constant."""
    return log_likelihood(vector) + layout.log_prior(vector, kind)


def update(
    rng_key: PRNGKeyArray,
    state: MixtureState,
    model: BaseModel,
    data: Data,
    kernel: KernelFactory,
    num_steps: int,
) -> tuple[MixtureState, Array]:
    """Update every regression; return the acceptance rates [M, C].

    One without any move is drawn from its prior, which is its exact conditional. Its tuning
    stays as it was, so that the kernel is still of use when individuals come back.
    """
    layout, everyone = layout_of(model), individuals_of(state, data)
    summation_of = regression.summations(model, everyone)
    prior_key, padding_key, precision_key, kernel_key = jax.random.split(rng_key, 4)
    padding = jnp.zeros(layout.source.shape)
    if (layout.source < 0).any():
        padding = jax.random.normal(padding_key, padding.shape)
    allowed = model.blocks["intercept"].allowed

    vectors, precision = layout.vectors(state.position, padding), None
    if isinstance(kernel, hamiltonian.WhitenedHMC):
        precision = layout.draw_precision(precision_key, vectors)

    def one(
        key: PRNGKeyArray, vector: Array, tuning: Any, tables: tuple
    ) -> tuple[Array, Any, Array]:
        kind, design, vector_index, last, precision, allowed, *place = tables
        total = summation_of(*place)
        reference = coefficients_of(vector, vector_index, last) if data.is_large else None
        of_rows = functools.partial(regression.log_likelihood, allowed=allowed, reference=reference)

        def log_likelihood(vector: Array) -> Array:
            return total(of_rows, coefficients_of(vector, vector_index, last))

        if precision is None:
            target = functools.partial(log_conditional, log_likelihood, layout, kind)
            return run_kernel(key, kernel, target, vector, tuning, num_steps)

        segments, (gram, arrivals) = (
            precision.reshape(design.shape[:2]),
            total(regression.moments, None),
        )
        root = hamiltonian.whitening(segments, design, gram, arrivals, allowed)

        def coloured(white: Array) -> Array:
            return vector + nx.matmul(root, white.reshape(*segments.shape, 1)).ravel()

        def whitened_target(white: Array) -> Array:
            moved = coloured(white)
            return log_likelihood(moved) - 0.5 * jnp.sum(precision * moved**2)

        origin = jnp.zeros_like(vector)
        white, tuning, rate = run_kernel(key, kernel, whitened_target, origin, tuning, num_steps)
        return coloured(white), tuning, rate

    places = np.indices(padding.shape[:2], np.int32)
    vectors, tuning, rates = jax.vmap(jax.vmap(one))(
        jax.random.split(kernel_key, padding.shape[:2]),
        vectors,
        state.tuning,
        (layout.kind, layout.design, layout.vector_index, layout.last, precision, allowed, *places),
    )
    empty = (counts.movers(model, everyone) == 0)[places[0]]

    def from_prior() -> Array:
        keys = jax.random.split(prior_key, len(layout.blocks))
        drawn = {b.name: b.draw(key) for b, key in zip(layout.blocks, keys, strict=True)}
        drawn_vectors = layout.vectors(state.position._replace(**drawn), padding)
        return jnp.where(empty[..., None], drawn_vectors, vectors)

    vectors = lax.cond(empty.any(), from_prior, lambda: vectors)
    kept = jax.tree.map(
        lambda old, new: jnp.where(empty[(..., *(None,) * (new.ndim - 2))], old, new),
        state.tuning,
        tuning,
    )
    # The count of steps goes on in an empty cluster too, so that all tuning ends with the warm-up.
    tuning = kept._replace(num_steps=tuning.num_steps) if isinstance(tuning, Tuning) else kept
    position = layout.with_vectors(state.position, vectors)
    return state._replace(position=position, tuning=tuning), rates
