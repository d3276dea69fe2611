"""The dynamics in continuous time: each jump has a log-rate, to which every other process adds a term."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from chmm_jax.errors import InputError, is_traced
from chmm_jax.latent import joint
from chmm_jax.latent.flow import Flow
from chmm_jax.latent.hazards import Hazards
from chmm_jax.model.blocks import Coefficients, for_each_cluster
from chmm_jax.model.constraints import within
from chmm_jax.model.dynamics.additive import INTERCEPT_AXES, Additive
from chmm_jax.model.dynamics.base import MoveCovariates
from chmm_jax.model.params import AnyParams, Fields
from chmm_jax.model.priors import Priors
from chmm_jax.model.tracing import Number
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arithmetic import SCALED, Arithmetic
from chmm_jax.numerics.arrays import AnyArray


class Rates(Additive):
    """It has the blocks of `Additive`, with every entry off the diagonal free and the diagonal zero."""

    measure = ratio = "rate"

    def _rows(self, staying: np.ndarray) -> type[Coefficients]:
        return Coefficients

    def _intercepts(
        self, priors: Priors, staying: np.ndarray, time_scale: Number | None
    ) -> Coefficients:
        if (size := math.prod(self.num_states)) > joint.MAX_JOINT_STATES:
            raise InputError(
                f"num_states {self.num_states} gives {size:,} joint states, and continuous time handles at "
                f"most {joint.MAX_JOINT_STATES:,}. Put the visits on a grid: leave out continuous_time, and "
                "give a step (--step)."
            )
        must_move = within(self.num_states) & ~self.allowed.diagonal(axis1=1, axis2=2)
        for process, state in np.argwhere(must_move):
            raise InputError(
                f"forbidden_transitions forbids state {state} of process {process} to stay as it is, which "
                "has no meaning in continuous time. Leave that row out."
            )
        # All numbers of a stacked `Priors` are traced, also those that were left at their defaults.
        if not is_traced(priors.intercept) and priors.intercept != Priors().intercept:
            raise InputError(
                "priors.intercept is set, but in continuous time the intercepts are log-rates. Set "
                "priors.rate (--prior rate=SCALE) in its place."
            )
        jumps = self.allowed & ~np.eye(self.allowed.shape[1], dtype=bool)
        jumps = for_each_cluster(jumps, self.num_clusters)
        return Coefficients("intercept", INTERCEPT_AXES, jumps, priors.rate, time_scale=time_scale)

    def _measure_of_moves(self, logits: np.ndarray) -> np.ndarray:
        return np.exp(logits)

    def joint_matrices(
        self,
        arithmetic: Arithmetic,
        params: AnyParams,
        hazards: Hazards | None,
        covariates: MoveCovariates,
        time: Float[Array, ""] | None,
    ) -> Float[Array, "M*class S+J S+J"]:
        assert time is not None
        flow = Flow.of(arithmetic, self.num_states, self.transition(params), hazards, *covariates)
        return flow.approximate_matrices(time)

    def over_one_step(
        self,
        params: AnyParams,
        hazards: Hazards | None,
        covariates: MoveCovariates,
        time: Float[Array, ""] | None,
        features: Float[Array, "S F"],
    ) -> tuple[Float[Array, "M S S+J"], Float[Array, "M S F"]]:
        """The exponential of [[Q, F], [0, 0]] holds exp(Q), and beside it the integral of exp(Q t) F."""
        assert time is not None
        flow = Flow.of(SCALED, self.num_states, self.transition(params), hazards, *covariates)
        generators = flow.generators().mT[:, : len(features)]
        blocks = jnp.dstack(
            [generators, jnp.broadcast_to(features, (len(generators), *features.shape))]
        )
        square = jnp.pad(time * blocks, ((0, 0), (0, blocks.shape[2] - len(features)), (0, 0)))
        whole = expm(square, max_squarings=64)[:, : len(features)]
        return whole[..., : generators.shape[2]], whole[..., generators.shape[2] :]

    def state_features(self, fields: Fields, process: int) -> list[AnyArray]:
        count, xp = self.num_states[process], nx.namespace(fields["intercept"])
        allowed = self.intercept.allowed[:1, None, process, :count, :count]
        logs = xp.where(allowed, fields["intercept"][:, :, process, :count, :count], -np.inf)
        leaving = xp.logaddexp.reduce(logs, axis=3) - self.intercept.origin
        return [self.first_probabilities(fields, process), xp.tanh(leaving / 3)[..., None]]

    def log_ratios(
        self, effect: np.ndarray, allowed: np.ndarray
    ) -> dict[tuple[int, int], np.ndarray]:
        return {(i, j): effect[:, i, j] for i, j in np.argwhere(allowed)}

    def measure_of_hazards(self, logs: np.ndarray) -> np.ndarray:
        return np.exp(logs)

    def mean_time(self, moving: np.ndarray, ending: np.ndarray) -> np.ndarray:
        return 1 / (moving + ending)
