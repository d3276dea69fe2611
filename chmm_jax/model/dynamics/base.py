"""The interface of a kind of dynamics."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import softmax

from chmm_jax.errors import InputError
from chmm_jax.latent import joint
from chmm_jax.latent.hazards import Hazards, log_chances
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.model.blocks import Block
from chmm_jax.model.params import AnyParams, Fields, StateOrders
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arithmetic import SCALED, Arithmetic
from chmm_jax.numerics.arrays import AnyArray

MAX_PARAMETER_ENTRIES = 50_000_000


class Baseline(NamedTuple):
    """How some processes move together in one cluster, with all others in state 0 and no covariates.

    Attributes:
        processes: their numbers.
        states: for each of their combined states, the state of each of them.
        initial, matrix: the probabilities at each draw. In continuous time `matrix` holds the rates.
        allowed: the moves that can happen.
    """

    processes: tuple[int, ...]
    states: Int[np.ndarray, "S processes"]
    initial: Float[np.ndarray, "draw S"]
    matrix: Float[np.ndarray, "draw S S"]
    allowed: Bool[np.ndarray, "S S"]


class MoveCovariates(NamedTuple):
    """All that the moves and the hazards of some classes of individuals depend on."""

    transition: Float[AnyArray, "Q class"] | None = None
    ending: Float[AnyArray, "Q class"] | None = None

    @property
    def size(self) -> int:
        return max((x.shape[-1] for x in self if x is not None), default=1)


def check_entries(num_states: tuple[int, ...], num_clusters: int, entries: int) -> None:
    """Refuse dynamics with so many `entries` in each cluster that they would not fit in memory."""
    if num_clusters * entries > MAX_PARAMETER_ENTRIES:
        raise InputError(
            f"num_states {num_states} and {num_clusters} clusters give a transition "
            f"of {num_clusters * entries:,} entries; the limit is {MAX_PARAMETER_ENTRIES:,}. "
            "Use fewer states (--states), clusters or levels (--levels merges them)."
        )


class Dynamics(abc.ABC):
    """How the hidden states begin and move.

    The latent kernels see "latent processes". Those are the model's own processes, or one that stands
    for all of them.

    Attributes:
        blocks: the parameter arrays, with their priors. One of them is `initial`.
        latent_states: the number of states of each latent process.
        is_factorised: whether the processes move independently, given all the previous states.
        has_coefficients: whether there are coefficients β, which need a Metropolis step.
        is_absorbing: [C, K], the states that are never left.
        rules_out_paths: whether any move or first state is impossible.
        measure: what is reported of a move or an ending: its "probability" in one step, or its "rate".
        ratio: what a coefficient of a move multiplies: its "odds" or its "rate".
    """

    num_states: tuple[int, ...]
    num_clusters: int
    blocks: tuple[Block, ...]
    latent_states: tuple[int, ...]
    is_factorised: bool
    has_coefficients: bool
    is_absorbing: Bool[np.ndarray, "C K"]
    rules_out_paths: bool
    measure = "probability"
    ratio = "odds"

    @abc.abstractmethod
    def transition(self, params: AnyParams) -> AdditiveTransition:
        """Return the latent processes' transition, with a leading axis of clusters.

        It gives both the density of a path and the means to draw one.
        """

    def joint_matrices(
        self,
        arithmetic: Arithmetic,
        params: AnyParams,
        hazards: Hazards | None,
        covariates: MoveCovariates,
        time: Float[Array, ""] | None,
    ) -> Float[Array, "M*class S+J S+J"]:
        """Return the matrices [to, from] of the joint state, with an absorbing state for each cause.

        They span one step of a grid. In continuous time they span `time`, and are right to four digits.
        """
        logits = joint.logits(self.transition(params), self.latent_states, covariates.transition)
        factors = jnp.maximum(nx.log_softmax(logits, axis=1), joint.LOG_ZERO)
        logs = joint.sum_over_processes(self.latent_states, factors.transpose(3, 4, 2, 0, 1))
        if hazards is not None:
            log_hazards = hazards.on_joint_states(self.num_states, covariates.ending)
            chances = log_chances(log_hazards).transpose(2, 3, 1, 0)
            logs += chances[..., :1]
            ending = jnp.broadcast_to(chances[..., 1:], (*logs.shape[:3], chances.shape[3] - 1))
            logs = jnp.concatenate([logs, ending], axis=3)
            stays_ended = np.eye(logs.shape[3], dtype=bool)[logs.shape[2] :]
            ended = np.where(stays_ended, 0, -np.inf).astype(logs.dtype)
            logs = jnp.concatenate([logs, jnp.broadcast_to(ended, logs.shape[:2] + ended.shape)], 2)
        return arithmetic.from_logs(logs.reshape(-1, *logs.shape[2:]).mT)

    def over_one_step(
        self,
        params: AnyParams,
        hazards: Hazards | None,
        covariates: MoveCovariates,
        time: Float[Array, ""] | None,
        features: Float[Array, "S F"],
    ) -> tuple[Float[Array, "M S S+J"], Float[Array, "M S F"]]:
        """Return exact `joint_matrices` of one class as [from, to], and the features' sums over that time."""
        matrices = self.joint_matrices(SCALED, params, hazards, covariates, time).mT
        sums = jnp.broadcast_to(features, (len(matrices), *features.shape))
        return matrices[:, : len(features)], sums

    def latent_evidence(self, logs: Float[Array, "T C K M N"]) -> Array:
        """Turn the log-evidence of the model's processes into that of the latent ones."""
        return logs

    def process_paths(self, latent_paths: Array) -> Int[Array, "T C N"]:
        """Turn paths of the latent processes into those of the model's."""
        return latent_paths

    def count_moves(
        self, labels: Int[Array, " N"], latent_paths: Array, at_risk: Bool[Array, "T N"]
    ) -> Int[Array, "M C K S"]:
        """Count how often each latent process moved to each state from each joint state."""
        sizes = self.latent_states
        previous = joint.encode(jnp.moveaxis(latent_paths[:-1], 1, 0), sizes)
        shape = (self.num_clusters, len(sizes), max(sizes), math.prod(sizes))
        indices = (labels, nx.positions(len(sizes), 1), latent_paths[1:], previous[:, None])
        return nx.tally(shape, indices, at_risk[1:, None])

    def update(
        self, rng_key: PRNGKeyArray, params: AnyParams, moves: Int[Array, "M C K S"]
    ) -> AnyParams:
        """Draw the parameters of the moves from everyone's `count_moves`, unless `has_coefficients`."""
        return params

    @abc.abstractmethod
    def permute_states(self, fields: Fields, process: int, order: StateOrders) -> Fields:
        """Renumber one process's states, and leave every path as likely as it was."""

    @abc.abstractmethod
    def allows_order(self, process: int, order: Sequence[int]) -> bool:
        """Say whether these states have the constraints and Dirichlet priors of the first ones."""

    def order_changes_prior(self, process: int, order: Int[np.ndarray, " K"]) -> bool:
        """Say whether an allowed order changes the prior of some coefficient."""
        return False

    @abc.abstractmethod
    def first_probabilities(self, fields: Fields, process: int) -> Float[AnyArray, "... M K F"]:
        """Return each state's initial probability as one feature, or no feature if it has none itself."""

    def state_features(self, fields: Fields, process: int) -> list[Float[AnyArray, "draw M K F"]]:
        """Describe how each state begins and moves, so that it can be recognised in other draws."""
        return []

    @abc.abstractmethod
    def baselines(self, own: Mapping[str, np.ndarray]) -> list[Baseline]:
        """Describe the moves of all processes, from one cluster's draws."""

    def log_ratios(
        self, effect: Float[np.ndarray, "draw K K"], allowed: Bool[np.ndarray, "K K"]
    ) -> dict[tuple[int, int], Float[np.ndarray, " draw"]]:
        """Return the logarithm of the `ratio` that some coefficients give each move (from, to).

        The odds are against staying, or against the first allowed move if staying is forbidden.
        """
        against = np.where(allowed.diagonal(), np.arange(len(allowed)), allowed.argmax(1))
        return {
            (i, j): effect[:, i, j] - effect[:, i, against[i]]
            for i, j in np.argwhere(allowed)
            if j != against[i]
        }

    def measure_of_hazards(self, logs: Float[np.ndarray, "... J"]) -> Float[np.ndarray, "... J"]:
        """Turn the log-hazards of the causes into their `measure`."""
        followed_on = np.zeros((*logs.shape[:-1], 1))
        return softmax(np.concatenate([followed_on, logs], axis=-1), axis=-1)[..., 1:]

    def mean_time(self, moving: np.ndarray, ending: np.ndarray) -> np.ndarray:
        """Return the mean time in a state, from the `measure` of any move out of it and of any ending."""
        return 1 / (moving + (1 - moving) * ending)
