"""The step that takes the processes in turn, and moves each one's parameters with its path summed out.

A Gibbs step for the emissions, given the states, can move them only as far as those states allow,
and the states then follow only as far as the emissions do. Here one trajectory of HMC moves a
process's initial probabilities, coefficients and emissions together, given the other paths alone.
Its path is then drawn anew, before anything depends on it, so the step is exact.

The mass matrix is the information in a cluster's data, plus the precision of the priors. The
information is learnt in the warm-up, as the mean outer product of the individuals' gradients. The
coefficients' precisions are drawn in each sweep, as in `whitening`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from chmm_jax.errors import check_count
from chmm_jax.kernels import hamiltonian
from chmm_jax.kernels import tuning as warmup
from chmm_jax.kernels.gibbs import own_prior, ridges, whitening
from chmm_jax.kernels.gibbs import process_likelihood as likelihood
from chmm_jax.kernels.gibbs.layout import ProcessLayout, process_layout_of
from chmm_jax.kernels.gibbs.process_likelihood import Columns, Given, Pass, Tables
from chmm_jax.kernels.gibbs.state import MixtureState, individuals_of
from chmm_jax.kernels.tuning import select
from chmm_jax.latent import conditional
from chmm_jax.model import counts
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.symmetry import StateOrder
from chmm_jax.model.tiling import process_tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import devices, fences, linalg, loops, precision, tiles

_ACCEPTANCE_RATE, _LARGEST_STEP = 0.8, 0.9
_FEWEST_STEPS, _NEARLY_HALF_A_TURN = 4, 3.0
_SETTLING_SWEEPS = 4
_MOST_PLAIN_TERMS = 2**16
_REMEMBERED_SHARE = 0.15
"""The information is an average over about this share of the warm-up so far."""


class ProcessTuning(NamedTuple):
    """What the step has learnt, with the axes [C, M] first.

    Attributes:
        steps: the step sizes.
        information: [P, P], in the data of one individual.
        prior_curvature: [P], of the Dirichlet priors.
        switch_probability: a scalar that only the whole sweep uses; see `process_gibbs`.
    """

    steps: warmup.Tuning
    information: Array
    prior_curvature: Array
    switch_probability: Array | None = None


def resolve_num_steps(model: BaseModel, num_steps: int | None) -> int:
    """Check the leapfrog steps of a trajectory. By default they grow with its dimension.

    Among many coefficients some are far wider than the mass matrix expects, such as those of a move
    that is never seen. A short trajectory crosses them only as a random walk.
    """
    if num_steps is None:
        size = process_layout_of(model).size
        return max(round(min(size / 12, size**0.5)), _FEWEST_STEPS)
    return check_count("num_integration_steps", num_steps)


def _largest_step(num_steps: int) -> float:
    """Cap the step, so that a short trajectory makes under half a period of a round posterior.

    The parameters then overshoot what the other paths suggest, which offsets the drag of those paths.
    """
    if num_steps > _FEWEST_STEPS:
        return _LARGEST_STEP
    return min(_LARGEST_STEP, _NEARLY_HALF_A_TURN / num_steps)


def _jittered(step_sizes: Array, uniforms: Array, num_steps: int) -> Array:
    """Now and then take far smaller steps, so that the chain moves where the mass matrix is poor.

    Long trajectories vary more, or they might keep making whole turns and end where they began.
    """
    power = 3 if num_steps > _FEWEST_STEPS else 8
    return jnp.minimum(step_sizes, _largest_step(num_steps)) * (1 - uniforms**power)


def is_settling(num_sweeps: Array, num_warmup: int) -> Array:
    """Say whether the parameters still wait for the first labels and paths, which ignore coupling."""
    return num_sweeps < jnp.minimum(_SETTLING_SWEEPS, num_warmup // 10)


def initial_tuning(model: BaseModel) -> ProcessTuning:
    """Return the tuning before any step."""
    size, shape = process_layout_of(model).size, (len(model.num_states), model.num_clusters)
    one = ProcessTuning(
        warmup.start(size**-0.25, jnp.zeros(0)), 0.1 * jnp.eye(size), jnp.ones(size)
    )
    each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape), one)
    return each._replace(switch_probability=jnp.ones(()))


def _by_cluster(found: Pass, member: Array) -> Array:
    return jnp.where(member, found.log_likelihood[None], 0).sum(1)


class _Conditional(NamedTuple):
    """The conditional posterior of one process's vectors [M, P]."""

    layout: ProcessLayout
    params: AnyParams
    vectors: Array
    process: Array
    precision: Array
    given: Given
    columns: Columns
    labels: Array
    data: Data

    @property
    def allowed(self) -> Array:
        return jnp.asarray(self.layout.model.blocks["intercept"].allowed[0])[self.process]

    def at(self, own: Array) -> tuple[tuple[Tables, Array], AnyParams]:
        """Return the tables and the log-prior [M] at `own`, and then all the probabilities."""
        vectors = lax.dynamic_update_index_in_dim(self.vectors, own, self.process, 1)
        params, log_prior = self.layout.with_rows(self.params, vectors)
        tables = self.layout.tables(params, self.layout.expanded(own, self.process), self.process)
        return (tables, log_prior - 0.5 * (self.precision * own**2).sum(1)), params

    def params_at(self, own: Array) -> AnyParams:
        """Return all the parameters at `own`."""
        vectors = lax.dynamic_update_index_in_dim(self.vectors, own, self.process, 1)
        return self.layout.with_vectors(self.params, vectors)

    def total(self, function: Callable, tables: Tables) -> PyTree:
        """Add up `function(given, columns, forward pass, membership [M, N])` over tiles and devices."""
        clusters = len(self.vectors)

        def of_tile(tile: tuple[Given, Columns, Array, Array], repeated: Array | None) -> PyTree:
            given, columns, labels, lengths = tile
            counted = lengths > 0 if repeated is None else (lengths > 0) & ~repeated
            member = (labels[None] == nx.positions(clusters, 1)) & counted[None]
            found = likelihood.forward(self.layout.model, tables, self.allowed, given, labels)
            return function(given, columns, found, member)

        size = process_tile_size(self.layout.model, self.data, len(self.given.features))
        everyone = self.given, self.columns, self.labels, jnp.asarray(self.data.lengths)
        on_device = tiles.sum_over(of_tile, everyone, size)
        return devices.total(lambda x: x, on_device, self.data.axis_name)

    @property
    def needs_float64(self) -> bool:
        """Whether the log-density has too many terms for a difference of two in float32."""
        terms = self.given.symbols.size * devices.count(self.data.axis_name)
        return terms > _MOST_PLAIN_TERMS and self.vectors.dtype == jnp.float32

    def value(self, own: Array) -> Array:
        """Return each cluster's log-density [M]."""
        tables, log_prior = self.at(own)[0]
        return log_prior + self.total(
            lambda *tile: _by_cluster(*tile[2:]), fences.materialise(tables)
        )

    def value_and_gradient(self, own: Array) -> tuple[Array, Array]:
        """Return each cluster's log-density [M], and its gradient [M, P]."""
        (tables, log_prior), pull_back = jax.vjp(lambda x: self.at(x)[0], own)
        tables = fences.materialise(tables)

        def of_tile(
            given: Given, columns: Columns, found: Pass, member: Array
        ) -> tuple[Array, Tables]:
            return _by_cluster(found, member), likelihood.gradient(tables, columns, found, member)

        value, slopes = self.total(of_tile, tables)
        return value + log_prior, pull_back((slopes, jnp.ones_like(log_prior)))[0]

    def curvatures(self, own: Array) -> tuple[Array, Array]:
        """Return the information [M, P, P] in all the data, and the priors' curvature [M, P]."""
        tables, push_forward = jax.linearize(lambda x: self.at(x)[0][0], own)

        def along(direction: Array) -> Array:
            changes = push_forward(jnp.broadcast_to(direction, own.shape))
            return jnp.hstack([change.reshape(len(own), -1) for change in changes])

        jacobian = jax.vmap(along, out_axes=1)(jnp.eye(own.shape[1], dtype=own.dtype))

        def of_tile(given: Given, _: Columns, found: Pass, member: Array) -> Array:
            scores = nx.matmul(jacobian, likelihood.scores(tables, given, found)[None])
            scores = jnp.where(member[:, None], scores, 0)
            return nx.matmul(scores, scores.mT)

        prior_curvature = nx.matmul(jacobian**2, self.layout.pseudo_counts(self.process))
        return self.total(of_tile, tables), prior_curvature


