"""The statistics of a study that the predictive check compares. Each is NaN where nothing was seen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from chmm_jax.numerics import arrays as nx


class Statistics(NamedTuple):
    """What one study showed.

    Attributes:
        shares: each symbol's share of the results at each step.
        changes: of the results that follow each symbol at a channel's next visit, each one's share.
        correlations: between two channels at one visit, of whether they show their first symbol.
    """

    shares: Float[Array, "T D L"]
    changes: Float[Array, "D L L"]
    correlations: Float[Array, "D D"]


def _shares(counts: Array) -> Array:
    return counts / counts.sum(-1, keepdims=True)


def _changes(symbols: Int[Array, "T D N"], width: int) -> Float[Array, "D L L"]:
    def carry_forward(latest: Array, now: Array) -> tuple[Array, Array]:
        return jnp.where(now >= 0, now, latest), latest

    before = lax.scan(carry_forward, jnp.full_like(symbols[0], -1), symbols)[1]
    channels, is_pair = symbols.shape[1], (before >= 0) & (symbols >= 0)
    indices = nx.positions(channels, 1), before, symbols
    return _shares(nx.tally((channels, width, width), indices, is_pair))


def _correlations(symbols: Int[Array, "T D N"]) -> Float[Array, "D D"]:
    visits = symbols.swapaxes(0, 1).reshape(symbols.shape[1], -1)
    seen, raised = (visits >= 0).astype(float), (visits > 0).astype(float)
    count = nx.matmul(seen, seen.T)
    own, both = nx.matmul(raised, seen.T) / count, nx.matmul(raised, raised.T) / count
    variance = own * (1 - own)
    return (both - own * own.T) / jnp.sqrt(variance * variance.T)


def shares_below(
    values: Float[Array, "T D N"], is_seen: Bool[Array, "T D N"], cuts: Float[Array, "D cut"]
) -> Float[Array, "D cut"]:
    """Return the share of each channel's values that is at most each cut."""
    is_below = is_seen[:, :, None] & (values[:, :, None] <= cuts[None, :, :, None])
    return is_below.sum((0, 3)) / is_seen.sum((0, 2))[:, None]


def of_study(
    symbols: Int[Array, "T D N"], width: int, places: Int[Array, "T N"], count: int
) -> Statistics:
    """Summarise results with up to `width` symbols, and −1 for missing.

    `places` says at which of `count` times each step is reported.
    """
    channels = symbols.shape[1]
    indices = places[:, None], nx.positions(channels, 1), symbols
    counts = nx.tally((count, channels, width), indices, symbols >= 0)
    return Statistics(_shares(counts), _changes(symbols, width), _correlations(symbols))
