"""The step for parameters that no step of one cluster or process can move, given the labels and states.

Those are the parameters with ties, offsets or priors of their own, and the emissions of results that have
covariates or are uncertain. One trajectory of HMC moves them all, with the rest of their part of the model.
Its mass matrix is diagonal, and is learnt in the warm-up as the mean square of the gradient.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.errors import InputError
from chmm_jax.kernels import hamiltonian
from chmm_jax.kernels import tuning as warmup
from chmm_jax.kernels.gibbs import effects, endings
from chmm_jax.kernels.gibbs.state import MixtureState, individuals_of
from chmm_jax.model import ties
from chmm_jax.model.blocks import Block
from chmm_jax.model.counts import Individuals
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.symmetry import StateOrder
from chmm_jax.model.tiling import regression_tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import precision

_NUM_STEPS, _ACCEPTANCE_RATE, _LEAST_CURVATURE, _REMEMBERED_SHARE = 12, 0.8, 0.3, 0.15


class TiedTuning(NamedTuple):
    """The step size, and the curvature along each coordinate."""

    steps: warmup.Tuning
    curvature: Float[Array, " d"]


def check_can_sweep(model: BaseModel, data: Data | None = None) -> None:
    """Refuse what no Gibbs sampler takes."""
    if model.random_effects or (data is not None and data.case_weights is not None):
        what = "random effects" if model.random_effects else "case weights"
        raise InputError(
            f"A Gibbs sampler cannot take {what}. Use "
            "the sampler hmc or nuts, or the kernel ensemble_hmc, which take up to 4,096 joint states."
        )


def parts(model: BaseModel, data: Data) -> dict[str, list[Block]]:
    """Return the blocks that this step moves, by their part of the model. No other step may move those."""
    on_moves = ("intercept", "coupling", "transition_effect")
    plain = {
        "moves": [x for x in model.dynamics.blocks if x.name in on_moves],
        "initial": [x for x in model.dynamics.blocks if x.name.startswith("initial")],
        "endings": model.endings.blocks if model.endings else (),
    }
    found = {
        part: own for part, own in plain.items() if any(model.blocks[x.name] is not x for x in own)
    }
    of_emissions = [model.blocks[block.name] for block in model.emissions.blocks]
    if not (data.has_plain_symbols and all(map(ties.is_at_most_shared, of_emissions))):
        found["emission"] = of_emissions
    return {
        part: [model.blocks[x.name] for x in own if model.blocks[x.name].size]
        for part, own in found.items()
    }


def refuse(model: BaseModel, data: Data, part: str, step: str) -> None:
    """Refuse to let another step move one of the `parts`."""
    check_can_sweep(model, data)
    if part in parts(model, data):
        raise InputError(
            f"{step} cannot take this model's ties, offsets or term priors, nor results that have covariates "
            "or are uncertain. Use update_tied in its place."
        )


def _blocks(model: BaseModel, data: Data) -> list[Block]:
    return [block for own in parts(model, data).values() for block in own]


def initial_tuning(model: BaseModel, data: Data) -> TiedTuning | None:
    """Return the tuning before any step, or None if it has nothing to move."""
    check_can_sweep(model, data)
    size = sum(block.size for block in _blocks(model, data))
    return TiedTuning(warmup.start(size**-0.25 / 2, jnp.zeros(0)), jnp.ones(size)) if size else None


def _of_moves(model: BaseModel, params: AnyParams, some: Individuals) -> Array:
    intercept, coupling, effect = model.dynamics.transition(params)
    width, paths = intercept.shape[-1], some.paths.swapaxes(0, 1)
    before, after = paths[:, :-1], paths[:, 1:]
    logits = intercept[..., None, None]
    if coupling is not None:
        sources = jax.nn.one_hot(before, width, dtype=intercept.dtype, axis=1)[:, 1:]
        logits += jnp.einsum(
            "mcdkij,dktn->mcijtn", coupling[:, :, :, 1:], sources, precision="highest"
        )
    if effect is not None and (inputs := some.data.transition_covariates) is not None:
        logits += jnp.einsum("mqcij,tqn->mcijtn", effect, inputs[:-1], precision="highest")
    rows = nx.pick(nx.pick(logits, some.labels), before.clip(0)[:, None], axis=1)
    logs = nx.pick(nx.log_softmax(rows, axis=1), after.clip(0), axis=1)
    return jnp.where(some.moves_made[None], logs, 0).sum()


def _of_results(model: BaseModel, params: AnyParams, some: Individuals) -> Array:
    logs = nx.pick(model.emissions.of_each_process(params)(some.data), some.labels, axis=3)
    paths = model.dynamics.process_paths(some.paths.clip(0))
    return jnp.where(some.data.at_risk[:, None], nx.pick(logs, paths, axis=2), 0).sum()


def _of_endings(model: BaseModel, params: AnyParams, some: Individuals) -> Array:
    paths = some.paths.swapaxes(0, 1).clip(0)
    return endings.log_likelihoods(model, params, some.data, paths, some.labels).sum()


_LOG_LIKELIHOODS = {
    "moves": _of_moves,
    "initial": lambda model, params, some: effects.of_first_states(model, params, None, some),
    "emission": _of_results,
    "endings": _of_endings,
}


def _log_density(
    model: BaseModel, params: AnyParams, everyone: Individuals, coordinates: Array
) -> tuple[Array, AnyParams]:
    blocks, total = _blocks(model, everyone.data), jnp.zeros((), coordinates.dtype)
    for block, own in zip(
        blocks, jnp.split(coordinates, np.cumsum([x.size for x in blocks])[:-1]), strict=True
    ):
        value, log_prior = block.constrain(own)
        params, total = params._replace(**{block.name: value}), total + log_prior

    def of_tile(params: AnyParams, some: Individuals) -> Array:
        each = (_LOG_LIKELIHOODS[part](model, params, some) for part in parts(model, some.data))
        return functools.reduce(jnp.add, each)

    total += everyone.total(of_tile, params, regression_tile_size(model, everyone.data))
    return total + model.own_log_prior(params), params


def update(
    rng_key: PRNGKeyArray,
    state: MixtureState,
    model: BaseModel,
    data: Data,
    num_warmup: int,
    state_order: StateOrder | None = None,
) -> tuple[MixtureState, Array]:
    """Move the `parts`, if there are any. Also return the acceptance rate."""
    if (tuning := state.tied_tuning) is None:
        return state, jnp.ones(())
    given = model, state.position, individuals_of(state, data)
    target = hamiltonian.Target(functools.partial(_log_density, *given))
    position = jnp.concatenate(
        [x.unconstrain(getattr(state.position, x.name)) for x in _blocks(model, data)]
    )
    start, count = target.at(position, jnp.zeros(())), tuning.steps.num_steps
    rate = jnp.where(
        count < num_warmup, 1 / (1 + _REMEMBERED_SHARE * count.astype(position.dtype)), 0
    )
    curvature = tuning.curvature + rate * (jnp.nan_to_num(start.gradient**2) - tuning.curvature)
    sds = jax.lax.rsqrt(curvature + _LEAST_CURVATURE)

    momentum_key, uniform_key = jax.random.split(rng_key)
    momentum = jax.random.normal(momentum_key, position.shape, position.dtype)
    for_size, for_acceptance = jax.random.uniform(uniform_key, (2,), position.dtype)
    end, last, _ = hamiltonian.leapfrog(
        lambda x: target.at(x, start.log_weight),
        lambda point: sds * point.gradient,
        lambda x: sds * x,
        start,
        momentum,
        tuning.steps.step_size * (1 - 0.9 * for_size**2),
        _NUM_STEPS,
    )
    change = end.logdensity - start.logdensity
    if data.is_large and position.dtype == jnp.float32:
        change = precision.in_float64(
            lambda own, ends: jnp.diff(jax.lax.map(functools.partial(_log_density, *own), ends)[0])[
                0
            ],
            given,
            jnp.stack([position, end.position]),
        )
    log_ratio = drop = hamiltonian.energy_drop(
        change, hamiltonian.kinetic_energy(last) - hamiltonian.kinetic_energy(momentum)
    )
    if state_order is not None:
        log_ratio += state_order.log_weight(model, end.params) - state_order.log_weight(
            model, start.params
        )
    acceptance = jnp.exp(jnp.minimum(drop, 0))
    steps = warmup.Tuner(num_warmup, _ACCEPTANCE_RATE, 1).update(
        tuning.steps, position[:0], acceptance
    )
    params = warmup.select(jnp.log1p(-for_acceptance) <= log_ratio, end.params, state.position)
    return state._replace(position=params, tied_tuning=TiedTuning(steps, curvature)), acceptance
