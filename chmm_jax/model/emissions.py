"""Categorical channels beside measured ones."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.model import constraints
from chmm_jax.model.blocks import Block
from chmm_jax.model.constraints import within
from chmm_jax.model.data import Data
from chmm_jax.model.families.base import EXACT, SLOTS
from chmm_jax.model.measured import Measured
from chmm_jax.model.params import Fields, reorder
from chmm_jax.model.simplex import dirichlet_block
from chmm_jax.numerics import arrays as nx


class Emissions(abc.ABC):
    """How the channels show the states of the processes that they read.

    Attributes:
        blocks: the parameter arrays, with their priors.
        measured: the channels that hold measurements or counts, or None.
    """

    blocks: tuple[Block, ...]
    measured: Measured | None = None

    @abc.abstractmethod
    def log_density(
        self, params: Any, data: Data
    ) -> tuple[Float[Array, "T D K M N"], Float[Array, " N"]]:
        """Return log p(symbol | state, cluster) as a part that is at most zero, and the sum of the rest.

        The first part is zero where nothing was observed.
        """

    def density(self, params: Any, data: Data) -> Float[Array, "T D K M N"] | None:
        """Return the exponential of the first part of `log_density`, if it can be had more cheaply."""
        return None

    def log_units(self, data: Data) -> Float[Array | np.ndarray, " N"]:
        """Return what frees each individual's log-likelihood of the channels' units, when added to it."""
        if self.measured is None or data.readings is None:
            return np.zeros(len(data.lengths))
        units = np.array([[family.log_unit] for family in self.measured.families])
        return ((data.readings.kinds == EXACT).sum(0) * units).sum(0)

    @abc.abstractmethod
    def draw(
        self,
        rng_key: PRNGKeyArray,
        params: Any,
        data: Data,
        labels: Int[Array, " N"],
        states: Int[Array, "T D N"],
    ) -> Array:
        """Simulate results [T, D, N], given the state that each channel reads."""

    @abc.abstractmethod
    def statistics(self, labels: Int[Array, " N"], states: Int[Array, "T D N"], data: Data) -> Any:
        """Return all that `update` needs to know of these individuals, as sums over them."""

    @abc.abstractmethod
    def update(self, rng_key: PRNGKeyArray, params: Any, statistics: Any) -> Any:
        """Return `params` with the table of symbols drawn anew, given everyone's `statistics`."""

    @abc.abstractmethod
    def permute_states(
        self, fields: Fields, channel: int, order: Int[np.ndarray, "draw M K"]
    ) -> None:
        """Renumber the states that one channel reads, in place."""

    @abc.abstractmethod
    def priors_by_state(self, channels: Sequence[int]) -> Float[np.ndarray, "K ..."]:
        """Describe each state's priors and constraints. States with equal rows can change places."""

    @abc.abstractmethod
    def profiles(
        self, fields: Mapping[str, Any], channels: Sequence[int]
    ) -> Float[Any, "... M K F"]:
        """Describe what each state shows in these channels, as features that are at most about one."""

    @abc.abstractmethod
    def heights(self, channels: Sequence[int]) -> Float[np.ndarray, " F"]:
        """Return the weights that turn a profile into one number, by which states are put in order."""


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


class Mixed(Categorical):
    """To the categorical table a measured channel has no symbols, and is always missing.

    Its densities come from `evidence.beside_the_table`, and its parameters are drawn by `gibbs.readings`.
    """

    measured: Measured

    def __init__(self, measured: Measured, *categorical: Any) -> None:
        super().__init__(*categorical)
        self.measured, self.blocks = measured, (*self.blocks, *measured.blocks)

    def draw(
        self, rng_key: PRNGKeyArray, params: Any, data: Data, labels: Array, states: Array
    ) -> Array:
        """Return floats, with each measured channel less its family's `zero`."""
        assert data.readings is not None
        symbol_key, value_key = jax.random.split(rng_key)
        values = self.measured.draw(value_key, params, data.readings, labels, states)
        symbols = super().draw(symbol_key, params, data, labels, states).astype(values.dtype)
        return symbols.at[:, jnp.array(self.measured.channels)].set(values)

    def permute_states(self, fields: Fields, channel: int, order: np.ndarray) -> None:
        for name in filter(fields.__contains__, ("emission", *SLOTS)):
            reorder(fields[name][:, :, channel], order, 2)

    def profiles(self, fields: Mapping[str, Any], channels: Sequence[int]) -> Any:
        parts = [self.measured.profile(fields, d) for d in channels if d in self.measured.channels]
        xp = fields["emission"].__array_namespace__()
        return xp.concatenate([*parts, super().profiles(fields, channels)], axis=-1)

    def heights(self, channels: Sequence[int]) -> np.ndarray:
        """If there is a measured channel, a state's height is its location in the first of those."""
        pairs = zip(self.measured.channels, self.measured.families, strict=True)
        count = sum(len(family.priors) for channel, family in pairs if channel in channels)
        by_symbol = super().heights(channels)
        return np.eye(1, count + len(by_symbol))[0] if count else by_symbol
