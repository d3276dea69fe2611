"""Whether each arm differs from the whole study as it does in the studies simulated from the fit.

A miss that all arms share cancels here, and is left to the checks of the whole study.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from chmm_jax.panel.panel import Panel
from chmm_jax.results import checked
from chmm_jax.results.wording import moment, percent, quoted

_FALSE_ALARMS = 0.025


class Share(NamedTuple):
    """A share within an arm and among everyone: first in the data, and then in each simulated study.

    Attributes:
        what: what is counted, and when.
        size: how many results or individuals of the arm it rests on.
    """

    arm: int
    what: str
    is_ending: bool
    size: int
    own: Float[np.ndarray, " study"]
    everyone: Float[np.ndarray, " study"]

    def describe(self, check: xr.Dataset) -> str:
        """Set the data beside the fit."""
        own, everyone = (percent(np.nanmean(x[1:])) for x in (self.own, self.everyone))
        return (
            f"{self.what} in {percent(self.own[0])} of those whose {checked.describe_arm(check, self.arm)} "
            f"and in {percent(self.everyone[0])} of everyone, against {own} and {everyone} in the fit"
        )


def _studies(check: xr.Dataset, suffix: str) -> Float[np.ndarray, "... study"]:
    observed, simulated = (check[x + suffix].values for x in ("observed", "replicated"))
    return np.moveaxis(np.concatenate([observed[None], simulated]), 0, -1)


def _of_results(panel: Panel, check: xr.Dataset) -> Iterator[Share]:
    """Yield each result's share at each time, and over all times, which shows a small but steady miss."""
    within, overall, counts = (
        _studies(check, "_arm"),
        _studies(check, ""),
        check["arm_count"].values,
    )
    for arm, channel in np.argwhere(counts.any(1)):
        count, levels = counts[arm, :, channel], panel.num_symbols[channel]
        for symbol in range(levels == 2, levels):
            what = checked.describe_result(panel, channel, symbol)
            own, everyone = within[arm, :, channel, symbol], overall[:, channel, symbol]
            for step in np.flatnonzero(count):
                when = moment(panel.time_label, panel.times[step])
                yield Share(
                    arm, f"at {when}, {what}", False, count[step], own[step], everyone[step]
                )
            weights = count[:, None] * np.isfinite(own)
            with np.errstate(invalid="ignore"):
                means = [np.nansum(weights * x, 0) / weights.sum(0) for x in (own, everyone)]
            yield Share(arm, f"over all visits, {what}", False, count.sum(), *means)


def _of_endings(panel: Panel, check: xr.Dataset) -> Iterator[Share]:
    if not panel.causes:
        return
    within, overall = _studies(check, "_arm_incidence"), _studies(check, "_incidence")
    sizes = check["arm_size"].values
    for arm, step, cause in np.argwhere(within.any(3)):
        when = moment(panel.time_label, panel.times[step])
        what = f"by {when}, follow-up has ended in {quoted(panel.causes[cause])}"
        yield Share(arm, what, True, sizes[arm], within[arm, step, cause], overall[step, cause])


def clear_misses(panel: Panel, check: xr.Dataset) -> list[Share]:
    """List the shares, worst first, that lie further out than the worst of nearly every simulated study.

    Many rest on a few individuals and are far from normal, so the studies themselves set the limit. The SD
    of a share counts as at least what one result adds to it; else one rare result would lie far out.
    """
    shares = [*_of_results(panel, check), *_of_endings(panel, check)]
    if not (shares := [x for x in shares if np.isfinite(x.own).mean() > 0.9]):
        return []
    differences = np.array([x.own - x.everyone for x in shares])
    spread = np.maximum(np.nanstd(differences, 1), [1 / x.size for x in shares])
    gaps = np.nan_to_num(abs(differences - np.nanmean(differences, 1)[:, None]) / spread[:, None])
    limit = np.quantile(gaps.max(0), 1 - _FALSE_ALARMS, method="higher")
    return [shares[i] for i in np.argsort(-gaps[:, 0], kind="stable") if gaps[i, 0] > limit]
