"""The stages of HMC for chains that are tuned together, and that jump between modes.

In an iteration each chain makes a trajectory, and all have one length. The warm-up is cut into windows.
After each, the chains' positions and gradients are pooled into a new normal approximation of every mode.
Gradients show how narrow a direction is long before the draws have crossed it, so a window can be short.

The trajectories may follow a surrogate: the likelihood without its check for underflow, and in continuous
time that of rounded gaps and covariates. Each Metropolis test then adds the difference from the exact
likelihood, so the draws are from the exact posterior all the same.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from chmm_jax.kernels import approximations, hamiltonian, surrogate_gradient
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.kernels.hamiltonian import NormalApproximation, Point, TrajectoryInfo
from chmm_jax.kernels.surrogate_gradient import Proposals
from chmm_jax.kernels.tuning import select
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model import space, symmetry
from chmm_jax.model.params import Fields
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.symmetry import StateOrder
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arrays import AnyArray

HISTORY = 96
"""How many of its latest warm-up iterations a chain remembers."""

_WINDOW_ENDS = np.array([0.1, 0.25, 0.5, 0.85, 1.0])
_EARLY_SHARE, _DRAWS_OF_OLD_SDS = 0.25, 20
_GOLDEN_RATIO = np.uint32(2**32 * (5**0.5 - 1) / 2)


class Tuning(NamedTuple):
    """What all chains know of the modes. It changes only at the end of a window.

    Attributes:
        approximations: [mode, copy].
        cluster_orders: the numbering of the clusters in each copy.
        prior_draws: how many draws an approximation is worth against a window's estimate.
        correction_gradients: with a surrogate, a guess at the gradient of its correction.
        other_sds: the widths along random effects that are too many for the approximations; or None.
    """

    approximations: NormalApproximation
    cluster_orders: Int[AnyArray, "copy M"]
    state_order: StateOrder
    prior_draws: Float[AnyArray, ""]
    correction_gradients: Float[AnyArray, "mode d"] | None
    other_sds: Float[AnyArray, " other"] | None = None


class History(NamedTuple):
    """Some iterations, and with a surrogate their proposals too.

    Positions and gradients are standardised by the nearest approximation, and so the same in any copy.
    """

    position: Float[Array, "*iteration d"]
    gradient: Float[Array, "*iteration d"]
    logdensity: Float[Array, "*iteration"]
    mode: Int[Array, "*iteration"]
    proposals: Proposals | None


class Chain(NamedTuple):
    """One chain, or a stack of them.

    Attributes:
        offset: for a large data set, what the point's log-density is counted from.
        averaging: of the logarithm of a factor on the step size.
        history: iteration i of the warm-up is its row i modulo `HISTORY`.
        other_squares: beside `Tuning.other_sds`, the sum of the squared gradients in this window.
    """

    point: Point
    offset: Array | None
    averaging: DualAveragingState
    history: History
    other_squares: Float[Array, " other"] | None = None


class EnsembleHMCInfo(NamedTuple):
    """Each chain's trajectory, as blackjax names its statistics, and the mode where it ended."""

    acceptance_rate: Array
    is_divergent: Array
    num_integration_steps: Array
    energy: Array
    logdensity: Array
    step_size: Array
    mode: Array


class _Move(NamedTuple):
    point: Point
    info: TrajectoryInfo
    proposal: Proposals | None

    @classmethod
    def none_yet(cls, chain: Chain) -> "_Move":
        zero = jnp.zeros_like(chain.point.logdensity)
        info = TrajectoryInfo(zero, zero > 0, zero.astype(jnp.int32), zero)
        return cls(chain.point, info, jax.tree.map(lambda rows: rows[0], chain.history.proposals))


def usual_warmup(model: BaseModel) -> int:
    """The search leaves random effects out, so with those the chains start further from their goal."""
    return 300 if model.random_effects else 150


def window_ends(num_warmup: int) -> list[int]:
    """List the iterations that end the windows. The last window tunes the step size alone."""
    return sorted(set((_WINDOW_ENDS * num_warmup).round().astype(int).tolist()) - {0})


def first_tuning(
    model: BaseModel,
    normals: Sequence[NormalApproximation],
    peaks: Fields,
    movable: Sequence[int],
    has_surrogate: bool,
    known_draws: int = 0,
    room: int = 1,
) -> Tuning:
    """Return the tuning of some modes. `refit` must then fill in their copies.

    Args:
        model, normals: each mode's approximation. From NumPy arrays the result is NumPy's too.
        peaks: the parameters at each mode's peak, with their states in order. If there are none, the states
            are held in no order.
        movable: the clusters that may change places.
        has_surrogate: whether the data may hold a surrogate likelihood.
        known_draws: how many draws the approximations were fitted to.
        room: for how many modes there is room at least, so that one program serves any number.
    """
    orders = approximations.cluster_orders(model, movable, len(normals))
    xp, dtype = nx.namespace(*jax.tree.leaves(normals)), jnp.result_type(float)
    size, room = target.num_dense(model), max(room, len(normals))

    def stacked(*leaves: AnyArray) -> AnyArray:
        first = xp.asarray(xp.stack(leaves), dtype)[:, None]
        spare = [(0, room - len(leaves)), (0, len(orders) - 1)]
        return xp.pad(first, spare + [(0, 0)] * (first.ndim - 2))

    # With several modes all states are held in order, or a mode would count once for each
    # numbering. With one, only those whose prior depends on it are.
    order = StateOrder.at(model, peaks, symmetry.exchangeable_processes(model) if peaks else ())
    if len(normals) == 1:
        order = order.only_of(symmetry.ordered_processes(model))
    prior_draws = np.asarray(max(known_draws, size / 4, 5), dtype)
    gradients = np.zeros((room, size), dtype) if has_surrogate else None
    others = np.ones(space.num_free(model) - size, dtype) if size < space.num_free(model) else None
    return Tuning(jax.tree.map(stacked, *normals), orders, order, prior_draws, gradients, others)


