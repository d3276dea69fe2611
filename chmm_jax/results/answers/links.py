"""Which process is associated with the moves of which."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import softmax

from chmm_jax.posterior.draws import pooled
from chmm_jax.results.answers import effects
from chmm_jax.results.result import Result
from chmm_jax.results.wording import counted, joined, name, number, one_step, percent

_MOST_SPELT_OUT, _MOST_LISTED = 3, 5


def in_clusters(fit: Result, clusters: list[int]) -> str:
    if fit.model.num_clusters == 1:
        return ""
    return f" in cluster{'s' * (len(clusters) > 1)} {joined(list(map(str, sorted(clusters))))}"


def _event(fit: Result, row: pd.Series) -> str:
    spelt = effects.process(fit, row["process"]).spelt
    if row["to_state"]:
        return f"{name(row['process'])} goes from {spelt(row['state'])} to {spelt(row['to_state'])}"
    return f"{name(row['process'])} starts as {spelt(row['state'])}"


def claim(fit: Result, row: pd.Series) -> str:
    """Return "that x goes from absent to present are twice as high", or the same for a rate."""
    if "rate_ratio" in row["quantity"]:
        return f"at which {_event(fit, row)} is {effects.times(row)}"
    return f"that {_event(fit, row)} are {effects.times(row)}"


def _chances(fit: Result, row: pd.Series) -> str:
    """Put an odds ratio as two chances, with the other processes and the covariates at their reference."""
    processes, draws = fit.panel.process_names(fit.model), pooled(fit.params)
    process, source = processes.index(row["process"]), processes.index(row["source"])
    before, after = (fit.state_names[process].index(row[key]) for key in ("state", "to_state"))
    state = fit.state_names[source].index(row["source_state"])
    allowed = fit.model.blocks["intercept"].allowed[0, process, before]
    logits = np.where(allowed, draws.intercept[:, row["cluster"], process, before], -np.inf)
    term = draws.coupling[:, row["cluster"], process, source, state, before]
    raised, plain = (percent(np.median(softmax(x, 1)[:, after])) for x in (logits + term, logits))
    return f", or a chance of {raised} against {plain}"


def _spelt_out(fit: Result, rows: pd.DataFrame) -> str:
    """Describe the effects of one state of a source on one process, in the cluster where it is surest."""
    first = rows.iloc[0]
    own = rows[
        (rows["cluster"] == first["cluster"]) & (rows["source_state"] == first["source_state"])
    ]
    claims, again = [claim(fit, row) for _, row in own.head(2).iterrows()], "; that "
    if not fit.model.continuous_time:
        claims[0], again = claims[0] + _chances(fit, first), "; those "
    others = sorted(set(rows["cluster"]) - {first["cluster"]})
    where = f"{in_clusters(fit, [first['cluster']])}, ".lstrip(" ,")
    also = f" The link is also seen{in_clusters(fit, others)}." if others else ""
    return f"{where}{effects.condition(fit, first)}, the {effects.of_moves(fit)} {again.join(claims)}.{also}"


def _by_link(rows: pd.DataFrame) -> list[pd.DataFrame]:
    return [own for _, own in rows.groupby(["source", "process"], sort=False)]


def _listed(links: list[pd.DataFrame]) -> str:
    ends = [
        f"from {name(rows['source'].iloc[0])} to {name(rows['process'].iloc[0])}" for rows in links
    ]
    return joined(ends, _MOST_LISTED)


def sentences(fit: Result) -> Iterator[str]:
    """Answer which process is linked to which. A model without links has no answer."""
    table = effects.of_coupling(fit)
    if table.empty:
        return
    if not (clear := _by_link(table[table["clear"]])):
        yield "There is no clear evidence that one process's state is associated with another's next move."
        lower, upper = (number(x) for x in (table["lower"].min(), table["upper"].max()))
        ratios = f"{effects.of_moves(fit)} ratios of {lower} and {upper}"
        yield f"That does not rule links out: the intervals reach {ratios}."
        return
    possible = table.groupby(["source", "process"])
    within = f" within {one_step(fit.panel.time_label, fit.panel.step)}" * (
        not fit.model.continuous_time
    )
    yield (
        f"There is clear evidence for {len(clear)} of {counted(possible.ngroups, 'possible link')} "
        f"from one process's inferred state to another's move{within}. These are associations, and need not "
        "be causes."
    )
    spelt = _MOST_SPELT_OUT if len(clear) <= _MOST_SPELT_OUT else 2
    for sentence in (_spelt_out(fit, rows) for rows in clear[:spelt]):
        yield sentence[0].upper() + sentence[1:]
    if clear[spelt:]:
        chance = " Up to one in ten of so many may be chance." if len(clear) >= 10 else ""
        yield f"The other links run {_listed(clear[spelt:])}.{chance}"
    hinted = _by_link(table[table["hinted"] & ~possible["clear"].transform("any")])
    if len(hinted) == 1 and len(clear) < _MOST_SPELT_OUT:
        yield f"Weaker evidence, which may be chance: {_spelt_out(fit, hinted[0])}"
    elif hinted:
        which = f", {_listed(hinted)}" if len(hinted) <= _MOST_SPELT_OUT else ""
        yield (
            "There is weaker evidence, which may be chance, for "
            f"{counted(len(hinted), 'more link')}{which}."
        )
