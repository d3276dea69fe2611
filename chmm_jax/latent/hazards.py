"""The hazards that end follow-up, given the hidden states.

A cause's log-hazard is intercept + Σ_c coupling[c, s_c] + Σ_q x_q · effect[q]. In continuous time that is
the logarithm of a rate. On a grid it is the log-odds of that ending before the next step, against being
followed on.

An "outcome" says what became of an individual between one step and the next: 0 if it was followed on,
the number of the cause from 1 if it ended, and −1 if no ending could have been seen.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from chmm_jax.latent import joint
from chmm_jax.numerics import arrays as nx


class Hazards(NamedTuple):
    """The coefficients of each candidate's J causes."""

    intercept: Float[Array, "M J"]
    coupling: Float[Array, "M C K J"]
    effect: Float[Array, "M Q J"] | None

    def on_joint_states(
        self, num_states: tuple[int, ...], inputs: Float[Array, "Q N"] | None
    ) -> Float[Array, "J S M #N"]:
        """Return the log-hazards in every joint state."""
        is_in = joint.indicators(num_states, self.coupling.shape[2])
        terms = jnp.einsum("mckj,cks->jsm", self.coupling, is_in, precision="highest")
        logs = (self.intercept.T[:, None] + terms)[..., None]
        if self.effect is None or inputs is None:
            return logs
        return logs + jnp.einsum("mqj,qn->jmn", self.effect, inputs, precision="highest")[:, None]

    def along(
        self,
        paths: Int[Array, "C T N"],
        choice: Int[Array, " N"],
        inputs: Float[Array, "T Q N"] | None,
    ) -> Float[Array, "J T N"]:
        """Return the log-hazards along paths, each in its own candidate."""
        causes, processes = self.intercept.shape[1], nx.positions(len(paths), 3)
        cause = nx.positions(causes, 2)
        logs = nx.total(nx.lookup(self.coupling, choice, processes, paths[:, None], cause))
        logs += nx.lookup(self.intercept, choice, cause)
        if self.effect is None or inputs is None:
            return logs
        effects = jnp.einsum("mqj,tqn->mjtn", self.effect, inputs, precision="highest")
        return logs + nx.pick(effects, choice)


def log_chances(log_hazards: Float[Array, "J ..."]) -> Float[Array, "1+J ..."]:
    """On a grid, return the log-probabilities of being followed on, and then of each cause."""
    return nx.log_softmax(jnp.pad(log_hazards, [(1, 0)] + [(0, 0)] * (log_hazards.ndim - 1)))


def of_outcomes(logs: Float[Array, "1+J ..."], outcomes: Int[Array, "..."]) -> Float[Array, "..."]:
    """Take each outcome's entry, and zero for an outcome of −1. They are aligned on their last axes."""
    outcomes = jnp.asarray(outcomes, jnp.int32)[(None,) * (logs.ndim - 1 - outcomes.ndim)]
    return jnp.where(outcomes < 0, 0, nx.pick(logs, jnp.maximum(outcomes, 0)))