def _no_averaging(like: Array) -> DualAveragingState:
    zero = jnp.zeros_like(like)
    return DualAveragingState(zero, zero, jnp.ones_like(like, jnp.int32), zero, zero)


def first_chain(model: BaseModel, data: Layout, tuning: Tuning, coordinates: Array) -> Chain:
    """Return a chain whose point has not been evaluated. Its first trajectory only does that."""
    zero, rows = jnp.zeros_like(coordinates[0]), jnp.zeros((HISTORY, target.num_dense(model)))
    modes = jnp.zeros(HISTORY, jnp.int32)
    params = model.params_of({name: jnp.zeros(block.shape) for name, block in model.blocks.items()})
    proposals = None if tuning.correction_gradients is None else Proposals(modes, rows, rows[:, 0])
    return Chain(
        Point(coordinates, zero - jnp.inf, jnp.zeros_like(coordinates), params, zero),
        zero if data.is_large else None,
        _no_averaging(zero),
        History(rows, rows, rows[:, 0] - jnp.inf, modes, proposals),
        jax.tree.map(jnp.zeros_like, tuning.other_sds),
    )


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """The rules of an iteration. All but the model may be traced.

    Attributes:
        is_corrected: if not, the chains sample the surrogate's posterior, as the search's pilot runs do.
    """

    model: BaseModel
    num_warmup: int
    target_acceptance_rate: float
    is_corrected: bool = True

    def posterior(self, data: Layout, tuning: Tuning, offset: Array | None) -> hamiltonian.Target:
        def log_weight(point: Point) -> Array:
            weight = tuning.state_order.log_weight(self.model, point.params)
            if not data.is_approximate:
                return weight
            correction = functools.partial(target.correction, self.model, data, offset, point)
            return lax.cond(self.is_corrected, lambda: weight + correction(), lambda: weight)

        return target.for_trajectories(self.model, data, offset)._replace(log_weight_fn=log_weight)

    def _is_early(self, iteration: Array) -> Array:
        """Until the mass matrix has been refitted, trajectories are short and the step size adapts fast."""
        return iteration < _EARLY_SHARE * jnp.asarray(self.num_warmup, float)

    def _length(self, iteration: Array) -> Array:
        """It depends only on the iteration, by a golden-ratio sequence, so all chains have the same."""
        share = (iteration.astype(jnp.uint32) * _GOLDEN_RATIO).astype(float) / 2.0**32
        mean = hamiltonian.LENGTH / jnp.where(self._is_early(iteration), 1.5, 1)
        return hamiltonian.jittered(mean, share)

    def _with_common_signs(
        self, point: Point, stack: NormalApproximation, iteration: Array
    ) -> Point:
        """In the warm-up, give each random effect the sign that it has in the mean, so that chains agree."""
        if self.model.random_effects is None:
            return point
        signs = self.model.random_effects.signs_toward(
            self.model.blocks, point.position, stack.mean[0, 0]
        )
        signs = jnp.where(iteration < self.num_warmup, signs, 1)
        return point._replace(position=signs * point.position, gradient=signs * point.gradient)

    def move(
        self, rng_key: PRNGKeyArray, chain: Chain, tuning: Tuning, data: Layout, iteration: Array
    ) -> tuple[Chain, EnsembleHMCInfo]:
        """Move one chain: by a jump if there are several modes, and then along a trajectory."""
        stack, guess = tuning.approximations, tuning.correction_gradients
        posterior, length = self.posterior(data, tuning, chain.offset), self._length(iteration)
        scale = jnp.exp(chain.averaging.log_x)

        def correction_at(point: Point) -> Array:
            return point.log_weight - tuning.state_order.log_weight(self.model, point.params)

        def jump_or_trajectory(number: Array, last: _Move) -> _Move:
            key, before = jax.random.fold_in(rng_key, number), last.point
            point, info, proposal = hamiltonian.trajectory(
                key, before, posterior, stack, scale, length, guess, number == 0, tuning.other_sds
            )
            if proposal is None:
                return _Move(point, info, None)
            change = correction_at(proposal.end) - correction_at(before)
            return _Move(
                point, info, surrogate_gradient.record(proposal, change, info.acceptance_rate)
            )

        first = 1 if len(stack.mean) == 1 else jnp.where(stack.num_modes > 1, 0, 1)
        point, info, proposal = lax.fori_loop(first, 2, jump_or_trajectory, _Move.none_yet(chain))
        point = self._with_common_signs(point, stack, iteration)
        nearest = hamiltonian.log_responsibilities(stack, point.position).argmax()
        normal, mode = stack.take(nearest), stack.mode_of(nearest).astype(jnp.int32)
        logdensity = point.logdensity + (0 if chain.offset is None else chain.offset)

        gradient = nx.matmul(point.gradient[: len(normal.mean)], normal.root)
        latest = History(normal.standardise(point.position), gradient, logdensity, mode, proposal)
        row = jnp.where(iteration < self.num_warmup, iteration % HISTORY, HISTORY)
        history = jax.tree.map(lambda x, y: x.at[row].set(y, mode="drop"), chain.history, latest)

        logdensity += 0 if guess is None else correction_at(point)
        squares = jax.tree.map(
            lambda x: x + point.gradient[len(normal.mean) :] ** 2, chain.other_squares
        )
        value, offset = target.followed(point.logdensity, chain.offset)
        chain = Chain(point._replace(logdensity=value), offset, chain.averaging, history, squares)
        return chain, EnsembleHMCInfo._make((*info, logdensity, scale * normal.step_size, mode))

    @jax.numpy_dtype_promotion("standard")  # blackjax divides floats by its integer counters.
    def tune_step_size(self, chain: Chain, acceptance_rate: Array, iteration: Array) -> Chain:
        """Learn from an iteration's acceptance rate, which is best the mean over all chains."""
        shortfall = hamiltonian.mean_acceptance(self.target_acceptance_rate) - acceptance_rate
        _, update, _ = dual_averaging(gamma=jnp.where(self._is_early(iteration), 0.1, 0.4))
        is_warming = (iteration > 0) & (iteration < self.num_warmup)
        learnt = select(is_warming, update(chain.averaging, shortfall), chain.averaging)
        return chain._replace(averaging=learnt)


