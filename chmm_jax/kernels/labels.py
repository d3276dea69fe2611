"""The step that draws labels and states, with any latent kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from chmm_jax.errors import InputError, check_choice
from chmm_jax.kernels.state import MixtureState
from chmm_jax.latent import devices, ffbs, fusion, iffbs, tiles, transitions
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.hmm import CoupledHMM
from chmm_jax.latent.protocol import LatentAlgorithm, Sampler
from chmm_jax.latent.stack import Draw, Stack, choose, hmm_of, to_paths, to_states
from chmm_jax.model import clusters
from chmm_jax.model.data import Data, tile_size
from chmm_jax.model.structure import BaseModel

LatentFactory = Callable[[CoupledHMM], SamplingAlgorithm]

_SMALL_JOINT_STATE = 256


def draw(
    rng_key: Array, sampler: Sampler, model: BaseModel, state: MixtureState, data: Data
) -> tuple[MixtureState, Array]:
    """Redraw labels and states a tile at a time; also return the log-likelihoods [N]."""

    def of_tile(key: Array, data: Data, current: tuple) -> tuple:
        stack = clusters.stack_of_clusters(model, state.position, data)
        log_weights = clusters.log_weights(state.position, data)
        new = sampler(key, stack, log_weights, current[0], to_paths(current[1].array))
        log_likelihood = nx.log_total(log_weights + new.log_likelihood)
        return new.choice, tiles.First(to_states(new.paths, stack)), log_likelihood

    labels, states = (jnp.asarray(x, jnp.int32) for x in (state.labels, state.states))
    key, current = (
        devices.own_key(rng_key, data.axis_name),
        (labels, tiles.First(states), jnp.zeros(len(labels))),
    )
    # Tiles that suit `ffbs` on a small joint state spare it a tiling of its own.
    size = tile_size(model, data, min(model.num_joint_states, 16))
    labels, drawn, log_likelihood = tiles.update_over(of_tile, key, data, current, size)
    return state._replace(labels=labels, states=drawn.array), log_likelihood


def _or_default(model: BaseModel, latent: LatentFactory | None) -> LatentFactory:
    small = model.num_joint_states <= _SMALL_JOINT_STATE or len(model.latent_states) == 1
    return latent or (ffbs if small else iffbs).as_top_level_api


def sampler_of(model: BaseModel, latent: LatentFactory | None, label_update: str) -> Sampler:
    """Return the sampler of `latent`: by default `ffbs` for a small joint state, and else `iffbs`."""
    latent = _or_default(model, latent)
    return lambda key, stack, *rest: _sampler_for(latent, label_update, stack)(key, stack, *rest)


def check_latent(
    model: BaseModel, data: Data, latent: LatentFactory | None, label_update: str
) -> None:
    """Raise now what the first sweep would raise about its latent kernel. Nothing is compiled."""

    def build(params: Any, data: Data) -> None:
        _sampler_for(
            _or_default(model, latent),
            label_update,
            clusters.stack_of_clusters(model, params, data),
        )

    shapes = {
        n: jax.ShapeDtypeStruct(b.shape, jnp.result_type(float)) for n, b in model.blocks.items()
    }
    jax.eval_shape(build, model.params_type(**shapes), data)


def _sampler_for(latent: LatentFactory, label_update: str, stack: Stack) -> Sampler:
    """Return the function that draws labels and paths together.

    Our own kernels each know an exact way that sums out some or all of the path. For any other
    kernel the label is drawn given the whole path, which is exact too but mixes more slowly.
    """
    check_choice("label_update", label_update, ("exact", "heuristic"))
    algorithm = latent(hmm_of(stack.candidate(0))) if callable(latent) else latent
    if not callable(latent) or not hasattr(algorithm, "step"):
        raise InputError(
            f"latent is {latent!r}. Pass a function from a CoupledHMM to a latent kernel, such as "
            "cj.ffbs or functools.partial(cj.particle_gibbs, num_particles=20)."
        )
    if label_update == "exact" and isinstance(algorithm, LatentAlgorithm):
        return algorithm.sampler

    def sample(key: Array, stack: Stack, log_weights: Array, choice: Array, paths: Array) -> Draw:
        choice_key, path_key = jax.random.split(key)
        proposals, log_likelihood = _in_every_cluster(path_key, latent, stack, paths)
        if label_update == "exact":
            log_likelihood = transitions.path_log_density(stack, paths)
        choice = choose(choice_key, log_weights + log_likelihood)
        return Draw(choice, nx.pick(proposals, choice), log_likelihood)

    return sample


def _in_every_cluster(
    rng_key: Array, latent: LatentFactory, stack: Stack, paths: Array
) -> tuple[Array, Array]:
    """Take one step from `paths` under each cluster; return [M, T, C, N] and [M, N]."""

    def step(row: tuple[Array, Array]) -> tuple[Array, Array]:
        init_key, step_key = jax.random.split(row[0])
        algorithm = latent(hmm_of(stack.candidate(row[1])))
        state, info = algorithm.step(step_key, algorithm.init(to_states(paths, stack), init_key))
        return to_paths(state.position), getattr(info, "log_likelihood", jnp.zeros(paths.shape[2]))

    count = stack.num_candidates
    return fusion.map_rows(step, (jax.random.split(rng_key, count), jnp.arange(count)))
