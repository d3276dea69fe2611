"""The β step: any blackjax kernel, run on each cluster's and process's coefficients under `vmap`.

Given the states, those are a multinomial logistic regression on the features of `latent.conditional`.
A row of the regression is a previous joint state, and its outcomes are counts. If there are fewer
joint states than moves, the rows are the joint states and the cost does not grow with N. Otherwise,
and with covariates, each move is a row of its own, and the rows are made a tile at a time.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from chmm_jax.errors import InputError, check_choice, check_count
from chmm_jax.kernels import adaptive_metropolis
from chmm_jax.kernels.gibbs import own_prior, whitening
from chmm_jax.kernels.gibbs.layout import Layout, coefficients_of, layout_of
from chmm_jax.kernels.gibbs.process_likelihood import scaled_inputs
from chmm_jax.kernels.gibbs.state import MixtureState, individuals_of
from chmm_jax.kernels.tuning import Tuning
from chmm_jax.latent import conditional, joint
from chmm_jax.model import counts
from chmm_jax.model.counts import Individuals
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import regression_tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import devices, fences

_MOST_COUNTED_STATES = 2**16


class Rows(NamedTuple):
    """The data of all regressions. Those of one lack the axes M and C."""

    features: Float[Array, "F R"]
    previous: Int[Array, "C R"]
    outcomes: Float[Array, "M C K R"]

    def of(self, cluster: Array, process: Int[Array, ""]) -> "Rows":
        """Return the rows of one regression."""
        own = fences.materialise((self.previous[process], self.outcomes[cluster, process]))
        return Rows(self.features, *own)


Summation = Callable[[Callable[[PyTree, Rows], PyTree], PyTree], PyTree]
"""From `function` and `argument` to the sum of `function(argument, rows)` over a regression."""


def _summations(model: BaseModel, everyone: Individuals) -> Callable[[Array, Array], Summation]:
    """Return the function from a cluster and a process to the summation over their regression."""
    data, axis_name = everyone.data, everyone.data.axis_name
    individuals, steps, _ = everyone.states.array.shape
    moves = (steps - 1) * individuals * devices.count(axis_name)
    size = regression_tile_size(model, data)
    rows = None
    if data.transition_covariates is None and model.num_joint_states <= min(
        max(moves, 64), _MOST_COUNTED_STATES
    ):
        previous = jnp.asarray(joint.enumerate_states(model.num_states))
        rows, axis_name = _rows(model, previous, counts.moves(model, everyone)), None
    elif individuals <= size:
        rows = _rows_of_moves(model, everyone)

    def of_stored_rows(cluster: Array, process: Array) -> Summation:
        assert rows is not None
        own = rows.of(cluster, process)
        return lambda f, argument: devices.total(lambda x: f(x, own), argument, axis_name)

    def of_tiles(cluster: Array, process: Array) -> Summation:
        return lambda f, argument: everyone.total(
            lambda x, tile: f(x, _rows_of_moves(model, tile).of(cluster, process)), argument, size
        )

    return of_tiles if rows is None else of_stored_rows


def _rows(model: BaseModel, previous: Array, outcomes: Array, inputs: Array | None = None) -> Rows:
    outcomes = outcomes.astype(float)
    features = conditional.features_of(previous, max(model.num_states), inputs, outcomes.dtype)
    return Rows(features, previous, outcomes)


def _rows_of_moves(model: BaseModel, some: Individuals) -> Rows:
    paths, width = jnp.moveaxis(some.paths, 1, 0), max(model.num_states)
    member = some.labels[None, None] == nx.positions(model.num_clusters, 2)
    arrived = paths[:, None, 1:] == nx.positions(width, 2)[None]
    outcomes = (member & some.moves_made[None])[:, None, None] & arrived[None]
    previous = paths[:, :-1].reshape(len(paths), -1)
    if (inputs := scaled_inputs(model, some.data)) is not None:
        inputs = inputs[:, :-1].reshape(len(inputs), -1)
    return _rows(model, previous, outcomes.reshape(*outcomes.shape[:3], -1), inputs)


def _log_likelihood(
    coefficients: Array, rows: Rows, allowed: Array, reference: Array | None = None
) -> Array:
    """Return the log-probability of one regression's outcomes, less that at any `reference`.

    The coefficients are [F, from, to], and `allowed` is [from, to].
    """

    def logits(coefficients: Array) -> Array:
        by_state = nx.matmul(coefficients.reshape(-1, allowed.size).T, rows.features)
        own = nx.pick(by_state.reshape(*allowed.shape, -1), rows.previous)
        return jnp.where(nx.pick(allowed[..., None], rows.previous), own, -jnp.inf)

    logs = nx.log_softmax_change(
        logits(coefficients), None if reference is None else logits(reference)
    )
    return (rows.outcomes * jnp.where(rows.outcomes > 0, logs, 0)).sum()


def moments(_: None, rows: Rows) -> tuple[Array, Array]:
    """Return, by from-state, the features' Gram matrix [K, F, F] and the arrivals [K, K]."""
    own = rows.previous[None] == nx.positions(len(rows.outcomes), 1)
    own = own.astype(rows.features.dtype)
    weights = fences.materialise(own * nx.total(rows.outcomes)[None])
    gram = nx.matmul(rows.features[None] * weights[:, None], rows.features.T)
    return gram, nx.matmul(own, rows.outcomes.T)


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
        return whitening.WhitenedHMC(tuned_steps), num_steps
    walk = functools.partial(adaptive_metropolis.as_top_level_api, num_warmup=tuned_steps)
    return walk, num_steps


