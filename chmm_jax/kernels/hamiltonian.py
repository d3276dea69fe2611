"""Hamiltonian trajectories within modes, and jumps between them, for any log-density of a vector.

Each mode has a normal approximation, whose covariance is the inverse mass matrix of the trajectories
there. A jump standardises the position under one approximation and maps it back under another, which
takes the chain to the matching place in another mode.

The approximation is drawn at random, with probabilities that depend on the position, and every
Metropolis test includes the probability of drawing it again for the way back (after Pompe, Holmes and
Łatuszyński 2020). Both moves are therefore exact however poor the approximations are, and the chain
spends time in each mode in proportion to its mass.

Compiling is a large part of a default fit, and a program with blackjax's HMC holds the gradient twice:
in `init`, and in the integrator. For three binary processes in two clusters, that took 1.8 times as long
to trace and compile as `trajectory`, which holds it once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfinv
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from chmm_jax.kernels.tuning import select
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import loops

LENGTH = 3.0
"""The mean length of a trajectory, in standard deviations of its normal approximation."""

_MOST_STEPS = 128
_DIVERGENT_ENERGY = 1000.0
_HOPELESS = 10.0
"""A proposal that seems to lose this many nats seldom has its log-weight evaluated."""


class NormalApproximation(NamedTuple):
    """A mode's mean, a square root of its covariance, and the step size of HMC there.

    The moves take these stacked as [mode, copy]. The copies of a mode are its images under some
    symmetries of the target, and a jump leads from a copy of one mode to the same copy of another.
    A stack may have room for more modes, whose step size is zero.
    The arrays are NumPy's until they pass into a jitted function.
    """

    mean: Float[Array, "*stack d"]
    root: Float[Array, "*stack d d"]
    inverse_root: Float[Array, "*stack d d"]
    log_determinant: Float[Array, "*stack"]
    step_size: Float[Array, "*stack"]

    @property
    def covariance(self) -> Array:
        return self.root @ self.root.mT

    @property
    def num_modes(self) -> Array:
        return (self.step_size[:, 0] > 0).sum(dtype=np.int32)

    def take(self, number: Array) -> "NormalApproximation":
        """Take one from a stack, counting over [mode, copy]."""
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[number], self)

    def mode_of(self, number: Array) -> Array:
        """Return the mode of the approximation that `take` gives."""
        return number // self.step_size.shape[1]

    def standardise(self, position: Array) -> Array:
        """Return the coordinates of `position` in which this is a standard normal."""
        return nx.matmul(self.inverse_root, position[: len(self.mean)] - self.mean)


class Point(NamedTuple):
    """A position, and the values of a `Target` there.

    A point whose log-density is −inf has not been evaluated. The next trajectory only evaluates it, so
    a chain can start without a gradient.
    """

    position: Array
    logdensity: Array
    gradient: Array
    params: PyTree = None
    log_weight: PyTree = None


class Target(NamedTuple):
    """The density ∝ exp(log-density + log-weight). Trajectories follow the first term alone.

    Attributes:
        logdensity_fn: from a position to its log-density and its parameters, which may be any pytree.
        log_weight_fn: from a `refined` point to a number.
        precise_fn: from a position to its log-density, if the first is too rough for a Metropolis test.
    """

    logdensity_fn: Callable[[Array], tuple[Array, PyTree]]
    log_weight_fn: Callable[[Point], Array] = lambda point: jnp.zeros(())
    precise_fn: Callable[[Array], Array] | None = None

    def at(self, position: Array, log_weight: Array) -> Point:
        """Evaluate what a leapfrog step needs."""
        (value, params), gradient = jax.value_and_grad(self.logdensity_fn, has_aux=True)(position)
        return Point(position, value, gradient, params, log_weight)

    def refined(self, point: Point) -> Point:
        """Give a point a log-density that is precise enough for a Metropolis test."""
        return (
            point._replace(logdensity=self.precise_fn(point.position)) if self.precise_fn else point
        )


class TrajectoryInfo(NamedTuple):
    """The statistics of one trajectory, as blackjax names them."""

    acceptance_rate: Array
    is_divergent: Array
    num_integration_steps: Array
    energy: Array


class Proposal(NamedTuple):
    """Where a trajectory ended, the mode that it ran in, and its standardised displacement [d]."""

    end: Point
    mode: Array
    displacement: Array


class IntegratorState(NamedTuple):
    """A point and its momentum, and the log-density where their trajectory began."""

    point: Point
    momentum: Array
    initial_logdensity: Array


def leapfrog(
    evaluate: Callable[[Array], Point],
    force: Callable[[Point], Array],
    velocity: Callable[[Array], Array],
    start: Point,
    momentum: Array,
    step_size: Array,
    num_steps: Array | int,
    evaluates_start: bool = False,
) -> IntegratorState:
    """Integrate Hamilton's equations, with a momentum whose mass matrix is the identity.

    With `evaluates_start`, the log-density and gradient of `start` are placeholders. A first step of
    length zero then computes them, so that `evaluate` is still compiled only once.
    """

    def step(number: Array, state: IntegratorState) -> IntegratorState:
        time = jnp.where(number < 0, 0, step_size)
        momentum = state.momentum + jnp.where(number == 0, time / 2, time) * force(state.point)
        point = evaluate(state.point.position + time * velocity(momentum))
        initial = jnp.where(number < 0, point.logdensity, state.initial_logdensity)
        return IntegratorState(point, momentum, initial)

    first = IntegratorState(start, momentum, start.logdensity)
    last = lax.fori_loop(-1 if evaluates_start else 0, num_steps, step, first)
    return last._replace(momentum=last.momentum + step_size / 2 * force(last.point))


def kinetic_energy(momentum: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    """Return the kinetic energy under a unit mass matrix."""
    return (momentum**2).sum(-1) / 2


def jittered(length: Array | float, uniform: Array) -> Array:
    """Vary the length of the trajectories about its mean, so that no direction always comes full circle."""
    return length * (0.4 + 1.2 * uniform)


def mean_acceptance(at_full_step: float) -> float:
    """Return the acceptance rate of `trajectory`, whose shorter steps are refused less often."""
    return 1 - 0.72 * (1 - at_full_step)  # The mean square of its factor on the step size.


def log_responsibilities(approximations: NormalApproximation, position: Array) -> Array:
    """Return the log-probability of drawing each approximation at `position`, over [mode, copy]."""
    if approximations.step_size.size == 1:
        return jnp.zeros(1, position.dtype)

    position = position[: approximations.mean.shape[-1]]

    def put(mode: Array, logs: Array) -> Array:
        own = jax.tree.map(lambda leaf: leaf[mode], approximations)
        squares = ((own.inverse_root * (position[None] - own.mean)[:, None]).sum(2) ** 2).sum(1)
        return logs.at[mode].set(-squares / 2 - own.log_determinant)

    logs = jnp.full_like(approximations.step_size, -jnp.inf)
    logs = lax.fori_loop(0, 1 if len(logs) == 1 else approximations.num_modes, put, logs)
    # The squared distances scatter by about √d. Dividing by that softens the choice, so that a chain
    # can also walk from one mode to a near one.
    return jax.nn.log_softmax(logs.ravel() / len(position) ** 0.5)


class _Uniforms(NamedTuple):
    """The random numbers of a trajectory, by what they decide. One draw compiles faster than five."""

    momentum: Float[Array, " d"]
    approximation: Array
    step_size: Array
    acceptance: Array
    destination: Array


def _sample_approximation(uniform: Array, log_probabilities: Array) -> Array:
    return nx.categorical(uniform, jnp.exp(log_probabilities))


def _sample_destination(
    uniform: Array, origin: Array, approximations: NormalApproximation
) -> Array:
    """Return the same copy of another mode."""
    modes, copies = approximations.num_modes, approximations.step_size.shape[1]
    modes_on = 1 + (uniform * (modes - 1).astype(uniform.dtype)).astype(origin.dtype)
    return (origin + copies * modes_on) % (modes * copies)


def _sample_momentum(uniform: Array) -> Array:
    # Adding eps keeps erfinv's argument above −1, and makes its possible values symmetric about zero.
    return 2**0.5 * erfinv(2 * uniform - 1 + jnp.finfo(uniform.dtype).eps)


def _sample_steps(
    uniforms: _Uniforms, longest: Array, length: Array | float, stands_still: Array
) -> tuple[Array, Array]:
    """Return the step size and the number of steps. A point that `stands_still` gets one of length zero.

    Some steps are much shorter than `longest`, so that the chain also moves where the posterior is narrow.
    """
    step_size = longest * (1 - 0.7 * uniforms.step_size**3)
    count = jnp.clip(jnp.ceil(length / longest), 1, _MOST_STEPS)
    count = jnp.where(stands_still, 1, count).astype(jnp.int32)
    return jnp.where(stands_still, 0, step_size), count


def energy_drop(logdensity_change: Array, kinetic_change: Array) -> Array:
    """Return the fall in energy along a trajectory, or −inf if the integrator failed."""
    drop = logdensity_change - kinetic_change
    return jnp.where(jnp.isnan(drop), -jnp.inf, drop)


def _sample_proposal(
    uniform: Array, log_ratio: Array, guess: Array | None, target: Target, new: Point, old: Point
) -> tuple[Point, Point]:
    """Make the Metropolis test. Return the next point, and the proposal with its log-weight.

    `log_ratio` lacks the log-weights. With a `guess` at the whole ratio, the acceptance is delayed (Christen
    and Fox 2005): a first test takes what the guess has beyond ±`_HOPELESS`, and a second takes the rest.
    If the first fails, the log-weight is not needed, and is NaN. The way back must have the opposite guess.
    """
    threshold, weigh = jnp.log1p(-uniform), lambda: target.log_weight_fn(new)
    if guess is None:
        new = new._replace(log_weight=weigh())
    else:
        first = guess - jnp.clip(guess, -_HOPELESS, _HOPELESS)
        threshold, log_ratio = threshold - jnp.minimum(first, 0), log_ratio - first
        unknown = jnp.full_like(threshold, jnp.nan)
        new = new._replace(log_weight=loops.either(~(threshold <= 0), lambda: unknown, weigh))
    is_accepted = threshold <= jnp.minimum(log_ratio + (new.log_weight - old.log_weight), 0)
    return select(is_accepted & jnp.isfinite(new.gradient).all(), new, old), new


def trajectory(
    rng_key: PRNGKeyArray,
    point: Point,
    target: Target,
    approximations: NormalApproximation,
    step_scale: Array | float,
    length: Array | float,
    weight_gradients: Float[Array | np.ndarray, "mode d"] | None = None,
    is_jump: Array | bool = False,
    other_sds: Float[Array | np.ndarray, " other"] | None = None,
) -> tuple[Point, TrajectoryInfo, Proposal | None]:
    """Make one step of HMC under a nearby approximation, with its step size times `step_scale`.

    `weight_gradients` are guesses at the gradient of the log-weight in each mode's standardised
    coordinates, which the trajectory then follows too. The step is exact whatever they are. With them,
    the log-weight is taken to be costly, and the step also returns its proposal.

    With `is_jump`, it proposes the matching place in another mode in place of a trajectory's end. That is a
    trajectory of length zero from there, so that both moves share one compiled gradient.

    `other_sds` are the widths along any last coordinates that the approximations leave out.
    """
    size, is_new = len(point.position), point.logdensity == -jnp.inf
    drawn = jax.random.uniform(rng_key, (size + 4,), point.position.dtype)
    uniforms = _Uniforms(drawn[:size], *drawn[size:])

    forth = log_responsibilities(approximations, point.position)
    origin = _sample_approximation(uniforms.approximation, forth)
    is_jump &= ~is_new
    chosen = jnp.where(
        is_jump, _sample_destination(uniforms.destination, origin, approximations), origin
    )
    normal, mode, left = (
        approximations.take(chosen),
        approximations.mode_of(chosen),
        approximations.take(origin),
    )
    dense = len(normal.mean)

    def joined(first: Array, whole: Array) -> Array:
        return first if other_sds is None else jnp.concatenate([first, other_sds * whole[dense:]])

    landing = normal.mean + nx.matmul(normal.root, left.standardise(point.position))
    landing = landing if other_sds is None else jnp.concatenate([landing, point.position[dense:]])
    start = point._replace(position=jnp.where(is_jump, landing, point.position))
    momentum = _sample_momentum(uniforms.momentum)
    step_size, num_steps = _sample_steps(
        uniforms, step_scale * normal.step_size, length, is_new | is_jump
    )

    def force(point: Point) -> Array:
        gradient = nx.matmul(point.gradient[:dense], normal.root)
        gradient = gradient if weight_gradients is None else gradient + weight_gradients[mode]
        return joined(gradient, point.gradient)

    end, last_momentum, _ = leapfrog(
        lambda position: target.at(position, point.log_weight),
        force,
        lambda momentum: joined(nx.matmul(normal.root, momentum[:dense]), momentum),
        start,
        momentum,
        step_size,
        num_steps,
    )
    end = target.refined(end)
    drop = energy_drop(
        end.logdensity - point.logdensity, kinetic_energy(last_momentum) - kinetic_energy(momentum)
    )
    log_ratio = drop + log_responsibilities(approximations, end.position)[chosen] - forth[origin]
    log_ratio += normal.log_determinant - left.log_determinant

    guess = displacement = None
    if weight_gradients is not None:
        displacement = nx.matmul(normal.inverse_root, (end.position - point.position)[:dense])
        # The step size is tuned by the integrator's error, so the energy includes all that it followed.
        followed = (weight_gradients[mode] * displacement).sum()
        drop = jnp.where(drop > -jnp.inf, drop + followed, drop)
        guess = jnp.where(is_new, 0, log_ratio + jnp.where(is_jump, 0, followed))
    info = TrajectoryInfo(
        acceptance_rate=jnp.exp(jnp.minimum(drop, 0)),
        is_divergent=drop < -_DIVERGENT_ENERGY,
        num_integration_steps=num_steps,
        energy=kinetic_energy(momentum) - jnp.where(is_new, end.logdensity, point.logdensity),
    )
    point, end = _sample_proposal(uniforms.acceptance, log_ratio, guess, target, end, point)
    return point, info, None if displacement is None else Proposal(end, mode, displacement)
