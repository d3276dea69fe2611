"""The sampler that `fit` calls hmc: chains that are tuned together, and that jump between modes.

The warm-up is cut into windows. After each, the chains' positions and gradients are pooled into a new
normal approximation of every mode. Gradients show how narrow a direction is long before the draws have
crossed it, so a window can be short. All of that is NumPy between two chunks, and compiles nothing.

The trajectories may follow a surrogate: the likelihood without its check for underflow, and in continuous
time that of rounded gaps and covariates. Each Metropolis test then adds the difference from the exact
likelihood, so the draws are from the exact posterior all the same. The warm-up also learns the gradient
of that correction; see `surrogate`.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.chains import approximations, surrogate
from chmm_jax.chains.collapsed import LARGEST_DENSE_METRIC, CollapsedSampler, statistics_of
from chmm_jax.chains.sampler import FitData, Starts
from chmm_jax.chains.surrogate import Floats, Proposals
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.kernels import hamiltonian
from chmm_jax.kernels.hamiltonian import NormalApproximation, Point, TrajectoryInfo
from chmm_jax.kernels.tuning import select
from chmm_jax.likelihood import collapsed
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model import space, symmetry
from chmm_jax.model.params import AnyParams
from chmm_jax.model.symmetry import StateOrder
from chmm_jax.numerics import arrays as nx

_HISTORY = 128
"""How many of its latest warm-up iterations a chain remembers."""

_WINDOW_ENDS = np.array([0.1, 0.25, 0.5, 0.85, 1.0])
_DRAWS_OF_A_PILOT = 300
_CHEAP_GRADIENT = 2.5e-4


class PooledTuning(NamedTuple):
    """What all chains know of the modes.

    Attributes:
        approximations: [mode, copy].
        prior_draws: how many draws an approximation is worth against a window's estimate.
        correction_gradients: with a surrogate, a guess at the gradient of its correction.
        has_dropped_surrogate: with a surrogate, 1 once the warm-up has given it up.
    """

    approximations: NormalApproximation
    state_order: StateOrder
    prior_draws: float
    correction_gradients: Float[Floats, "mode d"] | None = None
    has_dropped_surrogate: Floats | None = None


class History(NamedTuple):
    """Some iterations, and with a surrogate their proposals too.

    Positions and gradients are standardised by the nearest approximation, and so the same in any copy.
    """

    position: Float[Floats, "*iteration d"]
    gradient: Float[Floats, "*iteration d"]
    logdensity: Float[Floats, "*iteration"]
    mode: Float[Floats, "*iteration"]
    proposals: Proposals | None = None


class Chain(NamedTuple):
    """The state of one chain. Iteration i of the warm-up is row i modulo `_HISTORY` of `history`."""

    point: Point
    offset: Array | None
    tuning: PooledTuning
    iteration: Array
    averaging: DualAveragingState
    history: History


class _Move(NamedTuple):
    point: Point
    info: TrajectoryInfo
    proposal: Proposals | None

    @classmethod
    def none_yet(cls, chain: Chain) -> "_Move":
        zero = jnp.zeros_like(chain.point.logdensity)
        info = TrajectoryInfo(zero, zero > 0, zero.astype(jnp.int32), zero)
        return cls(chain.point, info, jax.tree.map(lambda rows: rows[0], chain.history.proposals))


def history_of(chains: Sequence[Chain], first: int, stop: int) -> History:
    """Join the iterations from `first` to before `stop`, as far as they are remembered."""
    rows = np.arange(max(first, stop - _HISTORY), stop) % _HISTORY
    histories = (chain.history for chain in chains)
    return jax.tree.map(lambda *leaves: np.concatenate([x[rows] for x in leaves]), *histories)


def _not_evaluated(chain: Chain) -> Chain:
    return chain._replace(point=chain.point._replace(logdensity=chain.point.logdensity - np.inf))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PooledHmc(CollapsedSampler):
    """`num_warmup` and `is_pilot` are traced, so that pilot runs and the fit share one compilation.

    A pilot run explores the same log-density as the search, so it does not correct a surrogate.
    """

    num_warmup: int = 0
    is_pilot: bool = False

    name = "hmc"
    statistics = (*CollapsedSampler.statistics, "mode")
    jumps = True
    patience = 3000

    def seconds_per_effective_draw(self, data: FitData) -> float:
        if (size := space.num_free(self.model)) > LARGEST_DENSE_METRIC:
            return math.inf
        return 20 * size**0.25 * data.gradient_seconds(self.model)

    def default_warmup(self, data: FitData) -> int:
        return 150

    def first_draws(self, data: FitData) -> int:
        """Where draws cost less than compiling does, a chain makes more than convergence needs."""
        are_cheap = data.gradient_seconds(self.model) < _CHEAP_GRADIENT
        return 2000 if are_cheap else super().first_draws(data)

    @property
    def has_surrogate(self) -> bool:
        return self.model.continuous_time or self.model.may_underflow

    def has_dropped_surrogate(self, chains: list[Chain]) -> bool:
        return bool(chains[0].tuning.has_dropped_surrogate)

    def initial_tuning(self, starts: Starts) -> list[PooledTuning]:
        model, normals = self.model, approximations.known_or_vague(starts)
        # With several modes all states are held in order, or a mode would count once for each
        # numbering. With one, only those whose prior depends on it are.
        order = StateOrder.at(model, starts.peaks, symmetry.exchangeable_processes(model))
        if len(normals) == 1:
            order = order.only_of(symmetry.ordered_processes(model))
        size = space.num_free(model)
        prior_draws = max(_DRAWS_OF_A_PILOT * starts.had_pilot, size / 4, 5)
        stack = approximations.stacked(normals, model, self.movable)
        of_surrogate = (
            (np.zeros((len(stack.mean), size)), np.zeros(())) if self.has_surrogate else ()
        )
        return [PooledTuning(stack, order, prior_draws, *of_surrogate)] * len(starts.modes)

    def init(
        self, rng_key: PRNGKeyArray, coordinates: Array, tuning: PooledTuning, data: Layout
    ) -> Chain:
        zero, rows = jnp.zeros_like(coordinates[0]), jnp.zeros((_HISTORY, len(coordinates)))
        blocks = self.model.blocks.items()
        params = self.model.params_of({name: jnp.zeros(block.shape) for name, block in blocks})
        proposals = Proposals(rows[:, 0], rows, rows[:, 0]) if self.has_surrogate else None
        return Chain(
            Point(coordinates, zero - jnp.inf, jnp.zeros_like(coordinates), params, zero),
            zero if data.is_large else None,
            tuning,
            jnp.zeros((), jnp.int32),
            DualAveragingState(zero, zero, jnp.ones((), jnp.int32), zero, zero),
            History(rows, rows, rows[:, 0], rows[:, 0], proposals),
        )

    def step(
        self, rng_key: PRNGKeyArray, state: Chain, data: Layout
    ) -> tuple[Chain, AnyParams, Sequence[Array]]:
        _, offset, tuning, iteration, averaging, history = state
        stack = tuning.approximations
        of_order = functools.partial(tuning.state_order.log_weight, self.model)

        def log_weight(params: AnyParams) -> Array:
            weight = of_order(params)
            if not data.is_approximate:
                return weight
            correction = functools.partial(collapsed.correction, self.model, params, data)
            return lax.cond(self.is_pilot, lambda: weight, lambda: weight + correction())

        def correction_at(point: Point) -> Array:
            return point.log_weight - of_order(point.params)

        posterior = hamiltonian.Target(
            functools.partial(target.evaluate, self.model, data, offset), log_weight
        )
        # Until the mass matrix has been refitted, trajectories are short and the step size adapts fast.
        is_early = iteration < _WINDOW_ENDS[1] * self.num_warmup
        is_warming = iteration < self.num_warmup
        length = hamiltonian.LENGTH / jnp.where(is_early, 1.5, 1)
        scale = jnp.exp(averaging.log_x)
        guess = tuning.correction_gradients

        def move(number: Array, last: _Move) -> _Move:
            key, before = jax.random.fold_in(rng_key, number), last.point
            point, info, proposal = hamiltonian.trajectory(
                key, before, posterior, stack, scale, length, guess, is_jump=number == 0
            )
            if proposal is None:
                return _Move(point, info, None)
            change = correction_at(proposal.end) - correction_at(before)
            return _Move(point, info, surrogate.record(proposal, change, info.acceptance_rate))

        # With several modes, a jump comes before the trajectory.
        first = jnp.where(stack.num_modes > 1, 0, 1)
        point, info, proposals = lax.fori_loop(first, 2, move, _Move.none_yet(state))
        nearest = hamiltonian.log_responsibilities(stack, point.position).argmax()
        normal, mode = stack.take(nearest), stack.mode_of(nearest)
        logdensity = point.logdensity + (0 if offset is None else offset)

        shortfall = hamiltonian.mean_acceptance(self.acceptance_rate) - info.acceptance_rate
        learnt = dual_averaging(gamma=jnp.where(is_early, 0.1, 0.4))[1](averaging, shortfall)
        averaging = select(is_warming & (iteration > 0), learnt, averaging)
        gradient = nx.matmul(point.gradient, normal.root)
        latest = History(normal.standardise(point.position), gradient, logdensity, mode, proposals)
        logdensity += correction_at(point) if self.has_surrogate else 0
        row = jnp.where(is_warming, iteration % _HISTORY, _HISTORY)
        history = jax.tree.map(
            lambda x, y: x.at[row].set(y.astype(x.dtype), mode="drop"), history, latest
        )

        value, offset = target.followed(point.logdensity, offset)
        point = point._replace(logdensity=value)
        statistics = (*statistics_of(info, logdensity, scale * normal.step_size), mode)
        return (
            Chain(point, offset, tuning, iteration + 1, averaging, history),
            point.params,
            statistics,
        )

    @property
    def window_ends(self) -> list[int]:
        return sorted(set((_WINDOW_ENDS * self.num_warmup).round().astype(int).tolist()) - {0})

    def adapt(self, chains: list[Chain], iteration: int) -> list[Chain]:
        """End a window. The last one tunes the step size alone."""
        tuning = chains[0].tuning
        first = max(end for end in (0, *self.window_ends) if end < iteration)
        # At first the chains are still on their way to the bulk of the posterior.
        history = history_of(chains, first or iteration // 3, iteration)
        scale = np.exp(np.median([chain.averaging.log_x_avg for chain in chains]))
        normals = []
        for mode in range(tuning.approximations.num_modes):
            normal = approximations.first_copy(tuning.approximations, mode)
            if iteration < self.num_warmup:
                own = (history.mode == mode) & np.isfinite(history.logdensity)
                draws, gradients = (
                    np.asarray(x[own]) for x in (history.position, history.gradient)
                )
                normal = approximations.refitted(normal, draws, gradients, tuning.prior_draws)
            normals.append(normal._replace(step_size=scale * normal.step_size))
        zero = np.zeros_like(tuning.prior_draws)
        proposals, guess = (
            history_of(chains, first, iteration).proposals,
            tuning.correction_gradients,
        )
        if proposals is not None and guess is not None:
            may_give_up = _WINDOW_ENDS[2] * self.num_warmup - 1 < iteration < self.num_warmup
            if may_give_up and surrogate.falls_short(guess, proposals):
                tuning = tuning._replace(
                    correction_gradients=0 * guess, has_dropped_surrogate=np.ones_like(zero)
                )
                chains = [_not_evaluated(chain) for chain in chains]
            else:
                guess = surrogate.learnt(guess, proposals, tuning.approximations, normals)
                tuning = tuning._replace(correction_gradients=guess)
        stack = approximations.stacked(normals, self.model, self.movable)
        tuning = tuning._replace(approximations=stack)
        averaging = DualAveragingState(zero, zero, np.ones((), np.int32), zero, zero)
        return [chain._replace(tuning=tuning, averaging=averaging) for chain in chains]
