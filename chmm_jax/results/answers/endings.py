"""Whose follow-up ends, and what goes with that."""

from collections.abc import Iterator

import pandas as pd

from chmm_jax.results import membership, wording
from chmm_jax.results.answers import effects
from chmm_jax.results.result import Result
from chmm_jax.results.wording import counted, joined, name, percent, quoted

_MOST_CAUSES, _MOST_SPELT_OUT = 3, 3


def _share(row: pd.Series) -> str:
    return wording.with_interval(row["lower"], row["median"], row["upper"])


def _of_incidence(fit: Result, clusters: list[int]) -> Iterator[str]:
    """Give the commonest causes' incidence at the last time to which many are followed."""
    time = fit.panel.times[max(membership.last_well_followed(fit.binned), 1)]
    table = fit.incidence().query("time == @time").set_index(["cause", "cluster"])
    everyone = table.xs("all", level="cluster").sort_values("median", ascending=False)
    for cause, row in everyone.head(_MOST_CAUSES).iterrows():
        each = [f"{_share(table.loc[(cause, m)])} in cluster {m}" for m in clusters]  # type: ignore[arg-type]
        by_cluster = f": {joined(each, 4)}" if len(clusters) > 1 else ""
        yield (
            f"By {wording.moment(fit.panel.time_label, time)}, follow-up has ended in "
            f"{quoted(str(cause))} for {_share(row)}{by_cluster}. With no model, the estimate for "
            f"everyone is {percent(row['aalen_johansen'])}."
        )


def _condition(fit: Result, row: pd.Series) -> str:
    if row["term"]:
        return effects.change_of(fit, row)
    baseline = fit.state_names[fit.panel.process_names(fit.model).index(row["source"])][0]
    return f"when {name(row['source'])} is {quoted(row['source_state'])} rather than {quoted(baseline)}"


def _claim(fit: Result, row: pd.Series) -> str:
    where = f", in cluster {row['cluster']}" * (fit.model.num_clusters > 1)
    return f"hazard of {quoted(row['cause'])} is {effects.times(row)} {_condition(fit, row)}{where}"


def _of_hazards(fit: Result) -> Iterator[str]:
    if (table := effects.on_hazards(fit)).empty:
        return
    clear, hinted = table[table["clear"]], table[table["hinted"]]
    if clear.empty and hinted.empty:
        lower, upper = (wording.number(x) for x in (table["lower"].min(), table["upper"].max()))
        what = "a state or a covariate" if table["term"].any() else "a state"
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
