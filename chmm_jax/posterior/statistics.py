"""The statistics of a study that the predictive check compares. Each is NaN where nothing was seen."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from chmm_jax.numerics import arrays as nx


class Layout(NamedTuple):
    """The most symbols of a channel, the numbers of reported times and arms, and the unordered channels."""

    width: int
    num_times: int
    num_arms: int
    unordered: tuple[int, ...]


class Statistics(NamedTuple):
    """What one study showed.

    Attributes:
        shares: each symbol's share of the results at each step.
        changes: of the results that follow each symbol at a channel's next visit, each one's share.
        correlations: between two channels at one visit, of whether they show their first symbol.
        agreement: the correlation of a result in the first third of an individual's with one in the last
            third, over all such pairs. An individual needs three results.
        between: the share of the variance that lies between the averages of those with two results or more.
        arms: `shares` within each arm; None if there is one.
    """

    shares: Float[Array, "T D L"]
    changes: Float[Array, "D L L"]
    correlations: Float[Array, "D D"]
    agreement: Float[Array, " D"]
    between: Float[Array, " D"]
    arms: Float[Array, "arm T D L"] | None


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


def _residuals(
    symbols: Int[Array, "T D N"],
    places: Int[Array, "T N"],
    shares: Float[Array, "time D L"],
    unordered: tuple[int, ...],
) -> tuple[Float[Array, "T score N"], Int[np.ndarray, " score"]]:
    """Return each result's scores less their mean at its time, or 0 if it is missing; and their channels.

    A channel has one score, the rank of its symbol. Without an order it has an indicator for each symbol.
    """
    ranks = np.arange(shares.shape[2])
    tables = [np.eye(len(ranks)) if d in unordered else ranks[None] for d in range(shares.shape[1])]
    channels = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    table, score = jnp.asarray(np.vstack(tables), float), nx.positions(len(channels), 1)
    means, own = (shares[:, channels] * table[None]).sum(2), symbols[:, channels]
    gaps = nx.lookup(table, score, own.clip(0)) - nx.lookup(means, places[:, None], score)
    return jnp.where(own >= 0, gaps, 0), channels


def _lasting(
    residuals: Float[Array, "T score N"],
    channels: Int[np.ndarray, " score"],
    is_seen: Bool[Array, "T D N"],
) -> tuple[Float[Array, " D"], Float[Array, " D"]]:
    """Return `agreement` and `between`. Sums by individual stand in for a pass over all pairs of visits."""
    so_far = is_seen.cumsum(0)[:, channels]
    count = so_far[-1]
    third = jnp.where(count >= 3, (count + 1) // 3, 0)
    parts = so_far <= third[None], so_far > (count - third)[None], count[None] >= 2
    early, late, whole = (jnp.where(part, residuals, 0).sum(0) for part in parts)
    early_squares, late_squares, squares = (jnp.where(x, residuals**2, 0).sum(0) for x in parts)
    terms = (
        early * late,
        third * early_squares,
        third * late_squares,
        whole**2 / count.clip(1),
        squares,
    )
    by_score = jnp.stack(terms).sum(2)
    products, first, last, between, total = nx.matmul(by_score, np.eye(is_seen.shape[1])[channels])
    return products / jnp.sqrt(first * last), between / total


def of_study(
    layout: Layout, symbols: Int[Array, "T D N"], places: Int[Array, "T N"], arms: Int[Array, " N"]
) -> Statistics:
    """Summarise results, which are −1 where missing. `places` says at which time each step is reported."""
    channels, is_seen = symbols.shape[1], symbols >= 0
    indices = arms, places[:, None], nx.positions(channels, 1), symbols
    counts = nx.tally((layout.num_arms, layout.num_times, channels, layout.width), indices, is_seen)
    shares = _shares(counts.sum(0))
    return Statistics(
        shares,
        _changes(symbols, layout.width),
        _correlations(symbols),
        *_lasting(*_residuals(symbols, places, shares, layout.unordered), is_seen),
        _shares(counts) if layout.num_arms > 1 else None,
    )
