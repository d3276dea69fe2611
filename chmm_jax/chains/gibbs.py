"""What the Gibbs samplers share: their chains hold everyone's label and states."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.chains import tallies
from chmm_jax.chains.base import Problem, Sampler
from chmm_jax.chains.methods import HeldInOrder
from chmm_jax.kernels.gibbs.state import MixtureState
from chmm_jax.model import simulation, space, symmetry
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel


class GibbsChain(NamedTuple):
    """The fields of a `MixtureState`, and a tally whose count is negative during the warm-up."""

    position: Any
    labels: Any
    states: Any
    tuning: Any
    tally: tallies.Tally | None


class Averaging(NamedTuple):
    """How a chain tallies: which clusters may change places, and whether any series ends early."""

    movable: tuple[int, ...]
    is_ragged: bool

    @classmethod
    def of(cls, model: BaseModel, data: Data) -> "Averaging":
        movable = tuple(symmetry.movable_clusters(model, data.labels).tolist())
        return cls(movable, bool(data.lengths.min() < len(data.symbols)))


@dataclasses.dataclass(frozen=True)
class Gibbs(HeldInOrder):
    """A chain of sweeps, which may tally everyone's cluster and states as it goes."""

    averaging: Averaging | None = dataclasses.field(default=None, kw_only=True)

    statistics = ("acceptance_rate",)

    @abc.abstractmethod
    def first_state(self, rng_key: PRNGKeyArray, params: Any, data: Data) -> MixtureState:
        """Return labels and states that are possible at `params`, and the tuning before any sweep."""

    @abc.abstractmethod
    def sweep(
        self, rng_key: PRNGKeyArray, state: MixtureState, data: Data
    ) -> tuple[MixtureState, Any]:
        """Return the next state, and information that has an `acceptance_rate`."""

    @property
    def per_individual(self) -> Any:
        return GibbsChain(False, True, True, False, self.averaging and tallies.PER_INDIVIDUAL)

    @property
    def keeps_tallies(self) -> bool:
        return self.averaging is not None

    def without_tallies(self) -> Self:
        return dataclasses.replace(self, averaging=None)

    def init(self, rng_key: PRNGKeyArray, coordinates: Array, guide: Any, data: Any) -> GibbsChain:
        params, _ = space.constrain(self.model, coordinates)
        state = self.first_state(rng_key, params, data)
        if self.averaging is None:
            return GibbsChain(*state, None)
        tally = tallies.empty(self.model, params, state.states)
        return GibbsChain(*state, tally._replace(count=tally.count - self.num_warmup))

    def _counted(
        self, rng_key: PRNGKeyArray, tally: tallies.Tally, state: MixtureState, data: Any
    ) -> Any:
        assert self.averaging is not None
        (params, labels, states, _), (movable, is_ragged) = state, self.averaging
        if is_ragged:
            states = simulation.continued(rng_key, self.model, params, data, labels, states)
        return tallies.add(tally, self.model, movable, params, labels, states)

    def step(
        self, rng_key: PRNGKeyArray, chain: GibbsChain, data: Any
    ) -> tuple[Any, Any, Sequence[Array]]:
        (state, info), tally = self.sweep(rng_key, MixtureState(*chain[:4]), data), chain.tally
        if tally is not None:
            tally = lax.cond(
                tally.count < 0,
                lambda tally: tally._replace(count=tally.count + 1),
                lambda tally: self._counted(jax.random.fold_in(rng_key, 2**31), tally, state, data),
                tally,
            )
        return GibbsChain(*state, tally), state.position, (info.acceptance_rate.mean(),)


class GibbsSampler(Sampler):
    thin_for_a_score, needs_grid = 10, True

    def chain_data(self, problem: Problem, included: np.ndarray, is_split: bool) -> Data:
        return problem.data.leave_out(None if included.all() else ~included)
