"""Warm-up one step at a time: a step size by dual averaging and a covariance by Welford's method.

The covariance is estimated afresh in windows of doubling length, so that early draws are forgotten.
After the last window only the step size moves, and after the warm-up nothing does. All of it lives
in the sampler's state, so a chain can be stopped anywhere and go on the same.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import WelfordAlgorithmState, welford_algorithm
from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging
from jax import Array

Tree = TypeVar("Tree")

_WINDOW_EDGES = np.array([0.05, 0.1, 0.2, 0.4, 0.8])


class Tuning(NamedTuple):
    """What a kernel has learnt.

    Attributes:
        num_steps: the steps taken so far, up to the length of the warm-up.
        step_size: the step size, or the scale of a random walk.
        covariance: [d, d], or [d] if diagonal.
        averaging: the state of dual averaging.
        moments: the running moments of the current window.
    """

    num_steps: Array
    step_size: Array
    covariance: Array
    averaging: DualAveragingState
    moments: WelfordAlgorithmState


def select(condition: Array | bool, new: Tree, old: Tree) -> Tree:
    """Choose between two pytrees, keeping the types of the old one."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)


def _averaging_from(step_size: Array) -> DualAveragingState:
    log = jnp.log(step_size)
    return DualAveragingState(log, log, jnp.ones((), jnp.int32), jnp.zeros_like(log), log)


def start(step_size: Array | float, covariance: Array) -> Tuning:
    """Return the tuning before any step."""
    step_size = jnp.asarray(step_size, covariance.dtype)
    count = jnp.zeros((), jnp.int32)
    moments = WelfordAlgorithmState(
        jnp.zeros(len(covariance), covariance.dtype), jnp.zeros_like(covariance), count
    )
    return Tuning(count, step_size, covariance, _averaging_from(step_size), moments)


@dataclasses.dataclass(frozen=True)
class Tuner:
    """The rule of a warm-up.

    Attributes:
        num_warmup: its length in steps.
        target: the acceptance rate to aim at.
        prior_draws: how many draws the previous covariance is worth against a window's estimate.
        base_step_size: the step size that suits a correct covariance. If given, the ratio of the
            learnt step size to this one passes into the covariance at the end of each window.
        largest_step_size: where the kernel caps its step. The tuned one would grow without end if
            steps of that size were accepted often enough, so each window starts again from there.
    """

    num_warmup: int
    target: float
    prior_draws: float
    base_step_size: float | None = None
    largest_step_size: float = np.inf

    @jax.numpy_dtype_promotion("standard")  # blackjax divides floats by its integer counters.
    def update(self, tuning: Tuning, position: Array, acceptance_rate: Array) -> Tuning:
        """Learn from one step that ended at the flat `position`."""
        _, average, settle = dual_averaging(gamma=0.1)
        _, accumulate, estimate = welford_algorithm(tuning.covariance.ndim == 1)
        count = tuning.num_steps + 1
        averaging = average(tuning.averaging, self.target - acceptance_rate)
        moments = accumulate(tuning.moments, position)
        step_size = jnp.where(count < self.num_warmup, jnp.exp(averaging.log_x), settle(averaging))
        new = Tuning(count, step_size, tuning.covariance, averaging, moments)

        edges = (_WINDOW_EDGES * self.num_warmup).astype(np.int32)
        restart: Array | float = jnp.minimum(settle(averaging), self.largest_step_size)
        previous = tuning.covariance
        if self.base_step_size is not None:
            restart, previous = self.base_step_size, previous * (restart / self.base_step_size) ** 2
        window, size, _ = estimate(moments)
        share = size / (size + self.prior_draws)
        learnt = start(restart, share * window + (1 - share) * previous)._replace(num_steps=count)
        new = select((count == edges[1:]).any() & (size > 1), learnt, select(True, new, tuning))
        new = new._replace(moments=select(count == edges[0], learnt.moments, new.moments))
        return select(count <= self.num_warmup, new, tuning)
