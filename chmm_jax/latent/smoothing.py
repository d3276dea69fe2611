"""The states and the moves of a `CoupledHMM` given all its data, by the forward and backward passes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from chmm_jax.latent import joint, joint_pass, markov
from chmm_jax.latent.hmm import CoupledHMM
from chmm_jax.latent.joint_pass import Pass, Row
from chmm_jax.latent.stack import map_over_stack, stack_of
from chmm_jax.numerics import fences
from chmm_jax.numerics.loops import RunningSum


class Smoothed(NamedTuple):
    """What `cj.smooth` finds. Data of probability zero give zeros, and a log-likelihood of −inf.

    Attributes:
        probabilities: [N, T, C, K], each process's state given all the data; zero after a series has ended.
        move_counts: [N, C, from, to], the expected number of each process's moves, stays included.
        joint_move_counts: [N, S, C, to], the same from each joint state, in which the first process varies
            slowest. For a transition without inputs, these are the sufficient statistics of EM.
        log_likelihood: [N], exact.
    """

    probabilities: Float[Array, "N T C K"]
    move_counts: Float[Array, "N C K K"]
    joint_move_counts: Float[Array, "N S C K"]
    log_likelihood: Float[Array, " N"]


def smooth(hmm: CoupledHMM) -> Smoothed:
    """Return the states' probabilities given all the data, and the expected counts of moves.

    They are exact and differentiable, for up to 4,096 joint states.

    Example:
        >>> import jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> smoothed = cj.smooth(hmm)
        >>> print(f"{smoothed.probabilities[0, 1, 0, 1]:.2f}")  # state 1 at the middle step
        0.47
        >>> print(f"{smoothed.move_counts[0, 0, 0, 1]:.2f}")  # It left state 0 exactly once.
        1.00
    """
    joint.check_enumerable(hmm, "smooth")
    return _smooth(hmm)


@jax.jit
def _smooth(hmm: CoupledHMM) -> Smoothed:
    stack = stack_of(hmm)
    *_, processes, width = hmm.log_evidence.shape
    size = joint_pass.tile_size(stack, processes * width)
    of_tile = functools.partial(joint_pass.from_forward, _of_pass)
    found = map_over_stack(of_tile, None, stack, jnp.zeros_like(stack.log_scale), size)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)


def _of_pass(_: None, found: Pass) -> Smoothed:
    """Smooth a stack of one. The results have their individuals last."""
    stack, width = found.stack, found.stack.log_evidence.shape[2]
    smoothed, ratio = found.smoothed()
    states = found.moves.arithmetic.to_probabilities(smoothed[:, :, 0])
    states = jnp.where(stack.at_risk[:, None], states, 0)
    is_in = jnp.asarray(joint.indicators(stack.num_states, width), states.dtype)
    counts = _joint_move_counts(found, ratio, is_in)
    return Smoothed(
        probabilities=joint.marginals(states, stack.num_states, width),
        move_counts=jnp.einsum("cis,cjsn->cijn", is_in, counts, precision="highest"),
        joint_move_counts=jnp.moveaxis(counts, 2, 0),
        log_likelihood=found.log_likelihood[0],
    )


def _joint_move_counts(
    found: Pass, ratio: Float[Array, "T S 1 N"], is_in: Float[Array, "C K S"]
) -> Float[Array, "C K S N"]:
    """Add up the probabilities of the moves from each joint state to each process's next state.

    The smoother's step is taken once for each such next state, so no array holds all pairs of joint states.
    """
    moves, arithmetic = found.moves, found.moves.arithmetic
    targets = arithmetic.from_probabilities(is_in.reshape(-1, is_in.shape[2], 1, 1))

    def add(counts: RunningSum, step: tuple[Array, Array, Row, Array]) -> tuple[RunningSum, None]:
        filtered, ratio, row, goes_on = step
        onward = jax.vmap(lambda target: moves.expect(arithmetic.times(ratio, target), row))(
            targets
        )
        made = arithmetic.to_probabilities(arithmetic.times(filtered[None], onward))[:, :, 0]
        return counts.plus(jnp.where(goes_on[None, None], made, 0)), None

    zeros = jnp.zeros((*targets.shape[:2], ratio.shape[3]), ratio.dtype)
    steps = found.filtered, ratio, moves.rows, markov.continues(found.stack.at_risk)
    counts = fences.scan(add, RunningSum.of_nothing(zeros, len(ratio)), steps)[0]
    return counts.value.reshape(*is_in.shape, -1)
