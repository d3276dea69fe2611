"""Intervals of draws, and the rule for when an effect counts as clear."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy.special import ndtr

from chmm_jax.errors import check_count, check_probability
from chmm_jax.model.params import AnyParams
from chmm_jax.posterior.draws import taken
from chmm_jax.posterior.jackknife import ANY, SHARE, Jackknife, Range

_AFTER_THE_INTERVALS = ("aalen_johansen", "sampling_error", "method", "covariates", "description")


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


class Row(NamedTuple):
    """A quantity's labels, its draws, and the limits of its values. A course has values [time, draw]."""

    labels: dict[str, str]
    values: Float[np.ndarray, "*time draw"]
    limits: Range = ANY

    def less(self, other: "Row") -> "Row":
        """Return the difference of two values of one quantity."""
        return Row(
            self.labels, self.values - other.values, (-1, 1) if self.limits == SHARE else ANY
        )


class Drawn(NamedTuple):
    """Quantities with their labels, and their draws. Those of a ratio are logarithms.

    Attributes:
        values: from the posterior.
        widened: the same after `Jackknife.widened`. Reported intervals and claims rest on these.
        probability: that of the intervals.
    """

    labels: pd.DataFrame
    values: Float[np.ndarray, "row draw"]
    widened: Float[np.ndarray, "row draw"]
    probability: float

    def where(self, is_kept: ArrayLike) -> "Drawn":
        """Return the rows in a mask."""
        rows = np.asarray(is_kept)
        return Drawn(self.labels[rows], self.values[rows], self.widened[rows], self.probability)

    def of_kind(self, *quantities: str) -> "Drawn":
        """Return the rows of some kinds of quantity."""
        return self.where(self.labels["quantity"].isin(quantities))

    def natural(self, values: Float[np.ndarray, "... row"]) -> Float[np.ndarray, "... row"]:
        """Undo the logarithms. One huge unit of a covariate may have an infinite effect."""
        if "quantity" not in self.labels:
            return values
        is_log = self.labels["quantity"].str.contains("_ratio").to_numpy(bool)
        with np.errstate(over="ignore"):
            return np.where(is_log, np.exp(values), values)

    def summarised(self, probability: float | None = None) -> pd.DataFrame:
        """Return the labels with each row's mean, median, reported interval and posterior interval."""
        probability = self.probability if probability is None else probability
        check_probability("probability", probability)
        plain = self.natural(bands(self.values.T, probability))
        lower, _, upper = self.natural(bands(self.widened.T, probability))
        with np.errstate(over="ignore"):
            mean = pd.DataFrame(self.natural(self.values.T)).mean().to_numpy()
        table = self.labels.assign(mean=mean, lower=lower, median=plain[1], upper=upper)
        last = {name: table.pop(name) for name in _AFTER_THE_INTERVALS if name in table}
        return table.assign(posterior_lower=plain[0], posterior_upper=plain[2], **last)


class Sample(NamedTuple):
    """Posterior draws [draw, ...], with what turns a function of them into reported intervals."""

    params: AnyParams
    jackknife: Jackknife = Jackknife()
    probability: float = 0.9

    def thinned(self, num_draws: int) -> "Sample":
        """Return so many of the draws, evenly spread, or all if there are fewer."""
        total, count = len(self.params.weights), check_count("num_draws", num_draws)
        chosen, jackknife = self.jackknife.thinned(total, count)
        return Sample(taken(self.params, chosen), jackknife, self.probability)

    def drawn(
        self, labels: pd.DataFrame, values: Float[np.ndarray, "row draw"], limits: Range = ANY
    ) -> Drawn:
        """Widen quantities that were computed at these draws."""
        return Drawn(labels, values, self.jackknife.widened(values, limits), self.probability)

    def bands(
        self, values: Float[np.ndarray, "draw ..."], limits: Range = ANY
    ) -> Float[np.ndarray, "3 ..."]:
        """Return the ends of the reported interval, with the median between them."""
        widened = self.jackknife.widened(values.reshape(len(values), -1).T, limits)
        found = bands(widened.T.reshape(values.shape), self.probability)
        found[1] = bands(values)[1]
        return found

    def tail_probabilities(
        self, differences: Float[np.ndarray, "row draw"]
    ) -> Float[np.ndarray, " row"]:
        """Return `tail_probabilities` after widening."""
        return tail_probabilities(self.jackknife.widened(differences))

    def differ(self, groups: list[Float[np.ndarray, "row draw"]]) -> Bool[np.ndarray, " row"]:
        """Mark the rows in which any group clearly differs from the first."""
        differences = np.array(groups)[1:] - groups[0]
        tails = self.tail_probabilities(differences.reshape(-1, differences.shape[2]))
        return are_clear(tails).reshape(differences.shape[:2]).sum(0) > 0


def tail_probabilities(values: Float[np.ndarray, "row draw"]) -> Float[np.ndarray, " row"]:
    """Return each effect's two-sided tail probability: twice the share of its draws with the rarer sign.

    A draw that is NaN counts for the other sign. Where no draw has that sign, a normal tail takes over.
    """
    against = 1 - np.maximum((values > 0).mean(1), (values < 0).mean(1))
    z = abs(values.mean(1)) / np.maximum(values.std(1), np.finfo(float).tiny)
    return np.minimum(2 * np.where(against > 0, against, ndtr(-z)), 1)


def are_clear(
    tails: Float[np.ndarray, " row"], false_discovery_rate: float = 0.05
) -> Bool[np.ndarray, " row"]:
    """Mark the effects that stand out among so many, by the rule of Benjamini and Hochberg (1995)."""
    ranked = np.sort(tails)
    limits = false_discovery_rate * np.arange(1, len(ranked) + 1) / max(len(ranked), 1)
    return tails <= ranked[ranked <= limits].max(initial=-1)
