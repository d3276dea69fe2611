"""Each individual's cluster and states, averaged inside a Gibbs chain as it runs.

The sweeps are also cut into batches of 1, 3, 5, … sweeps. The scatter of the batches' means gives the
Monte Carlo error, however long the run turns out to be. Clusters can change places while a chain
runs, so each sweep is counted under the numbering that is nearest to the chain's mean so far.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmm_jax.kernels import relabel
from chmm_jax.model import symmetry
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import loops
from chmm_jax.numerics.arrays import AnyArray

_LARGEST_MISMATCH, _FEWEST_MEMBERS = 0.03, 3


class Tally(NamedTuple):
    """One chain's sums. The first three are [N, clusters + steps × processes × states].

    Attributes:
        total: over the finished batches.
        squares: of each finished batch's sum, over its length.
        batch: over the batch that has begun.
        features: [M, F], the sum of `symmetry.cluster_features`.
    """

    total: Array
    squares: Array
    batch: Array
    features: Array
    num_sweeps: Array


PER_INDIVIDUAL = Tally._make((True, True, True, False, False))


class Averages(NamedTuple):
    """Probabilities [N, M] and [N, T, C, K], their Monte Carlo errors, and the sweeps behind them."""

    probabilities: tuple[np.ndarray, np.ndarray]
    errors: tuple[np.ndarray, np.ndarray]
    num_sweeps: int


def _features(model: BaseModel, params: AnyParams) -> Array:
    return symmetry.cluster_features(model, jax.tree.map(lambda x: x[None], params)._asdict())[0]


def empty(model: BaseModel, params: AnyParams, states: Array) -> Tally:
    """Return the tally of no sweeps, for states [N, T, C]."""
    zeros = jnp.zeros((len(states), model.num_clusters + states[0].size * max(model.num_states)))
    return Tally(
        zeros, zeros, zeros, jnp.zeros_like(_features(model, params)), jnp.zeros((), jnp.int32)
    )


def add(
    tally: Tally,
    model: BaseModel,
    movable: Sequence[int],
    params: AnyParams,
    labels: Array,
    states: Array,
) -> Tally:
    """Count one sweep. Its `states` [N, T, C] must go on to the end of the grid."""
    features, places = _features(model, params), jnp.arange(model.num_clusters)
    if len(free := np.array(movable)) > 1:
        mean = jnp.where(
            tally.num_sweeps > 0, tally.features / jnp.maximum(tally.num_sweeps, 1), features
        )
        places = jnp.argsort(relabel.nearest_order(features, mean, free))
    in_cluster = jax.nn.one_hot(places[labels], model.num_clusters)
    in_state = jax.nn.one_hot(states, max(model.num_states)).reshape(len(states), -1)
    tally = tally._replace(
        batch=tally.batch + jnp.hstack([in_cluster, in_state]),
        features=tally.features.at[places].add(features),
        num_sweeps=tally.num_sweeps + 1,
    )
    batches = jnp.round(jnp.sqrt(tally.num_sweeps)).astype(tally.num_sweeps.dtype)

    def finish(tally: Tally) -> Tally:
        squares = tally.squares + tally.batch**2 / (2 * batches - 1)
        return tally._replace(
            total=tally.total + tally.batch, squares=squares, batch=0 * tally.batch
        )

    return loops.either(batches**2 == tally.num_sweeps, lambda: finish(tally), lambda: tally)


def _renumbered(
    tally: Tally, model: BaseModel, movable: AnyArray, draws: AnyParams
) -> Tally | None:
    """Number a chain's clusters as its relabelled `draws` are; None if their states differ too."""
    features = symmetry.cluster_features(model, draws._asdict())
    own, wanted = tally.features / tally.num_sweeps, features.mean(0)
    order = np.arange(tally.total.shape[1])
    order[: len(own)] = relabel.nearest_order(own, wanted, movable)
    if symmetry.exchangeable_processes(model):
        # The two means differ only by the sweeps that thinning left out, or in an empty cluster.
        gaps = np.abs(own[order[: len(own)]] - wanted)
        error = features.std(0) / len(features) ** 0.5
        is_occupied = draws.weights.mean(0) * len(tally.total) >= _FEWEST_MEMBERS
        if (gaps > _LARGEST_MISMATCH + 4 * error)[is_occupied].any():
            return None
    return tally._replace(**{name: getattr(tally, name)[:, order] for name in Tally._fields[:3]})


def averages(
    tallies: Sequence[Tally],
    model: BaseModel,
    labels: AnyArray | None,
    params: AnyParams,
    num_steps: int,
) -> Averages | None:
    """Pool the chains' tallies, given their relabelled draws [chain, draw, ...].

    Returns None if they are too short to have an error, or if relabelling has renumbered states.
    """
    count, movable = int(tallies[0].num_sweeps), symmetry.movable_clusters(model, labels)
    if (batches := int(count**0.5)) < 2:
        return None
    chains = []
    for chain, tally in enumerate(tallies):
        draws = jax.tree.map(lambda x, chain=chain: x[chain], params)
        if (renumbered := _renumbered(tally, model, movable, draws)) is None:
            return None
        chains.append(renumbered)
    means = np.stack([(tally.total + tally.batch) / count for tally in chains])
    scatter = sum(np.maximum(tally.squares - tally.total**2 / batches**2, 0) for tally in chains)
    variance = scatter / (len(chains) * (batches - 1)) / count
    if len(chains) > 1:  # Batches miss changes that are slower than they are; chains do not.
        variance = np.maximum(variance, means.var(0, ddof=1))

    def parts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        clusters, states = np.split(values, [model.num_clusters], axis=1)
        return clusters, states.reshape(len(states), num_steps, len(model.num_states), -1)

    return Averages(
        parts(means.mean(0)), parts(np.sqrt(variance / len(chains))), count * len(chains)
    )
