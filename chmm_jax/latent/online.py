"""The exact filter on the joint state, one visit at a time.

It works in logarithms throughout: a state that the visits so far all but rule out may be the only one that
explains the next.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Shaped

from chmm_jax.errors import InputError, concrete
from chmm_jax.latent import joint, joint_pass
from chmm_jax.latent.hmm import CoupledHMM, Transition, check_visit
from chmm_jax.latent.stack import Stack, map_over_stack, stack_of
from chmm_jax.numerics.arithmetic import LOGS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Belief:
    """Each individual's state at the latest visit, given the visits so far. It is a pytree.

    Once the data have probability zero, the probabilities are zero and every increment is −inf.

    Attributes:
        probabilities: [N, C, K], those of each process's states.
        log_increment: [N], what the latest call added to the log-likelihood. For `update` that is the
            log-probability of its visit given the earlier ones, and for `belief` that of all its visits.
        log_joint: [N, S], the joint state's log-probabilities. The first process varies slowest.
        lengths: [N], the number of visits so far.
        num_states: the number of states of each process.
    """

    probabilities: Float[Array, "N C K"]
    log_increment: Float[Array, " N"]
    log_joint: Float[Array, "N S"]
    lengths: Int[Array, " N"]
    num_states: tuple[int, ...] = dataclasses.field(metadata={"static": True})


def belief(hmm: CoupledHMM) -> Belief:
    """Return the belief at the last step of each series, from which `update` goes on.

    For a series of length zero it is `log_initial`, and the first `update` then makes no move.

    Example:
        >>> import jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> print(f"{jnp.exp(cj.ffbs.belief(hmm).log_increment[0]):.4f}")
        0.0425
    """
    joint.check_enumerable(hmm, "ffbs")
    return _belief(hmm, None)


def update(
    belief: Belief,
    transition: Transition,
    log_evidence: Float[Array, "N C K"],
    inputs: PyTree[Shaped[Array, "N ..."] | None] = None,
) -> Belief:
    """Move every individual one step on, and condition on the visit there.

    Args:
        belief: from `cj.ffbs.belief`, or from the update before.
        transition: as in a `CoupledHMM`. It may differ from call to call.
        log_evidence: [N, C, K], the log-probability of the new visit's data; zero where there are none.
        inputs: arrays [N, ...] that drive this move. In a `CoupledHMM` they are the row of the visit before.

    Example:
        >>> import jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> visit = jnp.log(jnp.array([[[0.6, 0.1]]]))
        >>> belief = cj.ffbs.update(cj.ffbs.belief(hmm), transition, visit)
        >>> print(f"{belief.probabilities[0, 0, 1]:.2f} {jnp.exp(belief.log_increment[0]):.2f}")
        0.40 0.20
    """
    if not isinstance(belief, Belief):
        raise InputError(
            f"belief is a {type(belief).__name__}. Pass what cj.ffbs.belief(hmm) or the last update returned."
        )
    # The belief takes the place of `log_initial`, which only gives the HMM its shape and type.
    visit = CoupledHMM(
        belief.probabilities, transition, log_evidence, inputs, None, belief.num_states
    )
    lengths = concrete(belief.lengths)
    check_visit(visit, np.zeros(len(belief.lengths), bool) if lengths is None else lengths > 0)
    return _update(belief, visit)


@jax.jit
def _update(belief: Belief, visit: CoupledHMM) -> Belief:
    """Filter a series of the visit before, whose evidence is already in the belief, and the new one."""
    makes_move = belief.lengths > 0
    first = jnp.where(makes_move[:, None, None], 0, visit.log_evidence)
    series = visit._replace(
        log_evidence=jnp.stack([first, visit.log_evidence], axis=1),
        inputs=jax.tree.map(lambda x: jnp.stack([x, x], axis=1), visit.inputs),
        lengths=1 + makes_move,
    )
    return dataclasses.replace(_belief(series, belief.log_joint), lengths=belief.lengths + 1)


@jax.jit
def _belief(hmm: CoupledHMM, log_first: Float[Array, "N S"] | None) -> Belief:
    def of_tile(_: None, stack: Stack, initial: Array | None) -> tuple[Array, Array]:
        found = joint_pass.forward(LOGS, stack, jnp.zeros_like(stack.log_scale), initial)
        last = jnp.maximum(stack.lengths - 1, 0)[None, None]
        return jnp.take_along_axis(found.filtered[:, :, 0], last, 0)[0], found.log_likelihood[0]

    stack = stack_of(hmm)
    initial = None if log_first is None else log_first.T[:, None].astype(stack.log_scale.dtype)
    size = joint_pass.tile_size(stack)
    log_joint, log_likelihood = map_over_stack(of_tile, None, stack, initial, size)
    marginals = joint.marginals(jnp.exp(log_joint), stack.num_states, hmm.log_evidence.shape[3])
    return Belief(
        probabilities=jnp.moveaxis(marginals, -1, 0),
        log_increment=log_likelihood,
        log_joint=log_joint.T,
        lengths=stack.lengths,
        num_states=stack.num_states,
    )
