"""The paper's baseline, its equation 2: one hidden Markov chain over the joint state, with Dirichlet rows."""

import math
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from chmm_jax.errors import InputError
from chmm_jax.latent import joint
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.model.dynamics.base import Baseline, Dynamics, check_entries
from chmm_jax.model.params import AnyParams, Fields, JointParams, StateOrders, reordered
from chmm_jax.model.priors import Priors
from chmm_jax.model.simplex import dirichlet_block
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arithmetic import LOGS
from chmm_jax.numerics.arrays import AnyArray


class Unstructured(Dynamics):
    """Its blocks are `initial` and `transition`. The joint state is its one latent process."""

    is_factorised = has_coefficients = rules_out_paths = False

    def __init__(self, num_states: tuple[int, ...], num_clusters: int, priors: Priors) -> None:
        if (size := math.prod(num_states)) > joint.MAX_JOINT_STATES:
            raise InputError(
                f"num_states {num_states} gives {size:,} joint states, and a "
                f"JointModel handles at most {joint.MAX_JOINT_STATES:,}. Use a Model."
            )
        check_entries(num_states, num_clusters, size**2)
        self.num_states, self.num_clusters, self.latent_states = num_states, num_clusters, (size,)
        allowed, axes = np.ones((size, size), bool), ("from_joint_state", "to_joint_state")
        self.initial = dirichlet_block(
            "initial", ("joint_state",), allowed[0], priors.initial, num_clusters
        )
        self.rows = dirichlet_block("transition", axes, allowed, priors.transition, num_clusters)
        self.blocks = (self.initial, self.rows)
        self.is_absorbing = np.zeros((len(num_states), max(num_states)), bool)

    def transition(self, params: AnyParams) -> AdditiveTransition:
        assert isinstance(params, JointParams)
        return AdditiveTransition(nx.log(params.transition)[:, None], None)

    def latent_evidence(self, logs: Array) -> Array:
        return joint.outer(LOGS, jnp.moveaxis(logs, 0, 2), self.num_states).swapaxes(0, 1)[:, None]

    def process_paths(self, latent_paths: Array) -> Array:
        return jnp.moveaxis(joint.decode(latent_paths[:, 0], self.num_states), 0, 1)

    def update(self, rng_key: PRNGKeyArray, params: AnyParams, moves: Array) -> JointParams:
        assert isinstance(params, JointParams)
        return params._replace(transition=self.rows.draw(rng_key, moves[:, 0].swapaxes(1, 2)))

    def _joint_order(self, process: int, order: Int[AnyArray, "... K"]) -> Int[AnyArray, "... S"]:
        """Return the order of the joint states that goes with one process's order."""
        own = joint.enumerate_states(self.num_states)[process]
        stride = joint.strides(self.num_states)[process]
        in_state_0 = np.arange(len(own)) - own * stride
        return in_state_0[(None,) * (order.ndim - 1)] + order[..., own] * stride

    def permute_states(self, fields: Fields, process: int, order: StateOrders) -> Fields:
        order = self._joint_order(process, order)
        return fields | {
            "initial": reordered(fields["initial"], (), order, 2),
            "transition": reordered(fields["transition"], (), order, 2, 3),
        }

    def allows_order(self, process: int, order: Sequence[int]) -> bool:
        if len(order) < self.num_states[process]:
            return True  # Only a whole order can be judged.
        codes = self._joint_order(process, np.array(order))
        start, onward = self.initial.prior_pattern[0], self.rows.prior_pattern[0]
        return (start[codes] == start).all() and (onward[np.ix_(codes, codes)] == onward).all()

    def first_probabilities(self, fields: Fields, process: int) -> AnyArray:
        return fields["initial"][..., : self.num_states[process], None][..., :0]

    def baselines(self, own: Mapping[str, np.ndarray]) -> list[Baseline]:
        everyone = tuple(range(len(self.num_states)))
        states = joint.enumerate_states(self.num_states).T
        return [Baseline(everyone, states, own["initial"], own["transition"], self.rows.allowed[0])]
