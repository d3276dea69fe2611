"""Results that are one of a few symbols, with a Dirichlet prior on each state's row of probabilities."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.model import constraints
from chmm_jax.model.constraints import within
from chmm_jax.model.data import Data
from chmm_jax.model.emissions.base import Emissions
from chmm_jax.model.fields import Fields, reorder
from chmm_jax.model.simplex import dirichlet_block
from chmm_jax.numerics import arrays as nx


def default_concentration(
    is_square: np.ndarray, is_unordered: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """The paper's prior says that a test with a symbol for each state is mostly right.

    It is surer of the baseline, which levels without an order lack.
    """
    accurate = np.tile(1 + 14 * np.eye(shape[0], shape[1]), (len(is_square), 1, 1))
    accurate[~is_unordered, 0, 0] = 30
    return np.where(is_square[:, None, None], accurate, 1)


def _at_results(table: Float[Array, "D K M 1+L"], data: Data) -> Float[Array, "T D K M N"]:
    """Look up the column of each result."""
    channels, width, clusters, _ = table.shape
    grid = nx.positions(channels, 3), nx.positions(width, 2), nx.positions(clusters, 1)
    return nx.lookup(table, *grid, jnp.asarray(data.symbols, jnp.int32)[:, :, None, None] + 1)


class Categorical(Emissions):
    """Its one block is `emission` [M, D, K, L].

    Args:
        is_state: [D, K], which states the process of each channel has.
        num_symbols: of each channel; 0 for a measured one.
        fixed: rows (channel, state, symbol, probability) that are known.
        concentration: of the prior.
        is_shared: whether all clusters have the same probabilities.
    """

    def __init__(
        self,
        is_state: np.ndarray,
        num_symbols: tuple[int, ...],
        fixed: tuple,
        concentration: Any,
        num_clusters: int,
        is_shared: bool,
    ) -> None:
        self.is_state = is_state
        exists = is_state[:, :, None] & within((*num_symbols, 1))[:-1, None, :]
        allowed, values = constraints.fixed_rows(
            "fixed_emission", exists, fixed, ("channel", "state")
        )
        axes = ("channel", "state", "symbol")
        block = dirichlet_block("emission", axes, allowed, concentration, num_clusters)
        has_own = np.arange(num_clusters)[:, None, None, None] < (1 if is_shared else num_clusters)
        self.block = dataclasses.replace(
            block,
            allowed=block.allowed & has_own,
            fixed=values * has_own,
            shared=is_shared,
            has_error_rates=True,
        )
        self.blocks = (self.block,)

    def table(self, params: Any) -> tuple[Float[Array, "D K M 1+L"], Float[Array, "D 1+L"]]:
        """Return the probabilities, and the logarithm of the factor that each column was divided by.

        The first column is for a missing value. The largest entry of each column is one.
        """
        table = jnp.moveaxis(jnp.where(self.is_state[None, :, :, None], params.emission, 0), 0, 2)
        table = jnp.pad(table, ((0, 0), (0, 0), (0, 0), (1, 0)), constant_values=1)
        scale = nx.nonzero(lax.stop_gradient(table).max((1, 2)))
        return table / scale[:, None, None], jnp.log(scale)

    def log_density(self, params: Any, data: Data) -> tuple[Array, Array]:
        table, log_scale = self.table(params)
        column = jnp.asarray(data.symbols, jnp.int32) + 1
        log_scale = nx.lookup(log_scale, nx.positions(len(table), 1), column).sum((0, 1))
        return _at_results(nx.log(table), data), log_scale

    def density(self, params: Any, data: Data) -> Array:
        return _at_results(self.table(params)[0], data)

    def draw(
        self,
        rng_key: PRNGKeyArray,
        params: Any,
        data: Data,
        labels: Int[Array, " N"],
        states: Int[Array, "T D N"],
    ) -> Array:
        _, channels, _, symbols = self.block.shape
        channel, symbol = nx.positions(channels, 2), nx.positions(symbols, 1)
        rows = nx.lookup(params.emission, labels, channel, states[:, :, None], symbol)
        return nx.categorical(nx.uniforms(rng_key, states.shape, rows.dtype), rows, axis=2)

    def statistics(
        self, labels: Int[Array, " N"], states: Int[Array, "T D N"], data: Data
    ) -> Int[Array, "M D K L"]:
        """Count how often each state showed each symbol."""
        channel = nx.positions(self.block.shape[1], 1)
        return nx.tally(self.block.shape, (labels, channel, states, data.symbols), data.observed)

    def update(self, rng_key: PRNGKeyArray, params: Any, statistics: Array) -> Any:
        return params._replace(emission=self.block.draw(rng_key, statistics))

    def permute_states(self, fields: Fields, channel: int, order: np.ndarray) -> None:
        reorder(fields["emission"][:, :, channel], order, 2)

    def priors_by_state(self, channels: Sequence[int]) -> np.ndarray:
        rows = np.stack([self.block.concentration * self.block.allowed, self.block.fixed])
        return np.moveaxis(rows[:, 0, list(channels)], 2, 0)

    def profiles(self, fields: Mapping[str, Any], channels: Sequence[int]) -> Any:
        rows = fields["emission"][..., np.array(channels), :, :].swapaxes(-3, -2)
        return rows.reshape(*rows.shape[:-2], len(channels) * rows.shape[-1])

    def heights(self, channels: Sequence[int]) -> np.ndarray:
        """A state's height is the mean symbol that it shows, summed over the channels."""
        return np.tile(np.arange(self.block.shape[3]), len(channels))
