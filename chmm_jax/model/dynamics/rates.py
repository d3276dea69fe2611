"""The dynamics in continuous time: each jump has a log-rate, to which every other process adds a term."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Float
from scipy.special import logsumexp

from chmm_jax.errors import InputError
from chmm_jax.latent import joint
from chmm_jax.latent.flow import Flow
from chmm_jax.latent.hazards import Hazards
from chmm_jax.model.blocks import Coefficients, Contrast
from chmm_jax.model.constraints import within
from chmm_jax.model.dynamics.additive import Additive
from chmm_jax.model.dynamics.base import Baseline, MoveCovariates
from chmm_jax.model.params import AnyParams, Fields
from chmm_jax.model.priors import Priors
from chmm_jax.model.tracing import Number
from chmm_jax.numerics.arithmetic import SCALED, Arithmetic


class Rates(Additive):
    """It has the blocks of `Additive`, but every entry off the diagonal is free, and the diagonal is zero.

    Args:
        time_scale: the prior of a log-rate is centred on one jump in this time.
    """

    row_kind = Coefficients
    measure = ratio = "rate"

    def __init__(
        self, time_scale: Number | None, num_states: tuple[int, ...], *additive: Any
    ) -> None:
        if (size := math.prod(num_states)) > joint.MAX_JOINT_STATES:
            raise InputError(
                f"num_states {num_states} gives {size:,} joint states, and continuous time handles at most "
                f"{joint.MAX_JOINT_STATES:,}. Put the visits on a grid: leave out continuous_time, and "
                "give a step (--step)."
            )
        self.time_scale = time_scale
        super().__init__(num_states, *additive)

    def with_coefficients(self, allowed: np.ndarray) -> np.ndarray:
        for process, state in np.argwhere(
            within(self.num_states) & ~allowed.diagonal(axis1=1, axis2=2)
        ):
            raise InputError(
                f"forbidden_transitions forbids state {state} of process {process} to stay as it is, which "
                "has no meaning in continuous time. Leave that row out."
            )
        return allowed & ~np.eye(allowed.shape[1], dtype=bool)

    def intercept_block(
        self, axes: tuple[str, ...], allowed: np.ndarray, priors: Priors
    ) -> Contrast:
        if priors.intercept != Priors().intercept:
            raise InputError(
                "priors.intercept is set, but in continuous time the intercepts are log-rates. Set "
                "priors.rate (--prior rate=SCALE) in its place."
            )
        return Coefficients("intercept", axes, allowed, priors.rate, time_scale=self.time_scale)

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

    def order_changes_prior(self, process: int, order: np.ndarray) -> bool:
        is_source = bool(order[0] and self.coupling.allowed[0, :, process].any())
        return is_source or self.moves_last_first_state(process, order)

    def state_features(self, fields: Fields, process: int) -> list[np.ndarray]:
        count = self.num_states[process]
        allowed = self.intercept.allowed[0, process, :count, :count]
        logs = np.where(allowed, fields["intercept"][:, :, process, :count, :count], -np.inf)
        leaving = logsumexp(logs, axis=3) - self.intercept.origin
        return [self.first_probabilities(fields, process), np.tanh(leaving / 3)[..., None]]

    def baselines(self, own: Mapping[str, np.ndarray]) -> list[Baseline]:
        found = []
        for process, count in enumerate(self.num_states):
            allowed = self.intercept.allowed[0, process, :count, :count]
            rates = np.where(allowed, np.exp(own["intercept"][:, process, :count, :count]), 0)
            initial, states = own["initial"][:, process, :count], np.arange(count)[:, None]
            found.append(Baseline((process,), states, initial, rates, allowed))
        return found

    def log_ratios(
        self, effect: np.ndarray, allowed: np.ndarray
    ) -> dict[tuple[int, int], np.ndarray]:
        return {(i, j): effect[:, i, j] for i, j in np.argwhere(allowed)}

    def measure_of_hazards(self, logs: np.ndarray) -> np.ndarray:
        return np.exp(logs)

    def mean_time(self, moving: np.ndarray, ending: np.ndarray) -> np.ndarray:
        return 1 / (moving + ending)
