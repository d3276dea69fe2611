"""The interface through which a model reads its channels."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.model.blocks import Block
from chmm_jax.model.data import Data
from chmm_jax.model.emissions.measured import Measured
from chmm_jax.model.families.base import EXACT
from chmm_jax.model.fields import Fields


class Emissions(abc.ABC):
    """How the channels show the states of the processes that they read.

    Attributes:
        blocks: the parameter arrays, with their priors.
        measured: the channels that hold measurements or counts, or None.
    """

    blocks: tuple[Block, ...]
    measured: Measured | None = None

    @abc.abstractmethod
    def log_density(
        self, params: Any, data: Data
    ) -> tuple[Float[Array, "T D K M N"], Float[Array, " N"]]:
        """Return log p(symbol | state, cluster) as a part that is at most zero, and the sum of the rest.

        The first part is zero where nothing was observed.
        """

    def density(self, params: Any, data: Data) -> Float[Array, "T D K M N"] | None:
        """Return the exponential of the first part of `log_density`, if it can be had more cheaply."""
        return None

    def log_units(self, data: Data) -> Float[Array | np.ndarray, " N"]:
        """Return what frees each individual's log-likelihood of the channels' units, when added to it."""
        if self.measured is None or data.readings is None:
            return np.zeros(len(data.lengths))
        units = np.array([[family.log_unit] for family in self.measured.families])
        return ((data.readings.kinds == EXACT).sum(0) * units).sum(0)

    @abc.abstractmethod
    def draw(
        self,
        rng_key: PRNGKeyArray,
        params: Any,
        data: Data,
        labels: Int[Array, " N"],
        states: Int[Array, "T D N"],
    ) -> Array:
        """Simulate results [T, D, N], given the state that each channel reads."""

    @abc.abstractmethod
    def statistics(self, labels: Int[Array, " N"], states: Int[Array, "T D N"], data: Data) -> Any:
        """Return all that `update` needs to know of these individuals, as sums over them."""

    @abc.abstractmethod
    def update(self, rng_key: PRNGKeyArray, params: Any, statistics: Any) -> Any:
        """Return `params` with the table of symbols drawn anew, given everyone's `statistics`."""

    @abc.abstractmethod
    def permute_states(
        self, fields: Fields, channel: int, order: Int[np.ndarray, "draw M K"]
    ) -> None:
        """Renumber the states that one channel reads, in place."""

    @abc.abstractmethod
    def priors_by_state(self, channels: Sequence[int]) -> Float[np.ndarray, "K ..."]:
        """Describe each state's priors and constraints. States with equal rows can change places."""

    @abc.abstractmethod
    def profiles(
        self, fields: Mapping[str, Any], channels: Sequence[int]
    ) -> Float[Any, "... M K F"]:
        """Describe what each state shows in these channels, as features that are at most about one."""

    @abc.abstractmethod
    def heights(self, channels: Sequence[int]) -> Float[np.ndarray, " F"]:
        """Return the weights that turn a profile into one number, by which states are put in order."""