class Refit(NamedTuple):
    """The chains and their tuning for the next window, and whether a surrogate failed them in the last."""

    chains: Chain
    tuning: Tuning
    surrogate_falls_short: Bool[Array, ""]


@jax.default_matmul_precision("highest")
def refit(
    model: BaseModel, chains: Chain, tuning: Tuning, first: Array, stop: Array, is_last: Array
) -> Refit:
    """End the window from iteration `first` to before `stop`, for a stack of chains. It may be empty."""
    history = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), chains.history)
    rows = jnp.tile(jnp.arange(HISTORY, dtype=jnp.int32), len(chains.history.mode))
    iterations = stop - 1 - (stop - 1 - rows) % HISTORY
    is_recent = iterations >= first
    # At first the chains are still on their way to the bulk of the posterior.
    is_settled = is_recent & ((first > 0) | (iterations >= stop // 3))
    is_used = is_settled & jnp.isfinite(history.logdensity) & ~is_last
    scale = jnp.exp(jnp.median(chains.averaging.log_x_avg))
    proposals = history.proposals

    def of_mode(mode: Array, tuning: Tuning) -> Tuning:
        stack, guess = tuning.approximations, tuning.correction_gradients
        old = jax.tree.map(lambda x: x[mode, 0], stack)
        own = is_used & (history.mode == mode)
        new = approximations.refitted(
            old, history.position, history.gradient, own, tuning.prior_draws
        )._replace(step_size=scale * old.step_size)
        copies = approximations.with_copies(new, model, jnp.asarray(tuning.cluster_orders))
        stack = jax.tree.map(lambda x, y: x.at[mode].set(y), stack, copies)
        if proposals is not None and guess is not None:
            own = is_recent & (proposals.mode == mode)
            learnt = surrogate_gradient.improved(guess[mode], proposals, own)
            guess = jnp.asarray(guess).at[mode].set(learnt @ old.inverse_root @ new.root)
        return tuning._replace(approximations=stack, correction_gradients=guess)

    falls_short = jnp.zeros((), bool)
    if proposals is not None:
        guess = jnp.asarray(tuning.correction_gradients)
        falls_short = surrogate_gradient.falls_short(guess, proposals, is_recent)
    count = 1 if len(tuning.approximations.mean) == 1 else tuning.approximations.num_modes
    tuning = lax.fori_loop(0, count, of_mode, tuning)
    if tuning.other_sds is not None and (squares := chains.other_squares) is not None:
        made = len(squares) * (stop - first).astype(squares.dtype)
        precisions = (squares.sum(0) + _DRAWS_OF_OLD_SDS / tuning.other_sds**2) / (
            made + _DRAWS_OF_OLD_SDS
        )
        tuning = tuning._replace(
            other_sds=jnp.where(is_last, tuning.other_sds, lax.rsqrt(precisions))
        )
        chains = chains._replace(other_squares=jnp.zeros_like(squares))
    chains = chains._replace(averaging=_no_averaging(chains.averaging.log_x))
    return Refit(chains, tuning, falls_short)
