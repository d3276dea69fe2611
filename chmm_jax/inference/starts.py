"""Starting points: many short optimisations toward the posterior mode, under `vmap`.

Chains start around every mode that is nearly as high as the best, with twice the spread of a normal
approximation there, so that R-hat can tell when they disagree. Where the exact likelihood is too
dear, the optimiser follows that of the same model without coupling, which still finds the clusters.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from chmm_jax.inference import plan, relabel
from chmm_jax.inference.threads import in_parallel
from chmm_jax.latent import numerics as nx
from chmm_jax.latent import uncoupled
from chmm_jax.model import clusters, collapsed, space
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel, JointModel

_STEPS, _BATCH = 250, 4
_MOST_INDIVIDUALS, _MOST_CELLS = 5000, 20_000
_AFFORDABLE_GRADIENT = 0.02
COMPETITIVE = 4.0
"""A mode within this much log-density of the best gets chains of its own."""


class Mode(NamedTuple):
    """How far a mode's log-density lies below the best, and how many starts ended there."""

    deficit: float
    num_starts: int


class Starts(NamedTuple):
    """Coordinates [chain, d], covariances [chain, d, d] or [chain], and the modes found."""

    coordinates: np.ndarray
    covariances: np.ndarray
    modes: list[Mode]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Target:
    """A log-posterior, from merged groups or, without coupling, from plain data."""

    model: BaseModel
    data: Any
    repeats: float

    def __call__(self, coordinates: Array) -> tuple[Array, Any]:
        params, log_prior = space.constrain(self.model, coordinates)
        if isinstance(self.data, Data):
            masses = uncoupled.forward(
                stack := clusters.stack_of_clusters(self.model, params, self.data)
            )[1]
            by_cluster = nx.log(masses).sum((0, 1)) + stack.log_scale
            fit = nx.log_total(clusters.log_weights(params, self.data) + by_cluster).sum()
        else:
            fit = collapsed.total_log_likelihood(self.model, params, self.data)
        return log_prior + self.repeats * fit, params


@jax.jit
def _climb(target: _Target, points: Array, steps: Array) -> tuple[Array, Array, Array, Any]:
    """Take `steps` − 1 steps of Adam; return the points, log-densities, gradients and parameters."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, _STEPS, 0.01), b2=0.95)
    evaluate = jax.vmap(jax.value_and_grad(target, has_aux=True))

    def step(_: Array, carry: tuple) -> tuple:
        point, memory, _ = carry
        (value, params), gradient = evaluate(point)
        update, memory = optimiser.update(-gradient, memory)
        return point + update, memory, (point, value, gradient, params)

    zeros = jax.tree.map(
        lambda x: jnp.zeros((len(points), *x.shape), points.dtype),
        target.model.params_type(**target.model.blocks),
    )
    blank = (points, points[:, 0], points, zeros)
    return lax.fori_loop(0, steps, step, (points, optimiser.init(points), blank))[2]


def _climb_all(target: _Target, points: np.ndarray, steps: int) -> tuple[np.ndarray, ...]:
    size = _BATCH if jax.default_backend() == "cpu" else 64
    padded = np.resize(points, (-(-len(points) // size), size, points.shape[1]))
    padded = padded.astype(jnp.result_type(float))
    _climb(target, padded[0], np.int32(0))  # Compile once, and not in every thread.
    results = in_parallel(lambda batch: _climb(target, batch, np.int32(steps)), list(padded))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *results)


def _target(model: BaseModel, data: Data, rng: np.random.Generator, counted: np.ndarray) -> _Target:
    steps, _, individuals = data.symbols.shape

    order = rng.permutation(individuals)
    some = np.sort(order[:_MOST_INDIVIDUALS])
    part: Any = plan.merged(model, data.take(some), counted[some])
    if (
        not isinstance(model, JointModel)
        and plan.gradient_seconds(model, part) >= _AFFORDABLE_GRADIENT
    ):
        some = np.sort(order[: max(_MOST_CELLS // steps, 200)])
        part = data.take(some).hide(~counted[some])
    return _Target(model, jax.device_put(part), individuals / len(some))


def _scattered(model: BaseModel, rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw coordinates around the prior mean, so that states start with their intended meaning."""
    parts = []
    for block in model.blocks.values():
        spread = 0.3 if block.name in ("weights", "coupling") else 0.8
        parts.append(block.centre + spread * rng.normal(size=(count, block.size)))
    return np.concatenate(parts, axis=1)