def _algorithm(kernel: KernelFactory, logdensity_fn: Callable) -> SamplingAlgorithm:
    algorithm = kernel(logdensity_fn) if callable(kernel) else kernel
    if not callable(kernel) or not hasattr(algorithm, "step"):
        raise InputError(
            f"transition is {kernel!r}. Pass a function from a log-density to a blackjax "
            "algorithm, as in functools.partial(blackjax.mala, step_size=0.01)."
        )
    return algorithm


def initial_tuning(model: BaseModel, kernel: KernelFactory) -> PyTree:
    """Return the `tuning` field of the kernel's state for every regression, or None if it has none."""
    algorithm = _algorithm(kernel, lambda vector: -0.5 * jnp.sum(vector**2))
    if not model.dynamics.has_coefficients:
        return None

    def tuning(vector: Array) -> PyTree:
        return getattr(algorithm.init(vector, jax.random.key(0)), "tuning", None)

    return jax.vmap(jax.vmap(tuning))(jnp.zeros(layout_of(model).source.shape))


def run_kernel(
    rng_key: PRNGKeyArray,
    kernel: KernelFactory,
    logdensity_fn: Callable,
    position: Array,
    tuning: PyTree,
    num_steps: int,
) -> tuple[Array, PyTree, Array]:
    """Take `num_steps` from `position`; return where they end, the tuning and the acceptance rate.

    The target has changed since the last sweep, so the kernel is initialised again. A state with
    a field `tuning` keeps that field.
    """
    algorithm, keys = _algorithm(kernel, logdensity_fn), jax.random.split(rng_key, num_steps + 1)
    inner = algorithm.init(position, keys[0])
    if tuning is not None:
        inner = inner._replace(tuning=tuning)

    def step(inner: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array]:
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
    summation_of = _summations(model, everyone)
    prior_key, padding_key, precision_key, kernel_key = jax.random.split(rng_key, 4)
    padding = jnp.zeros(layout.source.shape)
    if (layout.source < 0).any():
        padding = jax.random.normal(padding_key, padding.shape)
    allowed = model.blocks["intercept"].allowed

    before = layout.vectors(state.position, padding)
    precision = None
    if isinstance(kernel, whitening.WhitenedHMC):
        precision = layout.draw_precision(precision_key, before)

    def one(
        key: PRNGKeyArray, vector: Array, tuning: PyTree, tables: tuple
    ) -> tuple[Array, PyTree, Array]:
        kind, design, vector_index, last, precision, allowed, *place = tables
        total = summation_of(*place)
        reference = coefficients_of(vector, vector_index, last) if data.is_large else None
        of_rows = functools.partial(_log_likelihood, allowed=allowed, reference=reference)

        def log_likelihood(vector: Array) -> Array:
            return total(of_rows, coefficients_of(vector, vector_index, last))

        if precision is None:
            target = functools.partial(log_conditional, log_likelihood, layout, kind)
            return run_kernel(key, kernel, target, vector, tuning, num_steps)

        segments = precision.reshape(design.shape[:2])
        gram, arrivals = total(moments, None)
        root = whitening.covariance_roots(segments, design, gram, arrivals, allowed)

        def unwhitened(white: Array) -> Array:
            return vector + nx.matmul(root, white.reshape(*segments.shape, 1)).ravel()

        def whitened_target(white: Array) -> Array:
            moved = unwhitened(white)
            return log_likelihood(moved) - 0.5 * jnp.sum(precision * moved**2)

        origin = jnp.zeros_like(vector)
        white, tuning, rate = run_kernel(key, kernel, whitened_target, origin, tuning, num_steps)
        return unwhitened(white), tuning, rate

    places = np.indices(padding.shape[:2], np.int32)
    vectors, tuning, rates = jax.vmap(jax.vmap(one))(
        jax.random.split(kernel_key, padding.shape[:2]),
        before,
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
    params_at = functools.partial(layout.with_vectors, state.position)
    vectors = own_prior.tested_by_row(rng_key, model, params_at, before, vectors)
    kept = jax.tree.map(
        lambda old, new: jnp.where(empty[(..., *(None,) * (new.ndim - 2))], old, new),
        state.tuning,
        tuning,
    )
    # The count of steps goes on in an empty cluster too, so that all tuning ends with the warm-up.
    tuning = kept._replace(num_steps=tuning.num_steps) if isinstance(tuning, Tuning) else kept
    return state._replace(position=params_at(vectors), tuning=tuning), rates
