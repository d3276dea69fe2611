"""Which processes and covariates are associated with the states and the readings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import softmax

from chmm_jax.posterior.draws import pooled
from chmm_jax.results import curves, terms, time_words, wording
from chmm_jax.results.answers import effects
from chmm_jax.results.result import Result
from chmm_jax.results.wording import counted, joined, name, number, percent

_MOST_SPELT_OUT, _MOST_LISTED, _MOST_COVARIATES = 3, 5, 2


def _in_clusters(fit: Result, clusters: list[int]) -> str:
    if fit.model.num_clusters == 1:
        return ""
    return f" in cluster{'s' * (len(clusters) > 1)} {joined(list(map(str, sorted(clusters))))}"


def _event(fit: Result, row: pd.Series) -> str:
    spelt = effects.process(fit, row["process"]).spelt
    if row["to_state"]:
        return f"{name(row['process'])} goes from {spelt(row['state'])} to {spelt(row['to_state'])}"
    return f"{name(row['process'])} starts as {spelt(row['state'])}"


def _claim(fit: Result, row: pd.Series) -> str:
    """Return "that x goes from absent to present are twice as high", or the same for a rate."""
    template = (
        time_words.of(fit.model, fit.panel).claim if row["to_state"] else "that {event} are {ratio}"
    )
    return template.format(event=_event(fit, row), ratio=effects.times(row))


def _chances(fit: Result, row: pd.Series) -> str:
    """Put an odds ratio as two chances, with the other processes and the covariates at their reference."""
    processes, draws = fit.panel.process_names(fit.model), pooled(fit.params)._asdict()
    process, source = processes.index(row["process"]), processes.index(row["source"])
    before, after = (fit.state_names[process].index(row[key]) for key in ("state", "to_state"))
    state = fit.state_names[source].index(row["source_state"])
    allowed = fit.model.blocks["intercept"].allowed[0, process, before]
    logits = np.where(allowed, draws["intercept"][:, row["cluster"], process, before], -np.inf)
    term = draws["coupling"][:, row["cluster"], process, source, state, before]
    raised, plain = (percent(np.median(softmax(x, 1)[:, after])) for x in (logits + term, logits))
    return f", or a chance of {raised} against {plain}"


def _spelt_out(fit: Result, rows: pd.DataFrame) -> str:
    """Describe the effects of one state of a source on one process, in the cluster where it is clearest."""
    first = rows.iloc[0]
    own = rows[
        (rows["cluster"] == first["cluster"]) & (rows["source_state"] == first["source_state"])
    ]
    words = time_words.of(fit.model, fit.panel)
    claims = [_claim(fit, row) for _, row in own.head(2).iterrows()]
    if words.has_chances and (fit.model.num_clusters == 1 or not first["is_shared"]):
        claims[0] += _chances(fit, first)
    ratios = f"the {fit.model.dynamics.ratio} {words.next_claim.join(claims)}"
    others = [] if first["is_shared"] else sorted(set(rows["cluster"]) - {first["cluster"]})
    where = f"{effects.where(fit, first)}, ".lstrip(" ,")
    also = f" The link is also seen{_in_clusters(fit, others)}." if others else ""
    return f"{where}{effects.condition(fit, first)}, {ratios}.{also}"


def _by_link(rows: pd.DataFrame) -> list[pd.DataFrame]:
    return [own for _, own in rows.groupby(["source", "process"], sort=False)]


def _listed(links: list[pd.DataFrame]) -> str:
    ends = [
        f"from {name(rows['source'].iloc[0])} to {name(rows['process'].iloc[0])}" for rows in links
    ]
    return joined(ends, _MOST_LISTED)


def links(fit: Result) -> Iterator[str]:
    """Answer which process is linked to which. A model without links has no answer."""
    table = effects.of_coupling(fit)
    if table.empty:
        return
    if not (clear := _by_link(table[table["clear"]])):
        yield "There is no clear evidence that one process's state is associated with another's next move."
        lower, upper = (number(x) for x in (table["lower"].min(), table["upper"].max()))
        ratios = f"{fit.model.dynamics.ratio} ratios of {lower} and {upper}"
        yield f"That does not rule links out: the intervals reach {ratios}."
        return
    possible = table.groupby(["source", "process"])
    within = time_words.of(fit.model, fit.panel).within_a_step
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


def _of_states(fit: Result) -> Iterator[str]:
    table = effects.without_treatment(fit, effects.of_covariates(fit, "initial", "transition"))
    clear = effects.once_each(table[table["clear"]])
    for _, row in clear.head(_MOST_COVARIATES).iterrows():
        yield (
            f"The {row['quantity'].split('_')[1]} {_claim(fit, row)} {effects.change_of(fit, row)}"
            f"{effects.where(fit, row)}."
        )
    if rest := len(clear[_MOST_COVARIATES:]):
        yield f"Covariates have {counted(rest, 'more clear association')}."
    if unclear := effects.unclear_covariates(fit, table):
        verb = "matters" if len(unclear) == 1 else "matter"
        yield f"There is no clear evidence that {joined(unclear, 4)} {verb} for the states."


def _of_readings(fit: Result) -> Iterator[str]:
    table = effects.once_each(effects.without_treatment(fit, effects.on_readings(fit)))
    for _, row in table[table["clear"]].head(_MOST_COVARIATES).iterrows():
        size = wording.estimate(*row[["lower", "median", "upper"]])
        change = f"is {effects.times(row)}" if "ratio" in row["quantity"] else f"differs by {size}"
        change = f"has odds {effects.times(row)}" if "odds" in row["quantity"] else change
        where = "" if row["is_shared"] else effects.where(fit, row)
        state = f"state {wording.quoted(row['state'])}" if row["state"] else "same state"
        yield f"In the {state}, {name(row['channel'])} {change} {effects.change_of(fit, row)}{where}."
    if unclear := effects.unclear_covariates(fit, table):
        yield f"There is no clear evidence that readings depend on {joined(unclear, 4)}."


def _of_errors(fit: Result) -> Iterator[str]:
    table = effects.once_each(effects.of_covariates(fit, "accuracy"))
    for _, row in table[table["clear"]].head(_MOST_COVARIATES).iterrows():
        yield (
            f"In the state {wording.quoted(row['state'])}, the odds that {name(row['channel'])} is "
            f"recorded as {wording.quoted(row['result'])} are {effects.times(row)} "
            f"{effects.change_of(fit, row)}{effects.where(fit, row)}."
        )
    if unclear := effects.unclear_covariates(fit, table):
        yield f"There is no clear evidence that the errors of the tests depend on {joined(unclear, 4)}."


def _of_curves(fit: Result) -> Iterator[str]:
    if names := list(dict.fromkeys(name(x.name) for _, x in curves.covariates(fit.model))):
        yield f"The report draws the effect of {joined(names, 4)} as a curve."


def _of_random_effects(fit: Result) -> Iterator[str]:
    """Give each one's largest SD."""
    drawn = fit.drawn_quantities.of_kind(*terms.RANDOM_SDS)
    table = (
        drawn.where(drawn.labels["cluster"] == 0)
        .summarised()
        .sort_values("median", ascending=False)
    )
    for _, row in table.drop_duplicates(["quantity", "term"]).head(_MOST_LISTED).iterrows():
        size = wording.estimate(*row[["lower", "median", "upper"]])
        yield f"The {row['description'].removesuffix(' in cluster 0')} is {size}."


def covariates(fit: Result) -> list[str]:
    """Answer which covariates matter. A treatment has an answer of its own."""
    kinds = _of_states, _of_readings, _of_errors, _of_curves, _of_random_effects
    return [sentence for kind in kinds for sentence in kind(fit)]
