"""Intervals of draws, and the rule for when an effect counts as clear."""

import warnings

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from chmm_jax.errors import InputError


def check_probability(probability: float) -> None:
    """Refuse the probability of an interval unless it lies between 0 and 1."""
    if not 0 < probability < 1:
        raise InputError(
            f"probability is {probability!r}. Pass a number between 0 and 1, such as 0.9."
        )


def bands(
    values: Float[np.ndarray, "draw ..."], probability: float = 0.9
) -> Float[np.ndarray, "3 ..."]:
    """Return the lower end, the median and the upper end. Draws that are NaN do not count."""
    points = 0.5 + probability * np.array([-0.5, 0, 0.5])
    if not np.isnan(values).any():
        return np.quantile(values, points, axis=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanquantile(values, points, axis=0)


def summarised(values: Float[np.ndarray, "row draw"], probability: float) -> dict[str, np.ndarray]:
    """Return the columns mean, lower, median and upper."""
    lower, median, upper = bands(values.T, probability)
    return {
        "mean": np.ma.masked_invalid(values).mean(1).filled(np.nan),
        "lower": lower,
        "median": median,
        "upper": upper,
    }


def doubt_of_sign(values: Float[np.ndarray, "row draw"]) -> Float[np.ndarray, " row"]:
    """Return twice the probability that each effect has the other sign than most of its draws.

    A draw that is NaN counts for the other sign. Where no draw has that sign, a normal tail takes over.
    """
    against = 1 - np.maximum((values > 0).mean(1), (values < 0).mean(1))
    z = abs(values.mean(1)) / np.maximum(values.std(1), np.finfo(float).tiny)
    return np.minimum(2 * np.where(against > 0, against, ndtr(-z)), 1)


def are_clear(
    doubts: Float[np.ndarray, " row"], false_discovery_rate: float = 0.05
) -> Bool[np.ndarray, " row"]:
    """Mark the effects that stand out among so many, by the rule of Benjamini and Hochberg (1995)."""
    ranked = np.sort(doubts)
    limits = false_discovery_rate * np.arange(1, len(ranked) + 1) / max(len(ranked), 1)
    return doubts <= ranked[ranked <= limits].max(initial=-1)