def _precise_change(target: _Conditional, ends: Array) -> Array:
    """Return the change of the log-density [M] between `ends` [2, M, P], computed in float64.

    Probabilities that miss a sum of one by a rounding error would ruin a sum of millions of terms.
    """
    return precision.in_float64(lambda x, y: jnp.diff(lax.map(x.value, y), axis=0)[0], target, ends)


def _with_new_curvatures(
    tuning: ProcessTuning, target: _Conditional, own: Array, sizes: Array
) -> ProcessTuning:
    """Move the curvatures toward those at `own`. An empty cluster keeps its information."""
    information, prior_curvature = target.curvatures(own)
    rate = 1 / (1 + _REMEMBERED_SHARE * tuning.steps.num_steps[0].astype(own.dtype))
    information /= nx.nonzero(sizes)[:, None, None]
    is_seen = ((sizes > 0) & jnp.isfinite(information).all((1, 2)))[:, None, None]
    return ProcessTuning(
        tuning.steps,
        tuning.information + jnp.where(is_seen, rate * (information - tuning.information), 0),
        tuning.prior_curvature + rate * (prior_curvature - tuning.prior_curvature),
    )


def _inverse_mass_root(target: _Conditional, tuning: ProcessTuning, sizes: Array) -> Array:
    """Return [M, P, W]: a square root of the inverse mass matrix."""
    is_padding = jnp.asarray(target.layout.is_padding)[target.process]
    information = sizes[:, None, None] * tuning.information
    precision = target.precision + tuning.prior_curvature + is_padding[None].astype(sizes.dtype)
    is_held = jnp.asarray(target.layout.is_held)[target.process][None, :, None]
    if target.layout.held:
        information = jnp.where(is_held | is_held.mT, 0, information)
    curvature = jax.vmap(whitening.curvature)(information, precision)
    if (tie := target.layout.tie) is None:
        root = jax.vmap(linalg.inverse_root)(curvature)
    else:
        whole = jnp.einsum("mpw,mpq,mqv->wv", tie, curvature, tie, precision="highest")
        root = nx.matmul(jnp.asarray(tie), linalg.inverse_root(whole)[None])
    return jnp.where(is_held, 0, root) if target.layout.held else root


