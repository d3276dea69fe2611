"""What a sampler of `fit` must do: estimate its costs for the plan, and step a chain for the driver."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from chmm_jax.errors import InputError
from chmm_jax.kernels import approximations
from chmm_jax.kernels.collapsed_target import num_dense
from chmm_jax.kernels.hamiltonian import NormalApproximation
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model import symmetry
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams, Fields
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.symmetry import StateOrder

MOST_MODES = 6
"""The chains are told of at most this many modes."""

FLOAT_BYTES = 4
COPIES = 4
"""About how many copies of an array of all individuals exist at once."""

_STATIC = {"static": True}
OtherSampler = TypeVar("OtherSampler", bound="Sampler")


class FitData(NamedTuple):
    """The data as they are, and as a collapsed sampler takes them; None if none is considered."""

    plain: Data
    layout: Layout | None

    def gradient_seconds(self, model: BaseModel) -> float:
        """Estimate one gradient of the collapsed posterior."""
        return self.layout.gradient_seconds(model) if self.layout else math.inf


class Starts(NamedTuple):
    """Where the chains begin, and what is known of the modes there.

    Attributes:
        coordinates: each chain's first position.
        peaks, peak_coordinates: the parameters at each mode's peak, and the same as coordinates.
        approximations: each mode's, or None where the search has measured no curvature.
        num_draws: of how many draws of a pilot run those are the fit.
    """

    coordinates: Float[np.ndarray, "chain d"]
    peaks: Fields
    peak_coordinates: Sequence[np.ndarray]
    approximations: Sequence[NormalApproximation | None]
    num_draws: int = 0

    @classmethod
    def with_no_known_mode(cls, model: BaseModel, coordinates: np.ndarray) -> "Starts":
        """Use a placeholder peak whose states are all alike, so that no order is enforced."""
        peaks: Fields = {
            name: np.full((1, *block.shape), 0.5) for name, block in model.blocks.items()
        }
        return cls(coordinates, peaks, [coordinates[0]], [None])

    def known_or_vague(self, model: BaseModel) -> list[NormalApproximation]:
        pairs = zip(self.approximations, self.peak_coordinates, strict=True)
        return [known or approximations.vague(peak[: num_dense(model)]) for known, peak in pairs]

    @property
    def repeated_peaks(self) -> Fields:
        """The peaks, repeated up to `MOST_MODES` so that no shape depends on what the search found."""
        rows = np.arange(MOST_MODES) % len(self.approximations)
        return {name: values[rows] for name, values in self.peaks.items()}


@dataclasses.dataclass(frozen=True)
class Sampler(abc.ABC):
    """One value of the option `sampler`, for one model. Each subclass is registered as a pytree.

    Attributes:
        movable: the clusters that may change places, since no known label names them.
        num_particles, coefficient_kernel, target_acceptance_rate: options that some samplers read.
        keeps_tallies: whether each chain's state has a field `tally`, which sums everyone's states.
        chain_axis: the name of the axis along which `step` is vectorised over chains, if it is.
        statistics: the names of the scalars that `step` reports.
        approximation: for a sampler that is not exact, a clause that says why.
        needs_layout: whether it works on `FitData.layout`.
        jumps: whether a chain jumps between modes, and reports its `mode`.
        may_tally: whether it may keep tallies, which take memory.
        fewest_particles: the lowest `num_particles` that it accepts.
        patience: after how many draws chains that sit in different modes are given up.
        thin_for_a_score: how far it is thinned if a few hundred draws must do.
    """

    model: BaseModel
    movable: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    num_particles: int = dataclasses.field(metadata=_STATIC)
    coefficient_kernel: str = dataclasses.field(metadata=_STATIC)
    target_acceptance_rate: float = dataclasses.field(metadata=_STATIC)
    num_warmup: int = dataclasses.field(default=0, metadata=_STATIC)
    keeps_tallies: bool = dataclasses.field(default=False, metadata=_STATIC)
    chain_axis: str | None = dataclasses.field(default=None, metadata=_STATIC)

    name: ClassVar[str]
    statistics: ClassVar[tuple[str, ...]]
    approximation: ClassVar[str | None] = None
    needs_layout: ClassVar[bool] = False
    jumps: ClassVar[bool] = False
    may_tally: ClassVar[bool] = False
    fewest_particles: ClassVar[int] = 1
    patience: ClassVar[int]
    thin_for_a_score: ClassVar[int]

    def switched_to(self, kind: type[OtherSampler]) -> OtherSampler:
        """Return another sampler, not yet planned, with the same model and options."""
        options = self.num_particles, self.coefficient_kernel, self.target_acceptance_rate
        return kind(self.model, self.movable, *options)

    # What the plan asks.

    @abc.abstractmethod
    def check(self, data: Data) -> None:
        """Refuse a model or data that this sampler cannot handle."""

    def can_run(self, data: Data) -> bool:
        """Say whether `check` passes."""
        try:
            self.check(data)
        except InputError:
            return False
        return True

    def seconds_per_effective_draw(self, data: FitData) -> float:
        """Estimate the cost for the slowest parameter. `auto` never chooses a sampler of infinite cost."""
        return math.inf

    @abc.abstractmethod
    def working_bytes(self, data: FitData) -> float:
        """Estimate what one chain holds during an iteration."""

    @abc.abstractmethod
    def default_warmup(self, data: FitData) -> int:
        """Return how many iterations tune a chain, unless the user says."""

    @abc.abstractmethod
    def first_draws(self, data: FitData) -> int:
        """Return how many draws a chain makes before a run of open length first asks if it may end."""

    def wants_tallies(self, data: FitData) -> bool:
        return self.may_tally

    def planned(self, data: FitData, num_warmup: int | None = None) -> Self:
        """Return the sampler with its warm-up and its tallies decided."""
        return dataclasses.replace(
            self,
            num_warmup=self.default_warmup(data) if num_warmup is None else num_warmup,
            keeps_tallies=self.wants_tallies(data),
        )

    # What the driver asks.

    @abc.abstractmethod
    def chain_data(self, data: FitData, included: np.ndarray, num_devices: int) -> PyTree:
        """Return the data of the `included` individuals as `init` and `step` take them.

        `num_devices` says among how many the individuals will be divided.
        """

    @abc.abstractmethod
    def initial_tuning(self, starts: Starts) -> PyTree:
        """Return what all chains need to know of the modes. Only `adapt` changes it."""

    @abc.abstractmethod
    def init(
        self, rng_key: PRNGKeyArray, coordinates: Float[Array, " d"], tuning: PyTree, data: PyTree
    ) -> PyTree:
        """Return the state of a chain that starts at unconstrained `coordinates`."""

    @abc.abstractmethod
    def step(
        self, rng_key: PRNGKeyArray, state: PyTree, tuning: PyTree, data: PyTree, iteration: Array
    ) -> tuple[PyTree, AnyParams, Sequence[Array]]:
        """Return the next state, its parameters and its statistics."""

    @property
    def window_ends(self) -> Sequence[int]:
        """The iterations after which the driver calls `adapt`."""
        return ()

    def adapt(self, states: list, tuning: PyTree, iteration: int) -> tuple[list, PyTree]:
        """Pool what the chains have learnt in a window of the warm-up. All arrays are in NumPy."""
        return states, tuning

    def has_dropped_surrogate(self, tuning: PyTree) -> bool:
        """Say whether `adapt` has given up a surrogate, so that the chains now need the exact data."""
        return False

    @property
    def per_individual(self) -> PyTree:
        """A prefix of the state's pytree: true where the leaves have individuals first."""
        return False

    def has_small_steps(self, data: PyTree) -> bool:
        """Say whether its program consists of many small operations, as `Program` expects."""
        return False


def state_order_at(model: BaseModel, starts: Starts) -> StateOrder | None:
    """Return the order of the states on which the prior depends, or None if there are none."""
    processes = symmetry.ordered_processes(model)
    return StateOrder.at(model, starts.repeated_peaks, processes) if processes else None


def floats_of_evidence(model: BaseModel, data: Data) -> float:
    """Estimate what any pass holds for each step, cluster and individual of a tile."""
    return 3.0 * (len(model.latent_states) + data.symbols.shape[1]) * max(model.latent_states)
