"""Runs a sampler on several data sets until it converges, or until its budget is spent.

For the paper's sweep, all data sets and all chains go through one `vmap`. It is made of `cj.steps` in
three programs, and not of `cj.mixture` in one. Samplers that are compared then share all but the
last, and compiling is most of what a short run costs.
"""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import chmm_jax as cj
from chmm_jax.runtime import batching
from chmm_jax.sampling.plan import FEW_CHAINS
from experiments.support import samplers
from experiments.support.convergence import Convergence, judged
from experiments.support.draws import columns, of_data_set
from experiments.support.samplers import SAMPLERS, Chains

_MOST_DRAWS = 2000
_MORE_STARTS = 80

Watch = Callable[[int, Any], np.ndarray]
"""From the number of a data set and its draws, to the quantities [chain, draw, Q] that must converge."""


class Run(NamedTuple):
    """The chains on one data set.

    Attributes:
        draws: with the axes [chain, draw] first. Parameters are relabelled.
        sweeps: how many iterations of all chains lie behind those draws.
        seconds: warm-up included; compiling and any search for modes are not.
    """

    draws: Any
    sweeps: int
    seconds: float
    convergence: Convergence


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


def _lengths(name: str, chains: Chains, first: int, growth: float) -> list[int]:
    """List the lengths at which a run is judged, from `first` to the end of the sampler's budget."""
    most = first * (chains.extension if SAMPLERS[name].published else chains.exact_extension)
    lengths = [first]
    while lengths[-1] < most:
        lengths.append(min(math.ceil(lengths[-1] * growth), most))
    return lengths


def _gibbs(
    name: str, model: Any, chains: Chains, keep: str, observations: Any, first_labels: Any
) -> Iterator[tuple[Any, int, float]]:
    """At each length, yield the draws [S × chain, draw, ...], that length, and the seconds so far."""
    rng, count = np.random.default_rng(chains.seed), len(observations) * chains.num_chains
    keys = jax.random.split(jax.random.key(chains.seed), count)
    starts = jax.tree.map(lambda *x: np.stack(x), *(start(rng, model) for _ in range(count)))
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
    done, thin, seconds = 0, chains.thin, 0.0
    for length in _lengths(name, chains, chains.num_samples, 1.5):
        began = clock()
        for number in range(done, done := chains.num_warmup + length):
            if first_labels is not None and number < chains.num_warmup // 2:
                state = state._replace(labels=np.repeat(first_labels, chains.num_chains, axis=0))
            state = sweep(state, number)
            if (made := number + 1 - chains.num_warmup) > 0 and made % thin == 0:
                kept.append(jax.device_get(getattr(state, keep)))
                if len(kept) == _MOST_DRAWS:
                    kept, thin = kept[1::2], 2 * thin
        seconds += clock() - began
        yield jax.tree.map(lambda *x: np.stack(x, axis=1), *kept), length, seconds


def fit(
    name: str, model: Any, observations: Any, chains: Chains, draws: int | None = None
) -> cj.Fit:
    """Return `cj.fit` on one data set, of open length unless `draws` is given.

    If its search for modes does not converge, it is made again with more starts, as its verdict advises.
    """
    options: dict[str, Any] = {"seed": chains.seed, "max_seconds": chains.max_seconds}
    options |= {"num_samples": draws, "progress": False}
    found = cj.fit(observations, model, SAMPLERS[name].kernel, **options)
    if found.history["search"]["converged"]:
        return found
    return cj.fit(observations, model, SAMPLERS[name].kernel, num_starts=_MORE_STARTS, **options)


def replicates(function: Callable, items: Iterable) -> list:
    """Map a function that calls `fit`. Real data need its whole search, which the pure fit lacks."""
    return list(batching.side_by_side(function, items, FEW_CHAINS))


def run_of(found: cj.Fit, watched: np.ndarray | None = None) -> Run:
    """Judge a fit on the `watched` quantities, or else by its verdict. Its search must converge too."""
    settings = found.settings
    length = settings.num_samples * settings.thin
    values = columns(found.params) if watched is None else watched
    convergence = judged(values, settings.num_warmup + length)
    passes = found.verdict.converged if watched is None else convergence.converged
    convergence = convergence._replace(converged=passes and found.history["search"]["converged"])
    return Run(found.params, settings.num_chains * length, found.history["seconds"], convergence)


def _fitted(
    name: str, model: Any, observations: Any, chains: Chains, watch: Callable | None
) -> Run:
    if watch is None:
        return run_of(fit(name, model, observations, chains))
    # A longer fit begins anew, so it is much longer.
    for draws in _lengths(name, chains, chains.num_samples // chains.nuts_discount, 4):
        found = fit(name, model, observations, chains, draws)
        run = run_of(found, watch(found.params))
        if run.convergence.converged or not found.history["search"]["converged"]:
            break
    return run


def sample(
    name: str,
    model: Any,
    observations: Any,
    chains: Chains,
    watch: Watch | None = None,
    keep: str = "position",
    first_labels: Any = None,
) -> list[Run]:
    """Run a sampler on each of the data sets `observations` [S, N, T, D].

    By default all parameters must converge. The paper's sweep keeps its state's field `keep`, and
    holds any `first_labels` [S, N] for the first half of the warm-up.
    """
    observations, runs = np.asarray(observations), []
    if SAMPLERS[name].is_fitted:

        def of_one(index: int) -> Run:
            own_watch = watch and functools.partial(watch, index)
            return _fitted(name, model, observations[index], chains, own_watch)

        return replicates(of_one, range(len(observations)))
    rows = np.arange(len(observations) * chains.num_chains).reshape(len(observations), -1)
    for draws, length, seconds in _gibbs(name, model, chains, keep, observations, first_labels):
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(draws)):
            raise FloatingPointError(
                f"{name} gave draws that are not finite. Set JAX_ENABLE_X64=1."
            )
        runs = []
        for index, own_rows in enumerate(rows):
            own = of_data_set(draws, own_rows)
            own = cj.relabel(model, own) if keep == "position" else own
            values = columns(own) if watch is None else watch(index, own)
            convergence = judged(values, chains.num_warmup + length)
            runs.append(Run(own, chains.num_chains * length, seconds / len(rows), convergence))
        if all(run.convergence.converged for run in runs):
            break
    return runs
