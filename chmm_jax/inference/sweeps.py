"""The Gibbs samplers, in the form that the driver runs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from chmm_jax import algorithms
from chmm_jax.inference import tallies
from chmm_jax.inference.methods import Independent
from chmm_jax.kernels import coefficients, mixture, process_gibbs, processes
from chmm_jax.kernels.state import MixtureState
from chmm_jax.model import simulation, space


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


@dataclasses.dataclass(frozen=True)
class Gibbs(Independent):
    """A Gibbs sampler, which needs no guide. Subclasses define `first_state` and `sweep`."""

    averaging: Averaging | None = dataclasses.field(default=None, kw_only=True)

    statistics = ("acceptance_rate",)

    def first_state(self, rng_key: Array, params: Any, data: Any) -> MixtureState:
        raise NotImplementedError

    def sweep(self, rng_key: Array, state: MixtureState, data: Any) -> tuple[MixtureState, Any]:
        raise NotImplementedError

    @property
    def per_individual(self) -> Any:
        return GibbsChain(False, True, True, False, self.averaging and tallies.PER_INDIVIDUAL)

    def padded(self, data: Any, num_devices: int, axis_name: str) -> Any:
        return data.padded(num_devices, axis_name)

    def has_small_steps(self, data: Any) -> bool:
        return False

    def blank_guide(self) -> Any:
        return np.zeros(())

    def init(self, rng_key: Array, coordinates: Array, guide: Any, data: Any) -> GibbsChain:
        params, _ = space.constrain(self.model, coordinates)
        state = self.first_state(rng_key, params, data)
        if self.averaging is None:
            return GibbsChain(*state, None)
        tally = tallies.empty(self.model, params, state.states)
        return GibbsChain(*state, tally._replace(count=tally.count - self.num_warmup))

    def _counted(self, rng_key: Array, tally: tallies.Tally, state: MixtureState, data: Any) -> Any:
        assert self.averaging is not None
        (params, labels, states, _), (movable, is_ragged) = state, self.averaging
        if is_ragged:
            states = simulation.continued(rng_key, self.model, params, data, labels, states)
        return tallies.add(tally, self.model, movable, params, labels, states)

    def step(
        self, rng_key: Array, chain: GibbsChain, data: Any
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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ProcessGibbs(Gibbs):
    """The sweep that moves each process's parameters with its path summed out."""

    def has_small_steps(self, data: Any) -> bool:
        return True

    def first_state(self, rng_key: Array, params: Any, data: Any) -> MixtureState:
        return process_gibbs.init(params, self.model, data, rng_key)

    def sweep(self, rng_key: Array, state: MixtureState, data: Any) -> tuple[MixtureState, Any]:
        num_steps = processes.resolve_num_steps(self.model, None)
        return process_gibbs.sweep(
            self.model, self.num_warmup, num_steps, rng_key, state, data, self.landmarks
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LatentGibbs(Gibbs):
    """The paper's sweep, which draws all states with one of the latent kernels."""

    sampler: str
    num_particles: int
    transition: str

    def _latent(self) -> Callable:
        particles = {"num_particles": self.num_particles}
        kernels: dict[str, Callable] = {
            "ffbs": algorithms.ffbs,
            "iffbs": algorithms.iffbs,
            "iffbs-heuristic": algorithms.iffbs,
            "fffbs": algorithms.fffbs,
            "fffbs-exact": functools.partial(algorithms.fffbs, exact=True),
            "particle-filter": functools.partial(algorithms.particle_filter, **particles),
            "particle-gibbs": functools.partial(algorithms.particle_gibbs, **particles),
        }
        return kernels[self.sampler]

    def first_state(self, rng_key: Array, params: Any, data: Any) -> MixtureState:
        return mixture.init(params, self.model, data, rng_key, transition=self.transition)

    def sweep(self, rng_key: Array, state: MixtureState, data: Any) -> tuple[MixtureState, Any]:
        transition, num_steps = coefficients.resolve(self.transition, None, self.num_warmup)
        label_update = "heuristic" if self.sampler == "iffbs-heuristic" else "exact"
        recipe = self.model, self._latent(), transition, num_steps, label_update
        return mixture.sweep(*recipe, rng_key, state, data, self.landmarks)
