"""Given the states, each cluster's and process's β is a multinomial logistic regression.

A row of the regression is a previous joint state, and its outcomes are counts. If there are fewer
joint states than moves, the rows are the joint states and the cost does not grow with N. Otherwise,
and with covariates, each move is a row of its own, and the rows are made a tile at a time.

The features are a constant, an indicator for each source and each of its states but the baseline,
and the scaled covariates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from chmm_jax.latent import joint
from chmm_jax.model import counts
from chmm_jax.model.covariates import units_of
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.sums import Individuals
from chmm_jax.model.tiling import regression_tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import devices, fences

_MOST_COUNTED_STATES = 2**16


class Rows(NamedTuple):
    """The data of all regressions. Those of one lack the axes M and C."""

    features: Array  # [F, R]
    previous: Array  # [C, R]
    outcomes: Array  # [M, C, K, R]

    def of(self, cluster: Array, process: Int[Array, ""]) -> "Rows":
        """Return the rows of one regression."""
        own = fences.materialise((self.previous[process], self.outcomes[cluster, process]))
        return Rows(self.features, *own)


Summation = Callable[[Callable[[Any, Rows], Any], Any], Any]
"""From `function` and `argument` to the sum of `function(argument, rows)` over a regression."""


def summations(model: BaseModel, everyone: Individuals) -> Callable[[Array, Array], Summation]:
    """Return the function from a cluster and a process to the summation over their regression."""
    data, axis_name = everyone.data, everyone.data.axis_name
    individuals, steps, _ = everyone.states.array.shape
    moves = (steps - 1) * individuals * devices.count(axis_name)
    size = regression_tile_size(model, data)
    rows = None
    if data.transition_covariates is None and model.num_joint_states <= min(
        max(moves, 64), _MOST_COUNTED_STATES
    ):
        previous = jnp.asarray(joint.enumerate_states(model.num_states))
        rows, axis_name = _rows(model, previous, counts.moves(model, everyone)), None
    elif individuals <= size:
        rows = _rows_of_moves(model, everyone)

    def of_stored_rows(cluster: Array, process: Array) -> Summation:
        assert rows is not None
        own = rows.of(cluster, process)
        return lambda f, argument: devices.total(lambda x: f(x, own), argument, axis_name)

    def of_tiles(cluster: Array, process: Array) -> Summation:
        return lambda f, argument: everyone.total(
            lambda x, tile: f(x, _rows_of_moves(model, tile).of(cluster, process)), argument, size
        )

    return of_tiles if rows is None else of_stored_rows


def _rows(model: BaseModel, previous: Array, outcomes: Array) -> Rows:
    width, dtype = max(model.num_states), jnp.result_type(float)
    active = previous[:, None] == nx.positions(width, 1)[None, 1:]
    active = active.reshape(len(previous) * (width - 1), previous.shape[1])
    features = jnp.pad(active.astype(dtype), ((1, 0), (0, 0)), constant_values=1)
    return Rows(features, previous, outcomes.astype(dtype))


def _rows_of_moves(model: BaseModel, some: Individuals) -> Rows:
    paths, width = jnp.moveaxis(some.paths, 1, 0), max(model.num_states)
    member = some.labels[None, None] == nx.positions(model.num_clusters, 2)
    arrived = paths[:, None, 1:] == nx.positions(width, 2)[None]
    outcomes = (member & some.moves_made[None])[:, None, None] & arrived[None]
    previous = paths[:, :-1].reshape(len(paths), -1)
    rows = _rows(model, previous, outcomes.reshape(*outcomes.shape[:3], -1))
    if (inputs := some.data.transition_covariates) is None:
        return rows
    inputs = jnp.moveaxis(inputs[:-1], 1, 0).reshape(inputs.shape[1], -1)
    inputs = inputs / units_of(model.covariates("transition"))[:, None]
    return rows._replace(features=jnp.concatenate([rows.features, inputs]))


def log_likelihood(
    coefficients: Array, rows: Rows, allowed: Array, reference: Array | None = None
) -> Array:
    """Return the log-probability of one regression's outcomes, less that at any `reference`.

    The coefficients are [F, from, to], and `allowed` is [from, to].
    """

    def logits(coefficients: Array) -> Array:
        by_state = nx.matmul(coefficients.reshape(-1, allowed.size).T, rows.features)
        own = nx.pick(by_state.reshape(*allowed.shape, -1), rows.previous)
        return jnp.where(nx.pick(allowed[..., None], rows.previous), own, -jnp.inf)

    logs = nx.log_softmax_change(
        logits(coefficients), None if reference is None else logits(reference)
    )
    return (rows.outcomes * jnp.where(rows.outcomes > 0, logs, 0)).sum()


def moments(_: None, rows: Rows) -> tuple[Array, Array]:
    """Return, by from-state, the features' Gram matrix [K, F, F] and the arrivals [K, K]."""
    own = rows.previous[None] == nx.positions(len(rows.outcomes), 1)
    own = own.astype(rows.features.dtype)
    weights = fences.materialise(own * nx.total(rows.outcomes)[None])
    gram = nx.matmul(rows.features[None] * weights[:, None], rows.features.T)
    return gram, nx.matmul(own, rows.outcomes.T)
