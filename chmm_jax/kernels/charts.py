"""Hamiltonian trajectories within modes, and jumps between them, for any log-density of a vector.

A chart is a mode's normal approximation, seen as coordinates in which that mode is nearly round. A
trajectory runs in the chart of the mode that the chain is in. A jump keeps the chain's coordinates
and changes the chart, which takes it to the matching place in another mode.

The chart is drawn at random, with probabilities that depend on the position, and every Metropolis
test includes the probability of drawing it again for the way back (after Pompe, Holmes and
Łatuszyński 2020). Both moves are therefore exact however poor the charts are, and the chain spends
time in each mode in proportion to its mass.

blackjax's HMC is not used because compiling is a large part of a default fit. Here the target appears
only once in each move's program, it returns the parameters along with the log-density, and a move draws
all its random numbers at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfinv
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.kernels.tuning import select
from chmm_jax.numerics import arrays as nx

LENGTH = 3.0
"""The mean length of a trajectory, in standard deviations of its chart."""

_MOST_STEPS = 128
_DIVERGENT_ENERGY = 1000.0


class Chart(NamedTuple):
    """A mode's centre [d], a square root [d, d] of its covariance, and what follows from them.

    The moves take charts stacked as [mode, copy]. The copies of a mode are its images under some
    symmetries of the target, and a jump leads from a copy of one mode to the same copy of another.
    """

    centre: Any
    root: Any
    inverse_root: Any
    log_determinant: Any
    step_size: Any


class Point(NamedTuple):
    """A position [d], and what the target says of it.

    A point whose log-density is −inf has not been evaluated. The next trajectory does that and no
    more, so a chain can start without a gradient.
    """

    position: Array
    logdensity: Array
    gradient: Array
    params: Any
    log_weight: Array


class Target(NamedTuple):
    """The density ∝ exp(log-density + log-weight). Trajectories follow the first term alone.

    Attributes:
        evaluate: from a position to its log-density and its parameters, which may be any pytree.
        log_weight: from those parameters to a number.
    """

    evaluate: Callable[[Array], tuple[Array, Any]]
    log_weight: Callable[[Any], Array] = lambda params: jnp.zeros(())

    def at(self, position: Array, log_weight: Array) -> Point:
        """Evaluate all but the log-weight."""
        (value, params), gradient = jax.value_and_grad(self.evaluate, has_aux=True)(position)
        return Point(position, value, gradient, params, log_weight)


class TrajectoryInfo(NamedTuple):
    """The statistics of one trajectory, as blackjax names them."""

    acceptance_rate: Array
    is_divergent: Array
    num_integration_steps: Array
    energy: Array


class Proposal(NamedTuple):
    """Where a trajectory ended, the mode of its chart, and its way [d] in that chart's coordinates."""

    end: Point
    mode: Array
    way: Array


def mean_acceptance(at_full_step: float) -> float:
    """Return the acceptance rate of `trajectory`, whose shorter steps are refused less often."""
    return 1 - 0.72 * (1 - at_full_step)  # The mean square of its factor on the step size.


def log_affinities(charts: Chart, position: Array) -> Array:
    """Return the log-probability of drawing each chart at `position`, counted over [mode, copy]."""
    if charts.step_size.size == 1:
        return jnp.zeros(1, position.dtype)
    offsets = position[None, None] - charts.centre
    squares = ((charts.inverse_root * offsets[:, :, None]).sum(3) ** 2).sum(2)
    # The squared distances scatter by about √d. Dividing by that softens the choice between charts, so
    # that a chain can also walk from one mode to a near one.
    return jax.nn.log_softmax(
        (-squares / 2 - charts.log_determinant).ravel() / len(position) ** 0.5
    )


def _drawn(uniform: Array, affinities: Array) -> Array:
    return jnp.sum(jnp.cumsum(jnp.exp(affinities))[:-1] <= uniform)


