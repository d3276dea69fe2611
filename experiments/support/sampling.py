"""The pattern behind every experiment: one compiled program for all data sets and all chains."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.diagnostics import ess_bulk, rhat

import chmm_jax as cj
from experiments.support import samplers
from experiments.support.samplers import Chains


def clock() -> float:
    """Return seconds: on a CPU those of this process alone, which other jobs do not lengthen."""
    return time.process_time() if jax.default_backend() == "cpu" else time.perf_counter()


def timed(function: Callable, *arguments: Any) -> tuple[Any, float]:
    """Compile and call `function`; return its result, and the seconds of the call alone."""
    compiled = jax.jit(function).lower(*arguments).compile()
    began = clock()
    result = jax.device_get(compiled(*arguments))
    return result, clock() - began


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


def sample(
    name: str,
    model: Any,
    observations: np.ndarray,
    chains: Chains,
    keep: Callable = lambda state: state.position,
) -> tuple[Any, float]:
    """Run a sampler on the data sets `observations` [S, N, T, D].

    Returns `keep(state)` with the axes [S, chain, draw] first, and the seconds for one data set.
    """
    if name == "nuts":
        warmup, samples = (
            n // chains.nuts_discount for n in (chains.num_warmup, chains.num_samples)
        )
        chains = dataclasses.replace(chains, num_warmup=warmup, num_samples=samples, thin=1)
    discarded, kept = -(-chains.num_warmup // chains.thin), chains.num_samples // chains.thin

    def chain(observations: Any, key: jax.Array, position: Any) -> Any:
        algorithm = samplers.algorithm(name, model, observations, chains)

        def draw(state: Any, keys: jax.Array) -> tuple[Any, Any]:
            state, _ = jax.lax.scan(lambda s, key: (algorithm.step(key, s)[0], None), state, keys)
            return state, keep(state)

        init_key, run_key = jax.random.split(key)
        keys = jax.random.split(run_key, (discarded + kept, chains.thin))
        _, draws = jax.lax.scan(draw, algorithm.init(position, init_key), keys)
        return jax.tree.map(lambda x: x[discarded:], draws)

    def all_chains(observations: Any, keys: jax.Array, positions: Any) -> Any:
        return jax.vmap(functools.partial(chain, observations))(keys, positions)

    rng, shape = np.random.default_rng(chains.seed), (len(observations), chains.num_chains)
    keys = jax.random.split(jax.random.key(chains.seed), shape)
    positions = jax.tree.map(
        lambda *x: np.reshape(x, shape + x[0].shape),
        *(start(rng, model) for _ in range(np.prod(shape))),
    )

    def one_by_one(keys: jax.Array, positions: Any) -> Any:
        """NUTS merges identical individuals, which it can do only if the data are not traced."""
        rows = (jax.tree.map(lambda x, s=s: x[s], (keys, positions)) for s in range(shape[0]))
        draws = [all_chains(data, *row) for data, row in zip(observations, rows, strict=True)]
        return jax.tree.map(lambda *x: jnp.stack(x), *draws)

    if name == "nuts":
        draws, seconds = timed(one_by_one, keys, positions)
    else:
        draws, seconds = timed(jax.vmap(all_chains), observations, keys, positions)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(draws)):
        raise FloatingPointError(f"{name} gave draws that are not finite. Set JAX_ENABLE_X64=1.")
    return draws, seconds / len(observations)


def of_data_set(draws: Any, index: int) -> Any:
    """Take one data set's part of a pytree."""
    return jax.tree.map(lambda x: x[index], draws)


def columns(params: Any) -> np.ndarray:
    """Return draws [chain, draw, ...] as [chain, draw, P], without the entries that are constant."""
    parts = [x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(params)]
    values = np.concatenate(parts, axis=2)
    return values[..., np.ptp(values, axis=(0, 1)) > 1e-6]


@jax.jit
def diagnose(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the bulk ESS and R-hat of draws [chain, draw, P]."""
    return ess_bulk(values).reshape(-1), rhat(values).reshape(-1)
