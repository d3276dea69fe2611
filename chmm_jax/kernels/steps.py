"""The steps of the Gibbs sweep, to be reordered or replaced in a loop of your own.

Each is `step(rng_key, state, model, observations)`, returns a new `MixtureState` and a piece of
information, and leaves the posterior invariant on its own. `cj.mixture(...).init` or
`cj.process_gibbs(...).init` gives the first state.
`observations` is [N, T, D], or what `cj.prepare` makes of them and their covariates.

The steps count every state that is not −1, also after an individual's last observation. With emissions
of your own, pass None for `observations`, and give `update_latent` your `log_evidence`. The first state then
comes from `cj.mixture(model, cj.prepare(model, None, log_evidence=...)).init`.

Example:
    >>> import jax, chmm_jax as cj
    >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
    >>> params = cj.sample_prior(key, model)
    >>> observations = cj.simulate(key, model, params, 20, 4).observations
    >>> state = cj.mixture(model, observations).init(params)
    >>> for step, step_key in zip([cj.steps.update_weights, cj.steps.update_latent], jax.random.split(key)):
    ...     state, info = jax.jit(step)(step_key, state, model, observations)
    >>> state.labels.shape
    (20,)
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.errors import InputError, check_count, check_shape
from chmm_jax.kernels.gibbs import (
    coefficients,
    effects,
    endings,
    labels,
    own_prior,
    processes,
    readings,
    tied,
)
from chmm_jax.kernels.gibbs.process_likelihood import check_has_coefficients
from chmm_jax.kernels.gibbs.state import MixtureState, individuals_of
from chmm_jax.model import counts
from chmm_jax.model.clusters import check_on_a_grid
from chmm_jax.model.counts import Individuals
from chmm_jax.model.data import Data
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import devices
from chmm_jax.panel.inputs import Observations
from chmm_jax.panel.preparing import nothing_observed, prepare

__all__ = [
    "update_emission",
    "update_endings",
    "update_initial",
    "update_labels",
    "update_latent",
    "update_processes",
    "update_tied",
    "update_transition",
    "update_weights",
]


def _data_for(state: MixtureState, model: BaseModel, observations: Observations | None) -> Data:
    """Prepare the observations, if there are any, with each series as long as its states in `state`."""
    shape = state.states.shape[:2]
    if observations is None:
        observations = nothing_observed(model, shape)
    data = prepare(model, observations)
    check_shape(
        "state.states",
        state.states,
        (len(data.lengths), len(data.symbols), len(model.latent_states)),
        "individual, step, process",
    )
    drawn = (state.states[:, :, 0] >= 0).sum(1, dtype=jnp.int32)
    lengths = jnp.where(data.included, jnp.maximum(data.lengths, drawn), 0)
    return dataclasses.replace(data, lengths=lengths)


def _update_regression(
    rng_key: PRNGKeyArray,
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
    tally = count(model, everyone := individuals_of(state, data))
    if effect is None or not effect.size:
        position = state.position._replace(**{base.name: base.draw(rng_key, tally)})
        return state._replace(position=position), tally
    target = effects.summed(log_likelihood, model, state.position, everyone)
    position = effects.update(rng_key, state.position, base, effect, tally, target)
    return state._replace(position=position), tally


def update_weights(
    rng_key: PRNGKeyArray, state: MixtureState, model: BaseModel, observations: Observations | None
) -> tuple[MixtureState, Int[Array, " M"]]:
    """Update the weights and any membership effects given the labels.

    Returns the new `MixtureState` and the clusters' sizes [M]. `observations` may be None.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> state = cj.mixture(model, observations).init(params)
        >>> step = jax.jit(cj.steps.update_weights)
        >>> state, info = step(key, state, model, observations)
        >>> int(info.sum())
        20
    """
    data, names = _data_for(state, model, observations), ("weights", "membership_effect")
    tied.check_can_sweep(model, data)
    return _update_regression(rng_key, state, model, data, names, counts.labels, effects.of_labels)


def update_initial(
    rng_key: PRNGKeyArray, state: MixtureState, model: BaseModel, observations: Observations | None
) -> tuple[MixtureState, Int[Array, "M C K"]]:
    """Update the initial probabilities and any effects on them, given the labels and first states.

    Returns the new `MixtureState` and the counts [M, C, K]. `observations` may be None.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> state = cj.mixture(model, observations).init(params)
        >>> step = jax.jit(cj.steps.update_initial)
        >>> state, info = step(key, state, model, observations)
        >>> info.shape
        (2, 1, 2)
    """
    data, names = _data_for(state, model, observations), ("initial", "initial_effect")
    tied.refuse(model, data, "initial", "update_initial")
    return _update_regression(
        rng_key, state, model, data, names, counts.initial, effects.of_first_states
    )


def update_emission(
    rng_key: PRNGKeyArray, state: MixtureState, model: BaseModel, observations: Observations
) -> tuple[MixtureState, Int[Array, "M D K L"]]:
    """Draw the emission probabilities given labels and states. Also returns counts [M, D, K, L].

    The parameters of measured channels are moved by slice sampling.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> state = cj.mixture(model, observations).init(params)
        >>> step = jax.jit(cj.steps.update_emission)
        >>> state, info = step(key, state, model, observations)
        >>> int(info.sum())
        80
    """
    data = prepare(model, observations)
    tied.refuse(model, data, "emission", "update_emission")
    tally, block = (
        counts.emission(model, everyone := individuals_of(state, data)),
        model.blocks["emission"],
    )
    assert isinstance(block, Simplex)
    position = state.position._replace(emission=block.draw(rng_key, tally))
    position = readings.update(jax.random.fold_in(rng_key, 1), position, model, everyone)
    if data.is_invalid is not None:
        invalid = devices.total(jnp.sum, data.is_invalid.astype(jnp.int32), data.axis_name)
        names = (block.name for block in model.emissions.blocks)
        position = position._replace(
            **{name: jnp.where(invalid > 0, jnp.nan, getattr(position, name)) for name in names}
        )
    return state._replace(position=position), tally


def update_transition(
    rng_key: PRNGKeyArray,
    state: MixtureState,
    model: BaseModel,
    observations: Observations | None,
    transition: coefficients.CoefficientKernel = "random-walk",
    num_transition_steps: int | None = None,
    num_warmup: int = 500,
) -> tuple[MixtureState, Float[Array, "M C"]]:
    """Update β given labels and states. Also returns the acceptance rates [M, C].

    The options are those of `cj.mixture`, and the state must have been initialised with the same
    `transition`. A `JointModel` has no β, and draws its Dirichlet rows instead.
    `observations` may be None.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> state = cj.mixture(model, observations).init(params)
        >>> step = jax.jit(cj.steps.update_transition)
        >>> state, info = step(key, state, model, observations)
        >>> info.shape
        (2, 1)
    """
    if isinstance(state.tuning, processes.ProcessTuning):
        raise InputError(
            "This state is tuned for update_processes. Start from cj.mixture(...).init, or swap the "
            "state's tuning for that one's around this step."
        )
    check_on_a_grid(model, "update_transition")
    data = _data_for(state, model, observations)
    tied.refuse(model, data, "moves", "update_transition")
    kernel, num_steps = coefficients.resolve(transition, num_transition_steps, num_warmup)
    if model.dynamics.has_coefficients:
        return coefficients.update(rng_key, state, model, data, kernel, num_steps)
    moves = counts.moves(model, individuals_of(state, data))
    position = model.dynamics.update(rng_key, state.position, moves)
    position = own_prior.tested(rng_key, model, state.position, position)
    return state._replace(position=position), jnp.ones(moves.shape[:2])


def update_endings(
    rng_key: PRNGKeyArray, state: MixtureState, model: BaseModel, observations: Observations
) -> tuple[MixtureState, Float[Array, " M"]]:
    """Update the coefficients of the hazards given labels and states. Also returns the acceptance rates [M].

    A model without causes has none, and its state stays as it is.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2, causes=["death"]), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> study = cj.simulate(key, model, params, 20, 4)
        >>> ends = {"end_time": study.end_time, "end_cause": study.end_cause}
        >>> data = cj.prepare(model, study.observations, **ends)
        >>> state = cj.mixture(model, data).init(params)
        >>> state, info = jax.jit(cj.steps.update_endings)(key, state, model, data)
        >>> info.shape
        (2,)
    """
    if model.endings is None:
        return state, jnp.ones(model.num_clusters)
    check_on_a_grid(model, "update_endings")
    everyone = individuals_of(state, prepare(model, observations))
    tied.refuse(model, everyone.data, "endings", "update_endings")
    position, rates = endings.update(rng_key, state.position, model, everyone)
    return state._replace(position=position), rates


def update_tied(
    rng_key: PRNGKeyArray,
    state: MixtureState,
    model: BaseModel,
    observations: Observations,
    num_warmup: int = 500,
) -> tuple[MixtureState, Float[Array, ""]]:
    """Update what the other steps refuse, given labels and states. Also returns the acceptance rate.

    That is each part of the model that has a tie, an offset or a term prior: the first states, the moves, the
    hazards or the emissions. The last also belong here if results have covariates or are uncertain. It tunes
    itself for `num_warmup` calls.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model((2,), num_clusters=2, tied={"parameter": "intercept"}), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> state = cj.mixture(model, observations).init(params)
        >>> state, info = jax.jit(cj.steps.update_tied)(key, state, model, observations)
        >>> bool((state.position.intercept[0] == state.position.intercept[1]).all())
        True
    """
    return tied.update(rng_key, state, model, _data_for(state, model, observations), num_warmup)


def update_latent(
    rng_key: PRNGKeyArray,
    state: MixtureState,
    model: BaseModel,
    observations: Observations | None = None,
    latent: labels.LatentFactory | None = None,
    label_update: str = "exact",
    *,
    log_evidence: Float[Array, "M N T C K"] | None = None,
) -> tuple[MixtureState, Float[Array, " N"]]:
    """Draw labels and states given the parameters. Also returns the log-likelihood [N].

    `latent` maps a `CoupledHMM` to a latent kernel, whose kind of likelihood is returned, mixed
    over the clusters. With `label_update="heuristic"` the label is drawn in proportion to weight
    × that likelihood, whatever its kind: with `iffbs` this is the paper's inexact update.

    `log_evidence` [cluster, individual, step, process, state] is log p(data | state) from emissions of
    your own. It takes the place of `observations`, or adds to them.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> state = cj.mixture(model, observations).init(params)
        >>> step = jax.jit(cj.steps.update_latent)
        >>> state, info = step(key, state, model, observations)
        >>> info.shape
        (20,)
    """
    data = prepare(model, observations, log_evidence=log_evidence)
    sampler = labels.sampler_of(model, data, latent, label_update)
    return labels.draw(rng_key, sampler, model, state, data)


def update_processes(
    rng_key: PRNGKeyArray,
    state: MixtureState,
    model: BaseModel,
    observations: Observations,
    num_warmup: int = 200,
    num_integration_steps: int | None = None,
) -> tuple[MixtureState, Float[Array, "M C"]]:
    """Update each process's parameters with its path summed out, and then that path.

    Those are its initial probabilities, its β and the emissions of its channels. Rows with a sparse
    prior and the effects of covariates on the first states stay as they are. The options are those of
    `cj.process_gibbs`, whose `init` must have made the state. Also returns the acceptance rates [M, C].

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> state = cj.process_gibbs(model, observations).init(params)
        >>> step = jax.jit(cj.steps.update_processes)
        >>> state, info = step(key, state, model, observations)
        >>> info.shape
        (2, 1)
    """
    data = prepare(model, observations)
    check_has_coefficients(model)
    if not isinstance(state.tuning, processes.ProcessTuning):
        raise InputError(
            "This state is not tuned for update_processes. Start from cj.process_gibbs(...).init."
        )
    num_steps = processes.resolve_num_steps(model, num_integration_steps)
    return processes.update(
        rng_key, state, model, data, check_count("num_warmup", num_warmup, 0), num_steps
    )


def update_labels(
    rng_key: PRNGKeyArray, state: MixtureState, model: BaseModel, observations: Observations
) -> tuple[MixtureState, Float[Array, " N"]]:
    """Offer each individual another cluster with new paths, which are drawn there one at a time.

    It changes labels far more often than `update_latent` does with `cj.iffbs`, and leaves the paths
    of those who stay as they are. Also returns the probability [N] with which each moved.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> state = cj.process_gibbs(model, observations).init(params)
        >>> step = jax.jit(cj.steps.update_labels)
        >>> state, info = step(key, state, model, observations)
        >>> info.shape
        (20,)
    """
    data = prepare(model, observations)
    check_has_coefficients(model)
    return labels.switch(rng_key, state, model, data)
