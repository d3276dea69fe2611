"""The hazards that end follow-up, given the hidden states.

A cause's log-hazard is intercept + Σ_c coupling[c, s_c] + Σ_q x_q · effect[q]. In continuous time that is
the logarithm of a rate. On a grid it is the log-odds of that ending before the next step, against being
followed on.

An "outcome" says what became of an individual between one step and the next: 0 if it was followed on,
the number of the cause from 1 if it ended, and −1 if no ending could have been seen.

On a grid the hazard is constant within a move, so someone who was at risk for a share f of it, its
"exposure", was followed on with probability Sᶠ, where S is that of the whole move. An ending after a share
f < 1 is exactly timed. It has the density −log(S) Sᶠ, times its cause's share of the endings.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import nn
from jaxtyping import Array, Float, Int

from chmm_jax.latent import joint
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arrays import AnyArray

_NEGLIGIBLE_LOG_ODDS = -30.0


class Hazards(NamedTuple):
    """The coefficients of each candidate's J causes."""

    intercept: Float[Array, "M J"]
    coupling: Float[Array, "M C K J"]
    effect: Float[Array, "M Q J"] | None

    def on_joint_states(
        self, num_states: tuple[int, ...], inputs: Float[AnyArray, "Q N"] | None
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
        inputs: Float[AnyArray, "T Q N"] | None,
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


def of_outcomes(
    logs: Float[Array, "1+J ..."], outcomes: Int[AnyArray, "..."]
) -> Float[Array, "..."]:
    """Take each outcome's entry, and zero for an outcome of −1. They are aligned on their last axes."""
    outcomes = jnp.asarray(outcomes, jnp.int32)[(None,) * (logs.ndim - 1 - outcomes.ndim)]
    return jnp.where(outcomes < 0, 0, nx.pick(logs, jnp.maximum(outcomes, 0)))


def for_exposures(
    log_hazards: Float[Array, "J ..."],
    outcomes: Int[AnyArray, "..."],
    exposures: Float[AnyArray, "..."],
) -> Float[Array, "..."]:
    """On a grid, return what an exposure adds to the log-probability of an outcome over a whole move."""
    axes = (None,) * (log_hazards.ndim - 1 - outcomes.ndim)
    outcomes, exposures = jnp.asarray(outcomes)[axes], jnp.asarray(exposures)[axes]
    log_odds = jnp.maximum(nx.log_total(log_hazards), _NEGLIGIBLE_LOG_ODDS)
    rate = nn.softplus(log_odds)
    return (1 - exposures) * rate + jnp.where(
        (outcomes > 0) & (exposures < 1), jnp.log(rate) - log_odds, 0
    )


def log_probabilities(
    log_hazards: Float[Array, "J ..."],
    outcomes: Int[AnyArray, "..."],
    exposures: Float[AnyArray, "..."] | None,
) -> Float[Array, "..."]:
    """On a grid, return the log-probability of each outcome, or the log-density of an exactly timed one."""
    logs = of_outcomes(log_chances(log_hazards), outcomes)
    return logs if exposures is None else logs + for_exposures(log_hazards, outcomes, exposures)


def chances_within(
    log_hazards: Float[Array, "J ..."], shares: Float[AnyArray, "..."]
) -> Float[Array, "1+J ..."]:
    """On a grid, return the probabilities of being followed on for a share of a move, and of each cause."""
    logs = log_chances(log_hazards)
    log_followed = shares[(None,) * (logs.ndim - shares.ndim)] * logs[:1]
    return jnp.concatenate(
        [jnp.exp(log_followed), -jnp.expm1(log_followed) * nx.softmax(log_hazards)]
    )