def _trajectory(
    rng_key: PRNGKeyArray,
    target: _Conditional,
    start: Array,
    root: Array,
    step_sizes: Array,
    num_steps: int,
    state_order: StateOrder | None,
) -> tuple[Array, Array]:
    """Make one step of HMC in every cluster; return the new vectors and the acceptance rates [M].

    Each cluster has its own test, unless they share their emissions.
    """

    def pooled(values: Array) -> Array:
        return values if target.layout.tie is None else values.sum(0, keepdims=True)

    momentum_key, uniform_key = jax.random.split(rng_key)
    groups = len(pooled(step_sizes))
    first = jax.random.normal(momentum_key, (groups, root.shape[2]), start.dtype)
    for_size, for_acceptance = jax.random.uniform(uniform_key, (2, groups), start.dtype)
    end, last, initial_logdensity = hamiltonian.leapfrog(
        lambda own: hamiltonian.Point(own, *target.value_and_gradient(own)),
        lambda point: pooled(nx.matmul(point.gradient[:, None], root)[:, 0]),
        lambda momentum: nx.matmul(root, momentum[..., None])[..., 0],
        hamiltonian.Point(start, jnp.zeros(len(start), start.dtype), jnp.zeros_like(start)),
        first,
        _jittered(step_sizes[:groups], for_size, num_steps)[:, None],
        num_steps,
        evaluates_start=True,
    )
    change = end.logdensity - initial_logdensity
    if target.needs_float64:
        change = _precise_change(target, jnp.stack([start, end.position]))
    kinetic_change = hamiltonian.kinetic_energy(last) - hamiltonian.kinetic_energy(first)
    log_ratio = drop = hamiltonian.energy_drop(pooled(change), kinetic_change)
    if state_order is not None:
        before, after = (
            state_order.by_cluster(target.layout.model, target.at(x)[1])
            for x in (start, end.position)
        )
        log_ratio += pooled(after - before)
    rates = jnp.broadcast_to(jnp.exp(jnp.minimum(drop, 0)), step_sizes.shape)
    is_accepted = jnp.log1p(-for_acceptance) <= log_ratio
    moved = jnp.where(is_accepted[:, None], end.position, start)
    model, are_tied = target.layout.model, target.layout.tie is not None
    return own_prior.tested_by_row(rng_key, model, target.params_at, start, moved, are_tied), rates


