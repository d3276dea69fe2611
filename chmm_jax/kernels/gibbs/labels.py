"""The steps that change labels: a draw with any latent kernel, and a Metropolis move between clusters."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.errors import InputError, check_choice
from chmm_jax.kernels.gibbs import endings
from chmm_jax.kernels.gibbs import process_likelihood as likelihood
from chmm_jax.kernels.gibbs.layout import process_layout_of
from chmm_jax.kernels.gibbs.state import MixtureState
from chmm_jax.latent import conditional, ending_process, ffbs, iffbs, transitions
from chmm_jax.latent.hmm import AdditiveTransition, CoupledHMM
from chmm_jax.latent.protocol import LatentAlgorithm, Sampler
from chmm_jax.latent.stack import Draw, Stack, choose, hmm_of, to_paths, to_states
from chmm_jax.model import clusters
from chmm_jax.model.counts import Individuals
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import sweep_tile_size, tile_size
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
    key = devices.own_key(rng_key, data.axis_name)
    current = labels, tiles.IndividualsFirst(states), jnp.zeros(len(labels))
    size = sweep_tile_size(model, data)
    labels, drawn, log_likelihood = tiles.update_over(of_tile, key, data, current, size)
    return state._replace(labels=labels, states=drawn.array), log_likelihood


def _placeholder(model: BaseModel, data: Data) -> CoupledHMM:
    """Return an HMM with the shapes of one cluster's, and zeros for values."""
    sizes, (steps, _, individuals) = model.latent_states, data.symbols.shape
    states = len(sizes), max(sizes)
    inputs = effect = None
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
    own = _own_sampler(model, data, latent) if label_update == "exact" else None
    if (
        own is ffbs.sample
    ):  # It works on the joint state, where an ending is evidence like any other.
        return own
    return ending_process.for_endings(
        own or functools.partial(_with_any_kernel, latent, label_update)
    )


def _with_any_kernel(
    latent: LatentFactory,
    label_update: str,
    key: PRNGKeyArray,
    stack: Stack,
    log_weights: Array,
    choice: Array,
    paths: Array,
) -> Draw:
    choice_key, path_key = jax.random.split(key)
    proposals, log_likelihood = _in_every_cluster(path_key, latent, stack, paths)
    if label_update == "exact":
        log_likelihood = transitions.path_log_density(stack, paths)
    choice = choose(choice_key, log_weights + log_likelihood)
    return Draw(choice, nx.pick(proposals, choice), log_likelihood)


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


def switch(
    rng_key: PRNGKeyArray, state: MixtureState, model: BaseModel, data: Data
) -> tuple[MixtureState, Array]:
    """Offer everyone another cluster; also return the probability [N] with which each took it.

    Paths that were drawn in one cluster suit that cluster, so a label that is drawn given them seldom
    changes. Here the processes cross in turn: each has its path summed out, takes the other cluster's
    parameters, and draws a new path there. The product of their likelihood ratios makes a Metropolis
    test for the whole move, whose reverse takes the processes in the opposite order. So the step is
    exact (Nilmeier et al. 2011), and without coupling it compares the clusters with all paths summed out.

    Neither order is exact alone, so each individual tosses its own coin between them. Those who got the
    same order go through one scan together. An ending has no path to draw. It crosses before the
    processes in one order, and after them in the other.
    """
    if model.num_clusters == 1:
        return state, jnp.zeros(len(state.labels))
    params, processes = state.position, len(model.num_states)
    layout = process_layout_of(model)
    coefficients = layout.all_expanded(layout.vectors(params))
    allowed = jnp.asarray(model.blocks["intercept"].allowed[0])

    def of_tile(key: PRNGKeyArray, is_forward: Array, data: Data, current: tuple) -> tuple:
        labels, states, _ = current
        keys = jax.random.split(key, processes + 1)
        for_offer, for_acceptance = nx.uniforms(keys[-1], (2, len(labels)), coefficients.dtype)
        steps = 1 + (for_offer * (model.num_clusters - 1)).astype(labels.dtype)
        offered = fences.materialise((labels + steps) % model.num_clusters)
        ending_labels = jnp.where(is_forward, offered, labels)

        def cross(paths: conditional.Paths, row: tuple) -> tuple[conditional.Paths, Array]:
            process, key = row
            cavity = conditional.take_out(paths, coefficients, process)
            given = likelihood.given_for(model, params, data, process, paths, cavity, ending_labels)
            tables = fences.materialise(layout.tables(params, coefficients[:, process], process))
            in_each = conditional.logits_in_each(tables.coefficients, paths.features)
            here, there = (
                likelihood.forward(model, tables, allowed[process], given, own, in_each)
                for own in (labels, offered)
            )
            path = likelihood.draw_path(key, there, data, paths.states[process])
            paths = conditional.put_back(paths, cavity, process, path, there.logits, offered)
            return paths, there.log_likelihood - here.log_likelihood

        start = likelihood.paths_of(model, coefficients, Individuals(labels, states, data))
        order = jnp.where(is_forward, jnp.arange(processes), jnp.arange(processes)[::-1])
        paths, log_ratios = lax.scan(cross, start, (order, keys[:-1]))
        log_weights = clusters.log_weights(params, data)
        log_ratio = log_ratios.sum(0) + nx.pick(log_weights, offered) - nx.pick(log_weights, labels)
        at_crossing = jnp.where(is_forward, start.states, paths.states)
        before, after = (
            endings.log_likelihoods(model, params, data, at_crossing, own)
            for own in (labels, offered)
        )
        log_ratio += after - before
        chance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
        moves = for_acceptance < chance
        states = jnp.where(moves[:, None, None], likelihood.states_of(paths, data), states.array)
        return jnp.where(moves, offered, labels), tiles.IndividualsFirst(states), chance

    current = state.labels, tiles.IndividualsFirst(state.states), jnp.zeros(len(state.labels))
    coin_key, key = jax.random.split(devices.own_key(rng_key, data.axis_name))
    coins = jax.random.bernoulli(coin_key, shape=state.labels.shape)
    size = tile_size(model, data)
    labels, states, chance = tiles.update_by_side(of_tile, key, data, current, size, coins)
    return state._replace(labels=labels, states=states.array), chance
