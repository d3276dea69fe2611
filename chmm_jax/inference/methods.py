"""The samplers that `fit` offers, in the form that the driver runs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
from jax import Array

from chmm_jax import algorithms
from chmm_jax.inference.settings import Settings
from chmm_jax.kernels import collapsed_nuts, mixture
from chmm_jax.kernels.state import MixtureState
from chmm_jax.model import space
from chmm_jax.model.structure import BaseModel


class Method(Protocol):
    """A sampler as the driver sees it. It is a static pytree."""

    @property
    def model(self) -> BaseModel: ...

    @property
    def statistics(self) -> tuple[str, ...]:
        """The names of the scalars that `step` reports."""

    @property
    def needs_covariance(self) -> bool:
        """Whether `init` reads its covariance [d, d]; if not, it gets a scalar."""

    @property
    def per_individual(self) -> Any:
        """A prefix of the state's pytree: true where the leaves have individuals first."""

    def padded(self, data: Any, num_devices: int, axis_name: str) -> Any:
        """Return the data ready for their last axis to be split among devices."""

    def init(self, rng_key: Array, coordinates: Array, covariance: Array, data: Any) -> Any:
        """Start at unconstrained `coordinates`; `covariance` is a guess at the posterior's."""

    def step(self, rng_key: Array, state: Any, data: Any) -> tuple[Any, Any, Sequence[Array]]:
        """Return the next state, its parameters and its statistics."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nuts:
    """Collapsed NUTS. Its data are the groups of `collapsed.merge`."""

    model: BaseModel
    num_warmup: int
    target_acceptance_rate: float

    statistics = ("diverging", "acceptance_rate", "n_steps", "energy", "lp", "step_size")
    needs_covariance = True
    per_individual = False

    def padded(self, data: Any, num_devices: int, axis_name: str) -> Any:
        return tuple(group.padded(num_devices, axis_name) for group in data)

    def init(self, rng_key: Array, coordinates: Array, covariance: Array, data: Any) -> Any:
        return collapsed_nuts.start(self.model, data, coordinates, covariance, 0.1)

    def step(self, rng_key: Array, state: Any, data: Any) -> tuple[Any, Any, Sequence[Array]]:
        kernel = collapsed_nuts.build_kernel(
            self.model,
            num_warmup=self.num_warmup,
            target_acceptance_rate=self.target_acceptance_rate,
        )
        state, info = kernel(rng_key, state, data)
        trajectory = (
            info.is_divergent,
            info.acceptance_rate,
            info.num_integration_steps,
            info.energy,
        )
        log_density = state.logdensity + (0 if state.offset is None else state.offset)
        return state, state.position, (*trajectory, log_density, state.tuning.step_size)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gibbs:
    """The Gibbs sweep with one of the latent kernels."""

    model: BaseModel
    num_warmup: int
    sampler: str
    num_particles: int
    transition: str

    statistics = ("acceptance_rate",)
    needs_covariance = False
    per_individual = MixtureState._make((False, True, True, False))

    def padded(self, data: Any, num_devices: int, axis_name: str) -> Any:
        return data.padded(num_devices, axis_name)

    def _latent(self) -> Callable:
        particles = {"num_particles": self.num_particles}
        kernels: dict[str, Callable] = {
            "ffbs": algorithms.ffbs,
            "iffbs": algorithms.iffbs,
            "iffbs-heuristic": algorithms.iffbs,
            "fffbs": algorithms.fffbs,
            "fffbs-exact": functools.partial(algorithms.fffbs, exact=True),
            "particle-gibbs": functools.partial(algorithms.particle_gibbs, **particles),
            "particle-filter": functools.partial(algorithms.particle_filter, **particles),
        }
        return kernels[self.sampler]

    def init(self, rng_key: Array, coordinates: Array, covariance: Array, data: Any) -> Any:
        params, _ = space.constrain(self.model, coordinates)
        return mixture.init(params, self.model, data, rng_key, transition=self.transition)

    def step(self, rng_key: Array, state: Any, data: Any) -> tuple[Any, Any, Sequence[Array]]:
        kernel = mixture.build_kernel(
            self.model,
            latent=self._latent(),
            transition=self.transition,
            num_warmup=self.num_warmup,
            label_update="heuristic" if self.sampler == "iffbs-heuristic" else "exact",
        )
        state, info = kernel(rng_key, state, data)
        return state, state.position, (info.acceptance_rate.mean(),)


def method_of(model: BaseModel, settings: Settings) -> Nuts | Gibbs:
    """Return the method for settings whose sampler and warm-up are decided."""
    assert settings.num_warmup is not None
    if settings.sampler == "nuts":
        return Nuts(model, settings.num_warmup, settings.target_acceptance_rate)
    return Gibbs(
        model, settings.num_warmup, settings.sampler, settings.num_particles, settings.transition
    )
