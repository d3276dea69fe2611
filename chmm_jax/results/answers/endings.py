"""Whose follow-up ends, and what goes with that."""

from collections.abc import Iterator

import pandas as pd

from chmm_jax.posterior.jackknife import SHARE
from chmm_jax.results import follow_up, wording
from chmm_jax.results.answers import effects
from chmm_jax.results.intervals import Drawn
from chmm_jax.results.result import Result
from chmm_jax.results.wording import counted, joined, percent, quoted

_MOST_CAUSES, _MOST_SPELT_OUT = 3, 3


def _share(row: pd.Series) -> str:
    return wording.with_interval(row["lower"], row["median"], row["upper"])


def conclusions(fit: Result) -> Iterator[Drawn]:
    """Yield the risks that the answer states, if there are any."""
    if fit.model.causes:
        (sample, population), step = fit.population(), follow_up.last_step(fit.binned)
        when = wording.moment(fit.panel.time_label, fit.panel.times[step])
        described = [f"risk of {quoted(cause)} by {when}" for cause in fit.model.causes]
        labels = pd.DataFrame({"quantity": "risk", "description": described})
        yield sample.drawn(labels, population.course.incidence[:, -1, step].T, SHARE)


def _of_incidence(fit: Result, clusters: list[int]) -> Iterator[str]:
    """Give the commonest causes' incidence."""
    time = fit.panel.times[follow_up.last_step(fit.binned)]
    table = (
        fit.drawn_incidence().summarised().query("time == @time").set_index(["cause", "cluster"])
    )
    everyone = table.xs("all", level="cluster").sort_values("median", ascending=False)
    for cause, row in everyone.head(_MOST_CAUSES).iterrows():
        each = [f"{_share(table.loc[cause].loc[m])} in cluster {m}" for m in clusters]
        by_cluster = f": {joined(each, 4)}" if len(clusters) > 1 else ""
        yield (
            f"By {wording.moment(fit.panel.time_label, time)}, follow-up has ended in "
            f"{quoted(str(cause))} for {_share(row)}{by_cluster}. With no model, the estimate for "
            f"everyone is {percent(row['aalen_johansen'])}."
        )


def _claim(fit: Result, row: pd.Series) -> str:
    condition = effects.change_of(fit, row) if row["term"] else effects.condition(fit, row)
    return f"hazard of {quoted(row['cause'])} is {effects.times(row)} {condition}{effects.where(fit, row)}"


def _of_hazards(fit: Result) -> Iterator[str]:
    if (table := effects.once_each(effects.without_treatment(fit, effects.on_hazards(fit)))).empty:
        return
    clear, hinted = table[table["clear"]], table[table["hinted"]]
    if clear.empty and hinted.empty:
        lower, upper = (wording.number(x) for x in (table["lower"].min(), table["upper"].max()))
        what = "a state"
        if table["term"].any():
            what += " or another covariate" if fit.model.treatment else " or a covariate"
        within = " within a cluster" if fit.model.num_clusters > 1 else ""
        yield (
            f"There is no clear evidence that {what} goes with these endings{within}. "
            f"The intervals reach hazard ratios of {lower} and {upper}."
        )
    for _, row in clear.head(_MOST_SPELT_OUT).iterrows():
        yield f"The {_claim(fit, row)}."
    if rest := max(len(clear) - _MOST_SPELT_OUT, 0):
        yield f"There {'is' if rest == 1 else 'are'} {counted(rest, 'more clear hazard ratio')}."
    for _, row in hinted.head(max(_MOST_SPELT_OUT - len(clear), 0)).iterrows():
        yield f"Weaker evidence, which may be chance: the {_claim(fit, row)}."


def sentences(fit: Result, clusters: list[int]) -> list[str]:
    """Answer whose follow-up ends. `clusters` are those that count as subgroups."""
    return [*_of_incidence(fit, clusters), *_of_hazards(fit)] if fit.model.causes else []
