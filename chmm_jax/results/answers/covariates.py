"""Which covariates go with the states and the readings. A treatment has an answer of its own."""

from collections.abc import Iterator

from chmm_jax.results import wording
from chmm_jax.results.answers import effects, links
from chmm_jax.results.result import Result
from chmm_jax.results.wording import counted, joined, name

_MOST_SPELT_OUT = 2


def _of_states(fit: Result) -> Iterator[str]:
    table = effects.without_treatment(fit, effects.of_covariates(fit, "initial", "transition"))
    clear = table[table["clear"]]
    for _, row in clear.head(_MOST_SPELT_OUT).iterrows():
        yield (
            f"The {row['quantity'].split('_')[1]} {links.claim(fit, row)} {effects.change_of(fit, row)}"
            f"{',' * (fit.model.num_clusters > 1)}{links.in_clusters(fit, [row['cluster']])}."
        )
    if rest := len(clear[_MOST_SPELT_OUT:]):
        yield f"Covariates have {counted(rest, 'more clear association')}."
    if unclear := effects.unclear_covariates(fit, table):
        verb = "matters" if len(unclear) == 1 else "matter"
        yield f"There is no clear evidence that {joined(unclear, 4)} {verb} for the states."


def _of_readings(fit: Result) -> Iterator[str]:
    table = effects.without_treatment(fit, effects.on_readings(fit))
    table = table[table["cluster"] == 0] if fit.model.shared_emission else table
    for _, row in table[table["clear"]].head(_MOST_SPELT_OUT).iterrows():
        size = wording.estimate(*row[["lower", "median", "upper"]])
        change = f"is {effects.times(row)}" if "ratio" in row["quantity"] else f"differs by {size}"
        where = f", in cluster {row['cluster']}" * (
            fit.model.num_clusters > 1 and not fit.model.shared_emission
        )
        yield f"In the same state, {name(row['channel'])} {change} {effects.change_of(fit, row)}{where}."
    if unclear := effects.unclear_covariates(fit, table):
        yield f"There is no clear evidence that readings depend on {joined(unclear, 4)}."


def sentences(fit: Result) -> list[str]:
    """Answer which covariates matter."""
    return [*_of_states(fit), *_of_readings(fit)]
