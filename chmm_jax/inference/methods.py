"""The form in which the driver runs a sampler, and NUTS in that form."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmm_jax.kernels import collapsed_nuts
from chmm_jax.kernels.tuning import select
from chmm_jax.model import space, symmetry
from chmm_jax.model.landmarks import Landmarks
from chmm_jax.model.priors import hashable
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.trees import Trees


class Method(Protocol):
    """A sampler as the driver sees it. It is a pytree, whose options are static."""

    @property
    def model(self) -> BaseModel: ...

    @property
    def statistics(self) -> tuple[str, ...]:
        """The names of the scalars that `step` reports."""

    @property
    def meetings(self) -> Sequence[int]:
        """The iterations after which the chains share what they have learnt."""

    @property
    def per_individual(self) -> Any:
        """A prefix of the state's pytree: true where the leaves have individuals first."""

    def padded(self, data: Any, num_devices: int, axis_name: str) -> Any:
        """Return the data ready for their last axis to be split among devices."""

    def has_small_steps(self, data: Any) -> bool:
        """Say whether its program consists of many small operations, as `light_jit` expects."""

    def blank_guide(self) -> Any:
        """Return a guide that has the structure of real ones."""

    def init(self, rng_key: Array, coordinates: Array, guide: Any, data: Any) -> Any:
        """Start at unconstrained `coordinates`. `guide` is what the sampler is told of the modes."""

    def step(self, rng_key: Array, state: Any, data: Any) -> tuple[Any, Any, Sequence[Array]]:
        """Return the next state, its parameters and its statistics."""

    def meet(self, states: list, iteration: int) -> list:
        """Return the chains' states, in NumPy, after a meeting."""


StateOrder = tuple
"""For each process whose order must be kept, its number and its landmarks as nested tuples."""


def state_order(model: BaseModel, fields: symmetry.Fields) -> StateOrder:
    """Return the order of the states at the modes whose parameters are `fields`."""
    return hashable(
        list(Landmarks.at(model, fields, symmetry.ordered_processes(model)).states.items())
    )


@dataclasses.dataclass(frozen=True)
class Independent:
    """A sampler whose chains never meet."""

    model: BaseModel
    num_warmup: int
    state_order: StateOrder = dataclasses.field(default=(), kw_only=True)

    meetings = ()

    def meet(self, states: list, iteration: int) -> list:
        return states

    @property
    def landmarks(self) -> Landmarks | None:
        states = {process: jnp.array(marks, float) for process, marks in self.state_order}
        return Landmarks(states) if states else None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nuts(Independent):
    """Collapsed NUTS. Its data are those of `collapsed.merge`, and its guide is a covariance."""

    target_acceptance_rate: float

    statistics = ("diverging", "acceptance_rate", "n_steps", "energy", "lp", "step_size")
    per_individual = False

    def padded(self, data: Any, num_devices: int, axis_name: str) -> Any:
        return tuple(group.padded(num_devices, axis_name) for group in data)

    def has_small_steps(self, data: Any) -> bool:
        return isinstance(data[0], Trees)

    def blank_guide(self) -> Any:
        return np.eye(space.num_free(self.model))

    def init(self, rng_key: Array, coordinates: Array, guide: Any, data: Any) -> Any:
        return collapsed_nuts.start(self.model, data, coordinates, guide, 0.1)

    def step(self, rng_key: Array, state: Any, data: Any) -> tuple[Any, Any, Sequence[Array]]:
        kernel = collapsed_nuts.build_kernel(
            self.model,
            num_warmup=self.num_warmup,
            target_acceptance_rate=self.target_acceptance_rate,
        )
        before, (state, info) = state, kernel(rng_key, state, data)
        if (landmarks := self.landmarks) is not None:
            test_key = jax.random.fold_in(rng_key, 2)
            is_kept = landmarks.accepts(test_key, self.model, before.position, state.position)
            state = select(is_kept, state, before._replace(tuning=state.tuning))
        trajectory = (
            info.is_divergent,
            info.acceptance_rate,
            info.num_integration_steps,
            info.energy,
        )
        log_density = state.logdensity + (0 if state.offset is None else state.offset)
        return state, state.position, (*trajectory, log_density, state.tuning.step_size)