def _distinct(model: BaseModel, values: np.ndarray, params: Any, known: Any) -> dict[int, int]:
    """Group the ends of the runs; map the best run of each group to its size, best first."""
    order = np.argsort(-values, kind="stable")
    aligned = relabel.relabel(model, jax.tree.map(lambda x: x[order[::-1]], params), known)
    features = relabel.cluster_features(model, aligned._asdict())[::-1]
    sizes: dict[int, int] = {}
    for rank, value in enumerate(values[order]):
        same = (
            leader
            for leader in sizes
            if values[order[leader]] - value < 1
            and np.abs(features[leader] - features[rank]).max() < 0.2
        )
        leader = next(same, rank)
        sizes[leader] = sizes.get(leader, 0) + 1
    return {int(order[leader]): size for leader, size in sizes.items()}


def _normal_approximation(target: _Target, mode: np.ndarray) -> np.ndarray:
    """Return a square root of the inverse curvature, from differences of gradients."""
    shifts = 0.02 * np.eye(len(mode))
    gradients = _climb_all(target, mode + np.concatenate([-shifts, shifts]), 1)[2]
    curvature = np.subtract(*np.split(gradients.astype(float), 2)) / 0.04
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    # Flat and rising directions get about the prior's spread.
    return vectors / np.sqrt(np.maximum(values, 1.0))


def find(
    model: BaseModel,
    data: Data,
    seed: int,
    num_chains: int,
    num_starts: int,
    dense: bool,
    counted: np.ndarray,
) -> Starts:
    """Return a starting point for each chain, and if `dense` a covariance to go with it.

    Only the individuals in the mask `counted` take part.
    """
    rng = np.random.default_rng(seed)
    target = _target(model, data, rng, counted)
    points, values, _, params = _climb_all(target, _scattered(model, rng, num_starts), _STEPS)
    if not (finite := np.isfinite(values)).any():
        raise FloatingPointError(
            "No starting point has a finite posterior density. Enable float64 with "
            "JAX_ENABLE_X64=1, or pass initial_params."
        )
    points, values, params = jax.tree.map(lambda x: x[finite], (points, values, params))
    values = values / target.repeats  # A sample tells modes apart only as well as its size allows.
    sizes = _distinct(model, values, params, data.labels)
    modes = [Mode(float(values.max() - values[run]), size) for run, size in sizes.items()]
    good = [run for run, mode in zip(sizes, modes, strict=True) if mode.deficit < COMPETITIVE]
    chosen = np.resize(good, num_chains)
    noise = rng.normal(size=points[chosen].shape)
    if not dense:
        return Starts(points[chosen] + 0.3 * noise, np.zeros(num_chains), modes)
    roots = {run: _normal_approximation(target, points[run]) for run in set(chosen)}
    root = np.stack([roots[run] for run in chosen])
    jitter = np.clip(2 * (root @ noise[..., None])[..., 0], -1, 1)
    return Starts(points[chosen] + jitter, root @ root.swapaxes(1, 2), modes)


def given(model: BaseModel, params: Any, num_chains: int, dense: bool) -> Starts:
    """Start every chain at `params`."""
    coordinates = np.tile(space.unconstrain(model, params), (num_chains, 1))
    covariance = 0.1 * np.eye(coordinates.shape[1]) if dense else np.zeros(())
    return Starts(coordinates, np.stack([covariance] * num_chains), [])
