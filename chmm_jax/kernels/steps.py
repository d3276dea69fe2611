"""The steps of the Gibbs sweep, to be reordered or replaced in a loop of your own.

Each is `step(rng_key, state, model, observations)`, returns a new `MixtureState` and a piece of
information, and leaves the posterior invariant on its own. `cj.mixture(...).init` or
`cj.process_gibbs(...).init` gives the first state.
`observations` is [N, T, D], or what `cj.prepare` makes of them and their covariates.

The steps count every state that is not −1, also after an individual's last observation. With emissions
of your own, pass None for `observations` to the steps of the weights, the first states and the moves.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from chmm_jax.errors import InputError, check_count, check_shape
from chmm_jax.kernels import coefficients, counts, effects, labels, processes, switching
from chmm_jax.kernels.process_likelihood import check_has_processes
from chmm_jax.kernels.state import MixtureState
from chmm_jax.kernels.sums import Individuals
from chmm_jax.latent import devices
from chmm_jax.model.data import Data, prepare
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel, JointModel

__all__ = [
    "update_emission",
    "update_initial",
    "update_labels",
    "update_latent",
    "update_processes",
    "update_transition",
    "update_weights",
]


def _data_for(state: MixtureState, model: BaseModel, observations: Any) -> Data:
    """Prepare the observations, if there are any, with each series as long as its states in `state`."""
    shape = state.states.shape[:2]
    if observations is None:
        observations = np.full((*shape, len(model.num_symbols)), -1, np.int8)
    data = prepare(model, observations)
    check_shape(
        "state.states",
        state.states,
        (len(data.lengths), len(data.symbols), len(model.latent_states)),
        "individual, step, process",
    )
    drawn = (state.states[:, :, 0] >= 0).sum(1, dtype=jnp.int32)
    lengths = jnp.where(data.lengths < 0, -1, jnp.maximum(data.lengths, drawn))
    return dataclasses.replace(data, lengths=lengths)


def _draw_dirichlet(
    rng_key: Array, state: MixtureState, model: BaseModel, name: str, tally: Array
) -> tuple[MixtureState, Array]:
    block = model.blocks[name]
    assert isinstance(block, Simplex)
    position = state.position._replace(**{name: block.draw(rng_key, tally)})
    return state._replace(position=position), tally


def _update_regression(
    rng_key: Array,
    state: MixtureState,
    model: BaseModel,
    data: Data,
    names: tuple[str, str],
    count: Callable[[BaseModel, Individuals], Array],
    log_likelihood: effects.LogLikelihood,
) -> tuple[MixtureState, Array]:
    """Update probabilities, together with the effects of covariates on them if there are any."""
    base, effect = model.blocks[names[0]], model.blocks.get(names[1])
    assert isinstance(base, Simplex)
    tally = count(model, everyone := Individuals.of(state, data))
    if effect is None or not effect.size:
        return _draw_dirichlet(rng_key, state, model, base.name, tally)
    target = effects.summed(log_likelihood, model, state.position, everyone)
    position = effects.update(rng_key, state.position, base, effect, tally, target)
    return state._replace(position=position), tally


def update_weights(
    rng_key: Array, state: MixtureState, model: BaseModel, observations: Any
) -> tuple[MixtureState, Array]:
    """Update the weights and any membership effects given the labels.

    Returns the new `MixtureState` and the clusters' sizes [M]. `observations` may be None.
    """
    data, names = _data_for(state, model, observations), ("weights", "membership_effect")
    return _update_regression(rng_key, state, model, data, names, counts.labels, effects.of_labels)


def update_initial(
    rng_key: Array, state: MixtureState, model: BaseModel, observations: Any
) -> tuple[MixtureState, Array]:
    """Update the initial probabilities and any effects on them, given the labels and first states.

    Returns the new `MixtureState` and the counts [M, C, K]. `observations` may be None.
    """
    data, names = _data_for(state, model, observations), ("initial", "initial_effect")
    return _update_regression(
        rng_key, state, model, data, names, counts.initial, effects.of_first_states
    )


def update_emission(
    rng_key: Array, state: MixtureState, model: BaseModel, observations: Any
) -> tuple[MixtureState, Array]:
    """Draw the emission probabilities given labels and states. Also returns counts [M, D, K, L]."""
    data = prepare(model, observations)
    tally = counts.emission(model, Individuals.of(state, data))
    state, _ = _draw_dirichlet(rng_key, state, model, "emission", tally)
    if data.is_invalid is not None:
        invalid = devices.total(jnp.sum, data.is_invalid.astype(jnp.int32), data.axis_name)
        emission = jnp.where(invalid > 0, jnp.nan, state.position.emission)
        state = state._replace(position=state.position._replace(emission=emission))
    return state, tally


def update_transition(
    rng_key: Array,
    state: MixtureState,
    model: BaseModel,
    observations: Any,
    transition: coefficients.Transition = "random-walk",
    num_transition_steps: int | None = None,
    num_warmup: int = 500,
) -> tuple[MixtureState, Array]:
    """Update β given labels and states. Also returns the acceptance rates [M, C].

    The options are those of `cj.mixture`, and the state must have been initialised with the same
    `transition`. A `JointModel` has no β, and draws its Dirichlet rows instead.
    `observations` may be None.
    """
    if isinstance(state.tuning, processes.ProcessTuning):
        raise InputError(
            "This state is tuned for update_processes. Start from cj.mixture(...).init, or swap the "
            "state's tuning for that one's around this step."
        )
    data = _data_for(state, model, observations)
    kernel, num_steps = coefficients.resolve(transition, num_transition_steps, num_warmup)
    always = jnp.ones((model.num_clusters, len(model.latent_states)))
    if isinstance(model, JointModel):
        tally = counts.transition(model, Individuals.of(state, data))[:, 0].swapaxes(1, 2)
        return _draw_dirichlet(rng_key, state, model, "transition", tally)[0], always
    if not model.blocks["intercept"].size:
        return state, always
    return coefficients.update(rng_key, state, model, data, kernel, num_steps)


def update_latent(
    rng_key: Array,
    state: MixtureState,
    model: BaseModel,
    observations: Any,
    latent: labels.LatentFactory | None = None,
    label_update: str = "exact",
) -> tuple[MixtureState, Array]:
    """Draw labels and states given the parameters. Also returns the log-likelihood [N].

    `latent` maps a `CoupledHMM` to a latent kernel, whose kind of likelihood is returned, mixed
    over the clusters. With `label_update="heuristic"` the label is drawn in proportion to weight
    × that likelihood, whatever its kind: with `iffbs` this is the paper's inexact update.
    """
    sampler = labels.sampler_of(model, latent, label_update)
    return labels.draw(rng_key, sampler, model, state, prepare(model, observations))


def update_processes(
    rng_key: Array,
    state: MixtureState,
    model: BaseModel,
    observations: Any,
    num_warmup: int = 200,
    num_integration_steps: int | None = None,
) -> tuple[MixtureState, Array]:
    """Update each process's parameters with its path summed out, and then that path.

    Those are its initial probabilities, its β and the emissions of its channels. Rows with a sparse
    prior and the effects of covariates on the first states stay as they are. The options are those of
    `cj.process_gibbs`, whose `init` must have made the state. Also returns the acceptance rates [M, C].
    """
    data = prepare(model, observations)
    check_has_processes(model)
    if not isinstance(state.tuning, processes.ProcessTuning):
        raise InputError(
            "This state is not tuned for update_processes. Start from cj.process_gibbs(...).init."
        )
    num_steps = processes.resolve_num_steps(model, num_integration_steps)
    return processes.update(
        rng_key, state, model, data, check_count("num_warmup", num_warmup, 0), num_steps
    )


def update_labels(
    rng_key: Array, state: MixtureState, model: BaseModel, observations: Any
) -> tuple[MixtureState, Array]:
    """Offer each individual another cluster with new paths, which are drawn there one at a time.

    It changes labels far more often than `update_latent` does with `cj.iffbs`, and leaves the paths
    of those who stay as they are. Also returns the probability [N] with which each moved.
    """
    data = prepare(model, observations)
    check_has_processes(model)
    return switching.update(rng_key, state, model, data)
