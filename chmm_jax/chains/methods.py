"""The form in which the driver runs a sampler."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.kernels.charts import Chart
from chmm_jax.model import symmetry
from chmm_jax.model.data import Data
from chmm_jax.model.fields import Fields
from chmm_jax.model.landmarks import Landmarks
from chmm_jax.model.priors import hashable
from chmm_jax.model.structure import BaseModel

StateOrder = tuple
"""For each process whose order must be kept, its number and its landmarks as nested tuples."""


class Modes(NamedTuple):
    """The modes in which the chains start.

    Attributes:
        peaks: the parameters at each one's peak.
        charts: each one's normal approximation, or None where it has none.
        centres: the coordinates of each peak.
        num_chains: how many chains start in each.
        had_pilot: whether the charts were fitted to the draws of a pilot run.
    """

    peaks: Fields
    charts: Sequence[Chart | None]
    centres: Sequence[np.ndarray]
    num_chains: np.ndarray
    had_pilot: bool


class Method(abc.ABC):
    """A sampler as the driver sees it. Each one is a pytree.

    Attributes:
        statistics: the names of the scalars that `step` reports.
        state_order: the order of the states that its program holds the chains to.
    """

    model: BaseModel
    statistics: tuple[str, ...]
    state_order: StateOrder = ()

    @abc.abstractmethod
    def init(
        self, rng_key: PRNGKeyArray, coordinates: Float[Array, " d"], guide: Any, data: Any
    ) -> Any:
        """Start at unconstrained `coordinates`. `guide` is what the chain is told of the modes."""

    @abc.abstractmethod
    def step(
        self, rng_key: PRNGKeyArray, state: Any, data: Any
    ) -> tuple[Any, Any, Sequence[Array]]:
        """Return the next state, its parameters and its statistics."""

    def guides(self, modes: Modes) -> list:
        """Return each chain's guide. By default it says nothing."""
        return [self.blank_guide()] * int(modes.num_chains.sum())

    def blank_guide(self) -> Any:
        """Return a guide that has the structure of real ones."""
        return np.zeros(())

    @property
    def meetings(self) -> Sequence[int]:
        """The iterations after which the chains share what they have learnt."""
        return ()

    def meet(self, states: list, iteration: int) -> list:
        """Return the chains' states, in NumPy, after a meeting."""
        return states

    def needs_exact_data(self, states: list) -> bool:
        """Say whether a meeting has given up the rough data of `collapsed.rough`."""
        return False

    @property
    def per_individual(self) -> Any:
        """A prefix of the state's pytree: true where the leaves have individuals first."""
        return False

    def padded(self, data: Any, num_devices: int, axis_name: str) -> Any:
        """Return the data ready for their last axis to be split among devices."""
        return data.padded(num_devices, axis_name)

    def has_small_steps(self, data: Any) -> bool:
        """Say whether its program consists of many small operations, as `light_jit` expects."""
        return False

    @property
    def needs_order(self) -> bool:
        """Whether its program depends on the order of the states, and so cannot be compiled before."""
        return False

    def order_at(self, peaks: Fields) -> StateOrder:
        """Return the order that its program must keep, for modes with these peaks."""
        return ()

    def with_order(self, state_order: StateOrder) -> Self:
        """Return the method whose program keeps that order."""
        return self

    @property
    def keeps_tallies(self) -> bool:
        """Whether each chain's state has a field `tally`, which averages everyone's states."""
        return False

    def without_tallies(self) -> Self:
        return self

    def from_version_1(self, state: Any, data: Data) -> Any:
        """Convert one chain's state from a checkpoint of format version 1."""
        return state


@dataclasses.dataclass(frozen=True)
class HeldInOrder(Method):
    """A method that takes the order of the states as a constant of its program."""

    model: BaseModel
    num_warmup: int
    state_order: StateOrder = dataclasses.field(default=(), kw_only=True)

    @property
    def needs_order(self) -> bool:
        return bool(symmetry.ordered_processes(self.model))

    def order_at(self, peaks: Fields) -> StateOrder:
        landmarks = Landmarks.at(self.model, peaks, symmetry.ordered_processes(self.model))
        return hashable(list(landmarks.states.items()))

    def with_order(self, state_order: StateOrder) -> Self:
        return dataclasses.replace(self, state_order=state_order)

    @property
    def landmarks(self) -> Landmarks | None:
        states = {process: jnp.array(marks, float) for process, marks in self.state_order}
        return Landmarks(states) if states else None
