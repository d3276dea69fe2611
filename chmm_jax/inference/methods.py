"""The samplers that `fit` offers, in the form that the driver runs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from chmm_jax.inference.settings import Settings
from chmm_jax.kernels import collapsed_nuts, mixture
from chmm_jax.latent import ffbs, fffbs, iffbs, particle_filter, particle_gibbs
from chmm_jax.model import space
from chmm_jax.model.structure import BaseModel


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nuts:
    """Collapsed NUTS. Its data are the groups of `collapsed.merge`."""

    model: BaseModel
    num_warmup: int
    target_acceptance_rate: float

    statistics = ("diverging", "acceptance_rate", "n_steps", "energy", "lp", "step_size")
    needs_covariance = True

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

    def _latent(self) -> Callable:
        kernels: dict[str, Callable] = {
            "ffbs": ffbs.as_top_level_api,
            "iffbs": iffbs.as_top_level_api,
            "iffbs-heuristic": iffbs.as_top_level_api,
            "fffbs": fffbs.as_top_level_api,
            "fffbs-exact": functools.partial(fffbs.as_top_level_api, exact=True),
        }
        for name, module in {
            "particle-gibbs": particle_gibbs,
            "particle-filter": particle_filter,
        }.items():
            kernels[name] = functools.partial(
                module.as_top_level_api, num_particles=self.num_particles
            )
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
