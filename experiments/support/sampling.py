"""The pattern behind every experiment: all data sets and all chains go through one `vmap`.

A sweep is made of `cj.steps` in three programs, and not of `cj.mixture` in one. Samplers that are
compared then share all but the last, and compiling is most of what a short run costs.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import chmm_jax as cj
from experiments.support import samplers
from experiments.support.samplers import Chains


def clock() -> float:
    """Return seconds: on a CPU those of this process alone, which other jobs do not lengthen."""
    return time.process_time() if jax.default_backend() == "cpu" else time.perf_counter()


def start(rng: np.random.Generator, model: Any) -> Any:
    """Return vague parameters: equal weights, accurate tests, no coupling, and random moves."""
    clusters, width = model.num_clusters, max(model.num_states)
    real = np.arange(width) < np.array(model.num_states)[:, None]
    pairs = real[:, :, None] & real[:, None]

    def rows(weights: np.ndarray) -> np.ndarray:
        total = weights.sum(-1, keepdims=True)
        return weights / np.where(total > 0, total, 1)

    weights = np.full(clusters, 1 / clusters)
    emission = rows(np.stack([pairs * (1 + 14 * np.eye(width))] * clusters))
    if isinstance(model, cj.JointModel):
        size = model.num_joint_states
        moves = rows(rng.gamma(2, size=(clusters, size + 1, size)))
        return cj.JointParams(weights, moves[:, 0], moves[:, 1:], emission)
    logits = 0.5 * rng.normal(size=(clusters, *pairs.shape)) * pairs
    intercept = logits - rows(1.0 * pairs) * logits.sum(-1, keepdims=True)
    initial = rows(rng.gamma(2, size=(clusters, *real.shape)) * real)
    coupling = np.zeros((clusters, len(real), len(real), width, width, width))
    return cj.Params(weights, initial, intercept, coupling, emission)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _batched(step: Callable, options: tuple, keys: Any, number: Any, *arguments: Any) -> Any:
    """Apply `step(key, state, observations, *options)` along the first axis of the arguments."""

    def one(key: jax.Array, state: Any, observations: jax.Array) -> Any:
        return step(jax.random.fold_in(key, number), state, observations, *options)

    return jax.vmap(one)(keys, *arguments)


def _init(key: jax.Array, position: Any, observations: Any, model: Any, kernel: str) -> Any:
    return cj.mixture.init(position, model, observations, key, transition=kernel)


def _transition(key: jax.Array, state: Any, observations: Any, model: Any, *kernel: Any) -> Any:
    return cj.steps.update_transition(key, state, model, observations, *kernel)[0]


def _dirichlets(key: jax.Array, state: Any, observations: Any, model: Any) -> Any:
    steps = cj.steps.update_initial, cj.steps.update_emission, cj.steps.update_weights
    for step, own_key in zip(steps, jax.random.split(key, 3), strict=True):
        state, _ = step(own_key, state, model, observations)
    return state


def _latent(key: Any, state: Any, observations: Any, model: Any, name: str, particles: int) -> Any:
    kernel = samplers.latent_kernel(name, particles)
    label_update = "heuristic" if name == "iffbs-heuristic" else "exact"
    return cj.steps.update_latent(key, state, model, observations, kernel, label_update)[0]


def _gibbs(
    name: str,
    model: Any,
    chains: Chains,
    keep: str,
    keys: Any,
    starts: Any,
    observations: Any,
    first_labels: Any,
) -> tuple[Any, float]:
    data = jax.device_put(np.repeat(observations, chains.num_chains, axis=0))
    kernel = samplers.transition_kernel(name, chains)

    def sweep(state: Any, number: int) -> Any:
        state = _batched(_transition, (model, *kernel), keys, 3 * number + 1, state, data)
        rest = _batched(
            _dirichlets, (model,), keys, 3 * number + 2, state._replace(tuning=None), data
        )
        rest = _batched(
            _latent, (model, name, chains.num_particles), keys, 3 * number + 3, rest, data
        )
        return rest._replace(tuning=state.tuning)

    state, kept = _batched(_init, (model, kernel[0]), keys, 0, starts, data), []
    jax.block_until_ready(sweep(state, 0))  # It compiles, off the clock.
    began = clock()
    for number in range(chains.num_warmup + chains.num_samples):
        if first_labels is not None and number < chains.num_warmup // 2:
            state = state._replace(labels=np.repeat(first_labels, chains.num_chains, axis=0))
        state = sweep(state, number)
        if (made := number + 1 - chains.num_warmup) > 0 and made % chains.thin == 0:
            kept.append(getattr(state, keep))
    kept = jax.device_get(kept)
    return jax.tree.map(lambda *x: np.stack(x, axis=1), *kept), clock() - began


def _nuts(
    model: Any, chains: Chains, keys: Any, starts: Any, observations: Any
) -> tuple[Any, float]:
    """Data sets take turns, since NUTS merges identical individuals only if they are not traced."""
    warmup, samples = (n // chains.nuts_discount for n in (chains.num_warmup, chains.num_samples))

    def chain(algorithm: Any, key: jax.Array, position: Any) -> Any:
        def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
            state, _ = algorithm.step(key, state)
            return state, state.position

        draws = jax.lax.scan(
            step, algorithm.init(position), jax.random.split(key, warmup + samples)
        )
        return jax.tree.map(lambda x: x[warmup:], draws[1])

    parts, seconds = [], 0.0
    for rows, data in zip(
        np.arange(len(keys)).reshape(len(observations), -1), observations, strict=True
    ):
        run = jax.vmap(functools.partial(chain, cj.collapsed_nuts(model, data, num_warmup=warmup)))
        arguments = jax.tree.map(lambda x, rows=rows: x[rows], (keys, starts))
        compiled, began = jax.jit(run).lower(*arguments).compile(), clock()
        parts.append(jax.device_get(compiled(*arguments)))
        seconds += clock() - began
    return jax.tree.map(lambda *x: np.concatenate(x), *parts), seconds


def sample(
    name: str,
    model: Any,
    observations: Any,
    chains: Chains,
    keep: str = "position",
    first_labels: Any = None,
) -> tuple[Any, float]:
    """Run a sampler on the data sets `observations` [S, N, T, D].

    Returns the state's field `keep` with the axes [S, chain, draw] first, and the seconds for one
    data set, compiling aside. Any `first_labels` [S, N] hold for the first half of the warm-up.
    """
    rng, count = np.random.default_rng(chains.seed), len(observations) * chains.num_chains
    keys = jax.random.split(jax.random.key(chains.seed), count)
    starts = jax.tree.map(lambda *x: np.stack(x), *(start(rng, model) for _ in range(count)))
    if name == "nuts":
        draws, seconds = _nuts(model, chains, keys, starts, np.asarray(observations))
    else:
        draws, seconds = _gibbs(
            name, model, chains, keep, keys, starts, np.asarray(observations), first_labels
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(draws)):
        raise FloatingPointError(f"{name} gave draws that are not finite. Set JAX_ENABLE_X64=1.")
    shape = len(observations), chains.num_chains
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), draws), seconds / shape[0]
