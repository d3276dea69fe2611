"""The step that draws labels and states, with any latent kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.errors import InputError, check_choice
from chmm_jax.kernels.gibbs.state import MixtureState
from chmm_jax.latent import ending_process, ffbs, iffbs, transitions
from chmm_jax.latent.hmm import AdditiveTransition, CoupledHMM
from chmm_jax.latent.protocol import LatentAlgorithm, Sampler
from chmm_jax.latent.stack import Draw, Stack, choose, hmm_of, to_paths, to_states
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import sweep_tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import devices, fences, tiles

LatentFactory = Callable[[CoupledHMM], SamplingAlgorithm]

_SMALL_JOINT_STATE = 256


def draw(
    rng_key: PRNGKeyArray, sampler: Sampler, model: BaseModel, state: MixtureState, data: Data
) -> tuple[MixtureState, Array]:
    """Redraw labels and states a tile at a time; also return the log-likelihoods [N]."""

    def of_tile(key: PRNGKeyArray, data: Data, current: tuple) -> tuple:
        stack = clusters.stack_of_clusters(model, state.position, data)
        log_weights = clusters.log_weights(state.position, data)
        new = sampler(key, stack, log_weights, current[0], to_paths(current[1].array))
        log_likelihood = nx.log_total(log_weights + new.log_likelihood)
        return new.choice, tiles.IndividualsFirst(to_states(new.paths, stack)), log_likelihood

    labels, states = (jnp.asarray(x, jnp.int32) for x in (state.labels, state.states))
    key, current = (
        devices.own_key(rng_key, data.axis_name),
        (labels, tiles.IndividualsFirst(states), jnp.zeros(len(labels))),
    )
    size = sweep_tile_size(model, data)
    labels, drawn, log_likelihood = tiles.update_over(of_tile, key, data, current, size)
    return state._replace(labels=labels, states=drawn.array), log_likelihood


def _placeholder(model: BaseModel, data: Data) -> CoupledHMM:
    """Return an HMM with the shapes of one cluster's, and zeros for values."""
    sizes, (steps, _, individuals) = model.latent_states, data.symbols.shape
    states, inputs, effect = (len(sizes), max(sizes)), None, None
    if data.transition_covariates is not None:
        inputs = jnp.zeros((individuals, steps, data.transition_covariates.shape[1]))
        effect = jnp.zeros((inputs.shape[2], *states, max(sizes)))
    transition = AdditiveTransition(jnp.zeros((*states, max(sizes))), None, effect)
    log_evidence, lengths = jnp.zeros((individuals, steps, *states)), jnp.zeros(individuals, int)
    return CoupledHMM(jnp.zeros(states), transition, log_evidence, inputs, lengths, sizes)


def _own_sampler(model: BaseModel, data: Data, latent: LatentFactory) -> Sampler | None:
    """Return the sampler behind `latent` if that is one of our kernels, given the HMM as it is.

    A factory may be any function, so it is asked with a placeholder. Nothing is computed or compiled.
    """
    found: list[Sampler] = []

    def ask() -> None:
        hmm = _placeholder(model, data)
        algorithm = latent(hmm) if callable(latent) else latent
        if not callable(latent) or not hasattr(algorithm, "step"):
            raise InputError(
                f"latent is {latent!r}. Pass a function from a CoupledHMM to a latent kernel, such as "
                "cj.ffbs or functools.partial(cj.particle_gibbs, num_particles=20)."
            )
        if isinstance(algorithm, LatentAlgorithm) and algorithm.hmm is hmm:
            found.append(algorithm.sampler)

    jax.eval_shape(ask)
    return found[0] if found else None


def sampler_of(
    model: BaseModel, data: Data, latent: LatentFactory | None, label_update: str
) -> Sampler:
    """Return the function that draws labels and paths together, or refuse the options.

    By default it is `ffbs` for a small joint state, and else `iffbs`. Our own kernels each know an
    exact way that sums out some or all of the path. For any other kernel the label is drawn given the
    whole path, which is exact too but mixes more slowly.
    """
    clusters.check_on_a_grid(model, "The draw of labels and states in a sweep")
    check_choice("label_update", label_update, ("exact", "heuristic"))
    is_small = model.num_joint_states <= _SMALL_JOINT_STATE or len(model.latent_states) == 1
    latent = latent or (ffbs if is_small else iffbs).as_top_level_api
    if (own := _own_sampler(model, data, latent)) and label_update == "exact":
        return own if own is ffbs.sample else ending_process.for_endings(own)

    def sample(
        key: PRNGKeyArray, stack: Stack, log_weights: Array, choice: Array, paths: Array
    ) -> Draw:
        choice_key, path_key = jax.random.split(key)
        proposals, log_likelihood = _in_every_cluster(path_key, latent, stack, paths)
        if label_update == "exact":
            log_likelihood = transitions.path_log_density(stack, paths)
        choice = choose(choice_key, log_weights + log_likelihood)
        return Draw(choice, nx.pick(proposals, choice), log_likelihood)

    return ending_process.for_endings(sample)


def _in_every_cluster(
    rng_key: PRNGKeyArray, latent: LatentFactory, stack: Stack, paths: Array
) -> tuple[Array, Array]:
    """Take one step from `paths` under each cluster; return [M, T, C, N] and [M, N]."""

    def step(row: tuple[Array, Array]) -> tuple[Array, Array]:
        init_key, step_key = jax.random.split(row[0])
        algorithm = latent(hmm_of(stack.candidate(row[1])))
        state, info = algorithm.step(step_key, algorithm.init(to_states(paths, stack), init_key))
        return to_paths(state.position), getattr(info, "log_likelihood", jnp.zeros(paths.shape[2]))

    count = stack.num_candidates
    return fences.map_rows(step, (jax.random.split(rng_key, count), jnp.arange(count)))
