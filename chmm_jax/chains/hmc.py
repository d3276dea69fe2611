"""The sampler that `fit` calls hmc: chains that are tuned together, and that jump between modes.

The warm-up is cut into windows. After each, the chains' positions and gradients are pooled into a
new chart for every mode. Gradients show how narrow a direction is long before the draws have crossed
it, so a window can be short. All of that is NumPy between two chunks, and compiles nothing.

In continuous time the trajectories may follow the likelihood of rounded gaps and covariates. Each
Metropolis test then adds the difference from the exact likelihood, so the draws are from the exact posterior
all the same. The warm-up also learns the slope of that difference; see `tilts`.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.chains import chart_fitting, tilts
from chmm_jax.chains.base import Problem
from chmm_jax.chains.collapsed import (
    LARGEST_DENSE_METRIC,
    CollapsedMethod,
    CollapsedSampler,
    acceptance_rate,
)
from chmm_jax.chains.methods import Modes
from chmm_jax.chains.tilts import Leaps
from chmm_jax.kernels import charts as in_charts
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.kernels import costs
from chmm_jax.kernels.charts import Chart, Point
from chmm_jax.kernels.tuning import select
from chmm_jax.likelihood import collapsed
from chmm_jax.model import space, symmetry
from chmm_jax.model.fields import Fields
from chmm_jax.model.landmarks import Landmarks
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx

_TRAIL = 128
"""How many of its latest warm-up iterations a chain remembers."""

_WINDOW_ENDS = np.array([0.1, 0.25, 0.5, 0.85, 1.0])
_WORTH_OF_A_PILOT = 300
_CHEAP_GRADIENT = 2.5e-4


class Guide(NamedTuple):
    """What a chain knows of the modes.

    Attributes:
        charts: [mode, copy].
        landmarks: the order that the states must keep.
        worth: how many draws a chart is worth against a window's estimate.
        tilts: [mode, d], in continuous time.
        is_misled: in continuous time, 1 once the warm-up has given up a rough likelihood.
    """

    charts: Chart
    landmarks: Landmarks
    worth: Any
    tilts: Any = None
    is_misled: Any = None


class Trail(NamedTuple):
    """Some iterations: their positions and gradients [iteration, d], log-densities and modes.

    Positions and gradients are in the coordinates of the nearest chart, and so the same in any copy. The
    leaps are kept in continuous time.
    """

    position: Any
    gradient: Any
    logdensity: Any
    mode: Any
    leaps: Leaps | None = None


class Chain(NamedTuple):
    """The state of one chain. Iteration i of the warm-up is row i modulo `_TRAIL` of `trail`."""

    point: Point
    offset: Any
    guide: Guide
    iteration: Any
    averaging: DualAveragingState
    trail: Trail


def trail_of(chains: Sequence[Chain], first: int, stop: int) -> Trail:
    """Join the iterations from `first` to before `stop`, as far as they are remembered."""
    rows = np.arange(max(first, stop - _TRAIL), stop) % _TRAIL
    return jax.tree.map(lambda *x: np.concatenate([y[rows] for y in x]), *(c.trail for c in chains))


def _not_evaluated(chain: Chain) -> Chain:
    nowhere: Any = np.full_like(chain.point.logdensity, -np.inf)
    return chain._replace(point=chain.point._replace(logdensity=nowhere))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PooledHmc(CollapsedMethod):
    """`num_warmup` and `is_pilot` are traced, so that pilot runs and the fit share one compilation.

    A pilot run only explores the landscape of the search, so it goes without the correction of rounded gaps.
    """

    model: BaseModel
    num_warmup: Any
    target_acceptance_rate: float = dataclasses.field(metadata={"static": True})
    movable: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    is_pilot: Any = False

    statistics = ("diverging", "acceptance_rate", "n_steps", "energy", "lp", "step_size", "mode")

    def guides(self, modes: Modes) -> list:
        worth = _WORTH_OF_A_PILOT if modes.had_pilot else 0
        guide = self.guide(chart_fitting.charts_or_vague(modes), modes.peaks, worth)
        return [guide] * int(modes.num_chains.sum())

    def guide(self, charts: Sequence[Chart], fields: Fields, worth: float) -> Guide:
        """Return the guide to modes whose peaks have the parameters in `fields`."""
        landmarks = Landmarks.at(self.model, fields, symmetry.exchangeable_processes(self.model))
        if len(charts) == 1:
            # With several modes all states are held in order, or a mode would count once for each
            # numbering. With one, only those whose prior depends on it are. Zeros hold nothing.
            ordered = symmetry.ordered_processes(self.model)
            landmarks = Landmarks({c: x * (c in ordered) for c, x in landmarks.states.items()})
        size = len(charts[0].centre)
        guide = Guide(self._stacked(charts), landmarks, max(worth, size / 4, 5))
        if not self.model.continuous_time:
            return guide
        return guide._replace(tilts=np.zeros((len(charts), size)), is_misled=0.0)

    def _stacked(self, charts: Sequence[Chart]) -> Chart:
        orders = chart_fitting.cluster_orders(self.model, self.movable, len(charts))
        return chart_fitting.stacked(charts, self.model, orders)

    def blank_guide(self) -> Guide:
        size = space.num_free(self.model)
        fields = {
            name: np.full((1, *block.shape), 0.5) for name, block in self.model.blocks.items()
        }
        return self.guide([Chart(np.zeros(size), np.eye(size), np.eye(size), 0, 1)], fields, 0)

    def init(self, rng_key: PRNGKeyArray, coordinates: Array, guide: Guide, data: Any) -> Chain:
        zero, rows = jnp.zeros_like(coordinates[0]), jnp.zeros((_TRAIL, len(coordinates)))
        blocks = self.model.blocks.items()
        params = self.model.params_type(**{name: jnp.zeros(block.shape) for name, block in blocks})
        leaps = Leaps(rows[:, 0], rows, rows[:, 0]) if self.model.continuous_time else None
        return Chain(
            Point(coordinates, zero - jnp.inf, jnp.zeros_like(coordinates), params, zero),
            zero if data[0].is_large else None,
            guide,
            jnp.zeros((), jnp.int32),
            DualAveragingState(zero, zero, jnp.ones((), jnp.int32), zero, zero),
            Trail(rows, rows, rows[:, 0], rows[:, 0], leaps),
        )

    def step(
        self, rng_key: PRNGKeyArray, state: Chain, data: Any
    ) -> tuple[Chain, Any, Sequence[Array]]:
        point, offset, guide, iteration, averaging, trail = state
        charts, of_order = guide.charts, functools.partial(guide.landmarks.log_weight, self.model)

        def log_weight(params: Any) -> Array:
            weight = of_order(params)
            if not self.model.continuous_time:
                return weight
            correction = functools.partial(collapsed.correction, self.model, params, data)
            return lax.cond(self.is_pilot, lambda: weight, lambda: weight + correction())

        def correction_at(point: Point) -> Array:
            return point.log_weight - of_order(point.params)

        posterior = in_charts.Target(target.with_params(self.model, data, offset), log_weight)
        # Until the charts have been refitted, trajectories are short and the step size adapts fast.
        is_early = iteration < _WINDOW_ENDS[1] * self.num_warmup
        length, firmness = (
            in_charts.LENGTH / jnp.where(is_early, 1.5, 1),
            jnp.where(is_early, 0.1, 0.4),
        )
        is_warming, scale = iteration < self.num_warmup, jnp.exp(averaging.log_x)
        point, info, proposal = in_charts.trajectory(
            rng_key, state.point, posterior, charts, scale, length, guide.tilts
        )
        if len(charts.centre) > 1:
            point = in_charts.jump(jax.random.fold_in(rng_key, 2**31), point, posterior, charts)
        nearest = in_charts.log_affinities(charts, point.position).argmax()
        chart, mode = in_charts.one_of(charts, nearest), nearest // charts.step_size.shape[1]
        whole = point.logdensity + (0 if offset is None else offset)

        shortfall = in_charts.mean_acceptance(self.target_acceptance_rate) - info.acceptance_rate
        learnt = dual_averaging(gamma=firmness)[1](averaging, shortfall)
        averaging = select(is_warming & (iteration > 0), learnt, averaging)
        row = jnp.where(is_warming, iteration % _TRAIL, _TRAIL)
        standardised = nx.matmul(chart.inverse_root, point.position - chart.centre)
        slope = nx.matmul(point.gradient, chart.root)
        latest = Trail(standardised, slope, whole, mode)
        if proposal is not None:
            change = correction_at(proposal.end) - correction_at(state.point)
            latest = latest._replace(leaps=tilts.leap(proposal, change, info.acceptance_rate))
        trail = jax.tree.map(
            lambda x, y: x.at[row].set(y.astype(x.dtype), mode="drop"), trail, latest
        )

        value, offset = target.followed(point.logdensity, offset)
        state = Chain(
            point._replace(logdensity=value), offset, guide, iteration + 1, averaging, trail
        )
        trajectory = (
            info.is_divergent,
            info.acceptance_rate,
            info.num_integration_steps,
            info.energy,
        )
        if self.model.continuous_time:
            whole += correction_at(point)
        statistics = (*trajectory, whole, scale * chart.step_size, mode)
        return state, point.params, statistics

    @property
    def meetings(self) -> list[int]:
        return sorted(set((_WINDOW_ENDS * self.num_warmup).round().astype(int).tolist()) - {0})

    def meet(self, chains: list[Chain], iteration: int) -> list[Chain]:
        """End a window. The last one tunes the step size alone."""
        guide, first = chains[0].guide, max(m for m in (0, *self.meetings) if m < iteration)
        # At first the chains are still on their way to the bulk of the posterior.
        trail = trail_of(chains, first or iteration // 3, iteration)
        scale = np.exp(np.median([chain.averaging.log_x_avg for chain in chains]))
        charts = []
        for mode in range(len(guide.charts.centre)):
            chart = chart_fitting.first_copy(guide.charts, mode)
            if iteration < self.num_warmup:
                own = (trail.mode == mode) & np.isfinite(trail.logdensity)
                chart = chart_fitting.refitted(
                    chart, trail.position[own], trail.gradient[own], guide.worth
                )
            charts.append(chart._replace(step_size=scale * chart.step_size))
        if (leaps := trail_of(chains, first, iteration).leaps) is not None:
            may_give_up = _WINDOW_ENDS[2] * self.num_warmup - 1 < iteration < self.num_warmup
            if may_give_up and tilts.fall_short(guide.tilts, leaps):
                guide = guide._replace(tilts=0 * guide.tilts, is_misled=np.ones_like(guide.worth))
                chains = [_not_evaluated(chain) for chain in chains]
            else:
                guide = guide._replace(tilts=tilts.learnt(guide.tilts, leaps, guide.charts, charts))
        guide, zero = guide._replace(charts=self._stacked(charts)), np.zeros_like(guide.worth)
        averaging = DualAveragingState(zero, zero, np.ones((), np.int32), zero, zero)
        return [chain._replace(guide=guide, averaging=averaging) for chain in chains]

    def needs_exact_data(self, chains: list[Chain]) -> bool:
        return bool(chains[0].guide.is_misled)


class HmcSampler(CollapsedSampler):
    patience = 3000

    def seconds_per_effective_draw(self, problem: Problem) -> float:
        if (size := space.num_free(problem.model)) > LARGEST_DENSE_METRIC:
            return math.inf
        return 20 * size**0.25 * costs.gradient_seconds(problem.model, problem.merged)

    def default_warmup(self, problem: Problem) -> int:
        return 150

    def _are_draws_cheap(self, problem: Problem) -> bool:
        return costs.gradient_seconds(problem.model, problem.merged) < _CHEAP_GRADIENT

    def first_draws(self, problem: Problem) -> int:
        """Where draws cost less than compiling does, a chain makes more than convergence needs."""
        return 2000 if self._are_draws_cheap(problem) else super().first_draws(problem)

    def draws_for_steady_sds(self, problem: Problem) -> int:
        """One stay in a heavy tail can inflate an SD by half. Mending that is worth a few seconds."""
        return 6000 if self._are_draws_cheap(problem) else 0

    def method(self, problem: Problem, num_warmup: int) -> PooledHmc:
        movable = symmetry.movable_clusters(problem.model, problem.data.labels)
        return PooledHmc(
            problem.model, num_warmup, acceptance_rate(problem), tuple(movable.tolist())
        )