def _jump_along_ridges(
    rng_key: PRNGKeyArray, target: _Conditional, own: Array, information: Array
) -> Array:
    """Make the jumps of `ridges`. The precisions of `target` must not be used afterwards."""
    if target.layout.held or (listed := ridges.ridges_of(target.layout.model)) is None:
        return own
    layout, count = target.layout.coefficients, target.layout.num_coefficients
    target = target._replace(precision=0 * target.precision)
    kinds = jnp.asarray(layout.kind)[:, target.process]

    def log_prior(own: Array) -> Array:
        return jax.vmap(layout.log_prior)(own[:, :count], kinds)

    def log_density(own: Array) -> Array:
        return target.value(own) + log_prior(own)

    def precise_change(before: Array, after: Array) -> Array:
        return (
            _precise_change(target, jnp.stack([before, after]))
            + log_prior(after)
            - log_prior(before)
        )

    change = precise_change if target.needs_float64 else None
    moved = ridges.jump(rng_key, listed, target.process, own, information, log_density, change)
    return own_prior.tested_by_row(rng_key, target.layout.model, target.params_at, own, moved)


def update(
    rng_key: PRNGKeyArray,
    state: MixtureState,
    model: BaseModel,
    data: Data,
    num_warmup: int,
    num_steps: int,
    state_order: StateOrder | None = None,
) -> tuple[MixtureState, Array]:
    """Update every process's parameters and path; also return the acceptance rates [M, C]."""
    layout, params, labels = process_layout_of(model), state.position, state.labels
    precision_key, process_key = jax.random.split(rng_key)
    vectors, everyone = layout.vectors(params), individuals_of(state, data)
    count = layout.num_coefficients
    tuner = warmup.Tuner(
        num_warmup, _ACCEPTANCE_RATE, 1, largest_step_size=_largest_step(num_steps)
    )
    precisions = layout.coefficients.draw_precision(precision_key, vectors[:, :, :count])
    precisions = jnp.pad(precisions, ((0, 0), (0, 0), (0, layout.size - count)))
    precisions = jnp.where(layout.is_padding[None], 0, precisions)
    sizes = counts.labels(model, everyone).astype(vectors.dtype)

    def update_one(carry: tuple, row: tuple) -> tuple[tuple, tuple[ProcessTuning, Array]]:
        vectors, coefficients, paths = carry
        process, (move_key, path_key, jump_key), precision, tuning = row
        cavity = conditional.take_out(paths, coefficients, process)
        given = likelihood.given_for(model, params, data, process, paths, cavity, labels)
        columns = likelihood.columns_of(model, given)
        target = _Conditional(
            layout, params, vectors, process, precision, given, columns, labels, data
        )
        own = vectors[:, process]
        num_sweeps = tuning.steps.num_steps[0]
        is_tuned = num_sweeps >= num_warmup
        tuning = loops.either(
            is_tuned,
            lambda: tuning,
            lambda: select(is_tuned, tuning, _with_new_curvatures(tuning, target, own, sizes)),
        )
        root, step_sizes = _inverse_mass_root(target, tuning, sizes), tuning.steps.step_size
        new, rates = _trajectory(move_key, target, own, root, step_sizes, num_steps, state_order)
        new = _jump_along_ridges(jump_key, target, new, sizes[:, None, None] * tuning.information)
        own = jnp.where(is_settling(num_sweeps, num_warmup), own, new)
        steps = jax.vmap(tuner.update)(tuning.steps, own[:, :0], rates)

        tables = fences.materialise(target.at(own)[0][0])
        found = likelihood.forward(model, tables, target.allowed, given, labels)
        path_key = devices.own_key(path_key, data.axis_name)
        path = likelihood.draw_path(path_key, found, data, paths.states[process])
        put = functools.partial(lax.dynamic_update_index_in_dim, index=process, axis=1)
        paths = conditional.put_back(paths, cavity, process, path, found.logits, labels)
        carry = put(vectors, own), put(coefficients, tables.coefficients), paths
        return carry, (tuning._replace(steps=steps), rates)

    processes, coefficients = len(model.num_states), layout.all_expanded(vectors)
    rows = jnp.arange(processes), jax.random.split(process_key, (processes, 3))
    (vectors, _, paths), (tuning, rates) = lax.scan(
        update_one,
        (vectors, coefficients, likelihood.paths_of(model, coefficients, everyone)),
        (*rows, precisions.swapaxes(0, 1), state.tuning._replace(switch_probability=None)),
    )
    tuning = tuning._replace(switch_probability=state.tuning.switch_probability)
    position, states = layout.with_vectors(params, vectors), likelihood.states_of(paths, data)
    return state._replace(position=position, states=states, tuning=tuning), rates.T