def one_of(charts: Chart, number: Array) -> Chart:
    """Take a chart by its number in `log_affinities`."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[number], charts)


def _weighed(target: Target, point: Point) -> Point:
    return point._replace(log_weight=target.log_weight(point.params))


def _tested(uniform: Array, log_ratio: Array, new: Point, old: Point) -> Point:
    """Make the Metropolis test. `log_ratio` lacks the log-weights."""
    is_accepted = jnp.log1p(-uniform) <= log_ratio + (new.log_weight - old.log_weight)
    return select(is_accepted & jnp.isfinite(new.gradient).all(), new, old)


def trajectory(
    rng_key: PRNGKeyArray,
    point: Point,
    target: Target,
    charts: Chart,
    step_scale: Any,
    length: Any,
    tilts: Array | None = None,
) -> tuple[Point, TrajectoryInfo, Proposal | None]:
    """Make one step of HMC in a nearby chart, with its step size times `step_scale`.

    The length is random, so that no direction comes full circle. Some steps are much shorter than
    the chart's, so that the chain also moves where the posterior is narrow.

    `tilts` [mode, d] are guesses at the slope of the log-weight in each chart's coordinates, which the
    trajectory then follows too. The step is exact whatever they are. With them, it also returns its proposal.
    """
    dtype, size = point.position.dtype, len(point.position)
    uniforms = jax.random.uniform(rng_key, (size + 4,), dtype)
    choice, longer, finer, test = uniforms[size:]
    # Adding eps keeps erfinv's argument above −1, and makes its possible values symmetric about zero.
    momentum = 2**0.5 * erfinv(2 * uniforms[:size] - 1 + jnp.finfo(dtype).eps)
    affinities, is_new = log_affinities(charts, point.position), point.logdensity == -jnp.inf
    chart = one_of(charts, own := _drawn(choice, affinities))
    longest = step_scale * chart.step_size
    count = jnp.clip(jnp.ceil(length * (0.4 + 1.2 * longer) / longest), 1, _MOST_STEPS)
    count = jnp.where(is_new, 1, count).astype(jnp.int32)
    step_size = jnp.where(is_new, 0, longest * (1 - 0.7 * finer**3))
    mode = own // charts.step_size.shape[1]

    def kick(momentum: Array, point: Point, time: Array) -> Array:
        force = nx.matmul(point.gradient, chart.root)
        return momentum + time * (force if tilts is None else force + tilts[mode])

    def leapfrog(number: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        momentum = kick(carry[1], carry[0], jnp.where(number == 0, step_size / 2, step_size))
        position = carry[0].position + step_size * nx.matmul(chart.root, momentum)
        return target.at(position, point.log_weight), momentum

    end, last = lax.fori_loop(0, count, leapfrog, (point, momentum))
    kinetic = (kick(last, end, step_size / 2) ** 2).sum() / 2
    gain = (end.logdensity - point.logdensity) - (kinetic - (momentum**2).sum() / 2)
    gain = jnp.where(jnp.isnan(gain), -jnp.inf, gain)
    log_ratio = gain + log_affinities(charts, end.position)[own] - affinities[own]
    end, proposal = _weighed(target, end), None
    if tilts is not None:
        proposal = Proposal(end, mode, nx.matmul(chart.inverse_root, end.position - point.position))
        # The step size is tuned by the error in all that was followed.
        gain = jnp.where(gain > -jnp.inf, gain + (tilts[mode] * proposal.way).sum(), gain)
    energy = (momentum**2).sum() / 2 - jnp.where(is_new, end.logdensity, point.logdensity)
    info = TrajectoryInfo(jnp.exp(jnp.minimum(gain, 0)), gain < -_DIVERGENT_ENERGY, count, energy)
    return _tested(test, log_ratio, end, point), info, proposal


def jump(rng_key: PRNGKeyArray, point: Point, target: Target, charts: Chart) -> Point:
    """Propose the matching place in another mode."""
    choice, onward, test = jax.random.uniform(rng_key, (3,), point.position.dtype)
    (modes, copies), affinities = charts.step_size.shape, log_affinities(charts, point.position)
    own = _drawn(choice, affinities)
    other = (own + copies * (1 + (onward * (modes - 1)).astype(own.dtype))) % (modes * copies)
    here, there = one_of(charts, own), one_of(charts, other)
    standardised = nx.matmul(here.inverse_root, point.position - here.centre)
    new = target.at(there.centre + nx.matmul(there.root, standardised), point.log_weight)
    log_ratio = (
        (new.logdensity - point.logdensity)
        + (log_affinities(charts, new.position)[other] - affinities[own])
        + (there.log_determinant - here.log_determinant)
    )
    return _tested(test, log_ratio, _weighed(target, new), point)
