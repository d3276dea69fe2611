"""The Gibbs sweep of a mixture of coupled HMMs: the paper's Algorithm 3.

One sweep draws the initial probabilities, β, the emission probabilities and the weights given
labels and states, and then labels and states together given the parameters. With a `JointModel` of
one cluster it is Algorithm 2.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from chmm_jax.kernels import coefficients, steps
from chmm_jax.kernels.labels import LatentFactory, check_latent, draw
from chmm_jax.kernels.state import MixtureState
from chmm_jax.kernels.tuning import select
from chmm_jax.latent import devices, uncoupled
from chmm_jax.model.checks import checked_params
from chmm_jax.model.data import Data, prepare
from chmm_jax.model.landmarks import Landmarks
from chmm_jax.model.structure import BaseModel


class MixtureInfo(NamedTuple):
    """What one sweep found.

    Attributes:
        log_likelihood: [N], at the new parameters, of the kind that the latent kernel states.
        acceptance_rate: [M, C], of the β step.
    """

    log_likelihood: Array
    acceptance_rate: Array


def init(
    position: Any,
    model: BaseModel,
    observations: Any,
    rng_key: Array | None = None,
    *,
    transition: coefficients.Transition = "random-walk",
) -> MixtureState:
    """Start at the parameters `position`, with labels and states that are possible under them."""
    position, data = checked_params(model, position), prepare(model, observations)
    rng_key = jax.random.key(0) if rng_key is None else rng_key
    tuning = coefficients.initial_tuning(model, coefficients.resolve(transition, None, 0)[0])
    return start_latent(rng_key, model, position, data)._replace(position=position, tuning=tuning)


@jax.jit
def start_latent(rng_key: Array, model: BaseModel, params: Any, data: Data) -> MixtureState:
    """Draw labels and states as if the processes were not coupled."""
    length, _, individuals = data.symbols.shape
    states = jnp.zeros((individuals, length, len(model.latent_states)), jnp.int32)
    return draw(
        rng_key, uncoupled.sample, model, MixtureState(params, states[:, 0, 0], states), data
    )[0]


def held_in_order(
    rng_key: Array, state: MixtureState, model: BaseModel, before: Any, landmarks: Landmarks | None
) -> MixtureState:
    """Return to the initial and emission probabilities of `before`, if the landmarks refuse the new ones.

    Given the states, these are independent of the other parameters, so they can be refused alone.
    """
    if landmarks is None:
        return state
    names = {"initial", "initial_effect", "emission"} & set(model.blocks)
    refused = state.position._replace(**{name: getattr(before, name) for name in names})
    is_kept = landmarks.accepts(rng_key, model, before, state.position)
    return state._replace(position=select(is_kept, state.position, refused))


def sweep(
    model: BaseModel,
    latent: LatentFactory | None,
    transition: coefficients.Transition,
    num_transition_steps: int,
    label_update: str,
    rng_key: Array,
    state: MixtureState,
    data: Data,
    landmarks: Landmarks | None = None,
) -> tuple[MixtureState, MixtureInfo]:
    """Make one sweep. With `landmarks`, the states keep the numbering that those give them."""
    keys, before = jax.random.split(rng_key, 5), state.position
    data = data.at_posterior_draws(model)
    state, _ = steps.update_initial(keys[0], state, model, data)
    state, rate = steps.update_transition(
        keys[1], state, model, data, transition, num_transition_steps
    )
    state, _ = steps.update_emission(keys[2], state, model, data)
    state = held_in_order(jax.random.fold_in(rng_key, len(keys)), state, model, before, landmarks)
    state, _ = steps.update_weights(keys[3], state, model, data)
    state, log_likelihood = steps.update_latent(keys[4], state, model, data, latent, label_update)
    return state, MixtureInfo(log_likelihood, rate)


def build_kernel(
    model: BaseModel,
    *,
    latent: LatentFactory | None = None,
    transition: coefficients.Transition = "random-walk",
    num_transition_steps: int | None = None,
    num_warmup: int = 500,
    label_update: str = "exact",
) -> Callable:
    """Return `kernel(rng_key, state, observations)`. The arguments are those of `cj.mixture`."""
    transition, num_steps = coefficients.resolve(transition, num_transition_steps, num_warmup)
    step = jax.jit(functools.partial(sweep, model, latent, transition, num_steps, label_update))

    def kernel(
        rng_key: Array, state: MixtureState, observations: Any
    ) -> tuple[MixtureState, MixtureInfo]:
        return step(rng_key, state, prepare(model, observations))

    return kernel


def bind(model: BaseModel, data: Data, init: Callable, kernel: Callable) -> SamplingAlgorithm:
    """Return the algorithm that runs a sweep's `init` and `kernel` on these data."""

    def init_fn(position: Any, rng_key: Array | None = None) -> MixtureState:
        return init(position, model, data, rng_key)

    def step_fn(rng_key: Array, state: MixtureState) -> tuple[MixtureState, Any]:
        return kernel(rng_key, state, data)

    return SamplingAlgorithm(init_fn, step_fn)


def as_top_level_api(
    model: BaseModel,
    observations: Any,
    latent: LatentFactory | None = None,
    transition: coefficients.Transition = "random-walk",
    *,
    num_transition_steps: int | None = None,
    num_warmup: int = 500,
    label_update: str = "exact",
    covariates: Mapping[str, Any] | None = None,
    labels: Any = None,
) -> SamplingAlgorithm:
    """The Gibbs sweep. Its position is a `Params`.

    Args:
        model: a `Model` or a `JointModel`.
        observations: integers [N, T, D], −1 for missing.
        latent: a function from a `CoupledHMM` to a latent kernel, such as `cj.particle_gibbs`.
            By default `cj.ffbs` for up to 256 joint states and `cj.iffbs` beyond. The sweep is
            exact whenever the kernel is.
        transition: the kernel of the β step. "random-walk" is the paper's `cj.adaptive_metropolis`
            and "hmc" follows gradients, which mixes far better when a process has many coefficients.
            Or pass any function from a log-density to a blackjax algorithm; it gets the vector of
            free coefficients of one cluster and process.
        num_transition_steps: its steps in each sweep; by default 5 for "random-walk", else 1.
        num_warmup: for how many sweeps a named β kernel tunes itself. Discard those.
        label_update: "exact", or "heuristic" for the paper's update with `cj.iffbs`.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names.
        labels: integers [N], each individual's known cluster or −1.
    """
    data = devices.resident(prepare(model, observations, covariates, labels))
    kernel = build_kernel(
        model,
        latent=latent,
        transition=transition,
        num_transition_steps=num_transition_steps,
        num_warmup=num_warmup,
        label_update=label_update,
    )
    check_latent(model, data, latent, label_update)
    return bind(model, data, functools.partial(init, transition=transition), kernel)
