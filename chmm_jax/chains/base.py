"""What a plan asks of a sampler, before anything runs."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from chmm_jax.chains.methods import Method
from chmm_jax.likelihood.collapsed import Merged
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel

FLOAT_BYTES = 4
COPIES = 4
"""About how many copies of an array of all individuals exist at once."""


class Problem(NamedTuple):
    """A model and its data, with the options of `cj.fit` that only some samplers read.

    `merged` is the data as a collapsed sampler takes them, or empty if none is considered. In continuous
    time they may be `collapsed.rough`.
    """

    model: BaseModel
    data: Data
    merged: Merged
    num_particles: int
    coefficient_kernel: str
    target_acceptance_rate: float


@dataclasses.dataclass(frozen=True)
class Sampler(abc.ABC):
    """One value of the option `sampler`.

    Attributes:
        approximation: for a sampler that is not exact, a clause that says why.
        needs_merged: whether it works on `Problem.merged`.
        needs_grid: whether it cannot work in continuous time.
        may_tally: whether its chains may keep sums of everyone's states, which takes memory.
        fewest_particles: that it accepts.
        patience: after how many draws chains that sit in different modes are given up.
        thin_for_a_score: how far it is thinned if a few hundred draws must do.
    """

    name: str
    approximation: str | None = None

    needs_merged: ClassVar[bool] = False
    needs_grid: ClassVar[bool] = False
    may_tally: ClassVar[bool] = False
    patience: ClassVar[int]
    thin_for_a_score: ClassVar[int]

    @property
    def fewest_particles(self) -> int:
        return 1

    def check(self, model: BaseModel) -> None:  # noqa: B027
        """Refuse a model that this sampler cannot handle."""

    def seconds_per_effective_draw(self, problem: Problem) -> float:
        """Estimate the cost for the slowest parameter. `auto` never chooses a sampler of infinite cost."""
        return math.inf

    @abc.abstractmethod
    def working_bytes(self, problem: Problem) -> float:
        """Estimate what one chain holds during an iteration."""

    @abc.abstractmethod
    def default_warmup(self, problem: Problem) -> int:
        """Return how many iterations tune a chain, unless the user says."""

    @abc.abstractmethod
    def first_draws(self, problem: Problem) -> int:
        """Return how many draws a chain makes before a run of open length first asks if it may end."""

    def draws_for_steady_sds(self, problem: Problem) -> int:
        """Return up to how many draws a converged chain goes on because an SD is still uncertain."""
        return 0

    @abc.abstractmethod
    def method(self, problem: Problem, num_warmup: int) -> Method:
        """Return the sampler in the form that the driver runs."""

    @abc.abstractmethod
    def chain_data(self, problem: Problem, included: np.ndarray, is_split: bool) -> Any:
        """Return the data of the `included` individuals as the method takes them.

        `is_split` says whether the individuals will be divided among devices.
        """


def floats_of_evidence(model: BaseModel, data: Data) -> float:
    """Estimate what any pass holds for each step, cluster and individual of a tile."""
    return 3.0 * (len(model.latent_states) + data.symbols.shape[1]) * max(model.latent_states)
