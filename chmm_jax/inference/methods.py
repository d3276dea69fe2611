"""The samplers that `fit` offers, in the form that the driver runs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmm_jax import algorithms
from chmm_jax.inference import pointwise, tallies
from chmm_jax.inference.pooled_hmc import PooledHmc
from chmm_jax.inference.settings import APPROXIMATIONS, Settings
from chmm_jax.kernels import coefficients, collapsed_nuts, mixture, process_gibbs, processes
from chmm_jax.kernels.state import MixtureState
from chmm_jax.kernels.tuning import select
from chmm_jax.model import simulation, space, symmetry
from chmm_jax.model.data import Data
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
class _Independent:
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
class Nuts(_Independent):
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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gibbs(_Independent):
    """A Gibbs sweep: process-gibbs, or the paper's with one of the latent kernels. It needs no guide."""

    sampler: str
    num_particles: int
    transition: str
    averaging: Averaging | None = None

    statistics = ("acceptance_rate",)

    @property
    def per_individual(self) -> Any:
        return GibbsChain(False, True, True, False, self.averaging and tallies.PER_INDIVIDUAL)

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
            "particle-filter": functools.partial(algorithms.particle_filter, **particles),
            "particle-gibbs": functools.partial(algorithms.particle_gibbs, **particles),
        }
        return kernels[self.sampler]

    def has_small_steps(self, data: Any) -> bool:
        return self.sampler == "process-gibbs"

    def blank_guide(self) -> Any:
        return np.zeros(())

    def init(self, rng_key: Array, coordinates: Array, guide: Any, data: Any) -> GibbsChain:
        params, _ = space.constrain(self.model, coordinates)
        if self.sampler == "process-gibbs":
            state = process_gibbs.init(params, self.model, data, rng_key)
        else:
            state = mixture.init(params, self.model, data, rng_key, transition=self.transition)
        if self.averaging is None:
            return GibbsChain(*state, None)
        tally = tallies.empty(self.model, params, state.states)
        return GibbsChain(*state, tally._replace(count=tally.count - self.num_warmup))

    def _sweep(self, rng_key: Array, state: MixtureState, data: Any) -> tuple[MixtureState, Any]:
        arguments = rng_key, state, data, self.landmarks
        if self.sampler == "process-gibbs":
            return process_gibbs.sweep(self.model, self.num_warmup, processes.NUM_STEPS, *arguments)
        transition, num_steps = coefficients.resolve(self.transition, None, self.num_warmup)
        label_update = "heuristic" if self.sampler == "iffbs-heuristic" else "exact"
        return mixture.sweep(
            self.model, self._latent(), transition, num_steps, label_update, *arguments
        )

    def _counted(self, rng_key: Array, tally: tallies.Tally, state: MixtureState, data: Any) -> Any:
        assert self.averaging is not None
        (params, labels, states, _), (movable, is_ragged) = state, self.averaging
        if is_ragged:
            states = simulation.continued(rng_key, self.model, params, data, labels, states)
        return tallies.add(tally, self.model, movable, params, labels, states)

    def step(
        self, rng_key: Array, chain: GibbsChain, data: Any
    ) -> tuple[Any, Any, Sequence[Array]]:
        (state, info), tally = self._sweep(rng_key, MixtureState(*chain[:4]), data), chain.tally
        if tally is not None:
            tally = lax.cond(
                tally.count < 0,
                lambda tally: tally._replace(count=tally.count + 1),
                lambda tally: self._counted(jax.random.fold_in(rng_key, 2**31), tally, state, data),
                tally,
            )
        return GibbsChain(*state, tally), state.position, (info.acceptance_rate.mean(),)


def _acceptance_rate(model: BaseModel, settings: Settings) -> float:
    """Under a sparse prior an entry can leap from nothing to a size that the data refuse.

    Steps that suit the rest of the posterior would diverge there, so far fewer may be rejected.
    """
    rate = settings.target_acceptance_rate
    return 1 - (1 - rate) / 5 if model.is_sparse else rate


def pooled_hmc(model: BaseModel, settings: Settings, labels: Any) -> PooledHmc:
    """Return the sampler hmc, which also makes the pilot runs of any other."""
    movable = tuple(symmetry.movable_clusters(model, labels).tolist())
    return PooledHmc(model, settings.num_warmup, _acceptance_rate(model, settings), movable)


def method_of(model: BaseModel, settings: Settings, data: Data) -> PooledHmc | Nuts | Gibbs:
    """Return the method for settings whose sampler and warm-up are decided."""
    assert settings.num_warmup is not None
    sampler, averaging = settings.sampler, None
    if sampler == "hmc":
        return pooled_hmc(model, settings, data.labels)
    if sampler == "nuts":
        return Nuts(model, settings.num_warmup, _acceptance_rate(model, settings))
    if sampler == "process-gibbs" or not (
        sampler in (*APPROXIMATIONS, "ffbs") or pointwise.is_exact(model, data)
    ):
        movable = tuple(symmetry.movable_clusters(model, data.labels).tolist())
        averaging = Averaging(movable, bool(data.lengths.min() < len(data.symbols)))
    options = settings.num_particles, settings.transition, averaging
    return Gibbs(model, settings.num_warmup, sampler, *options)
