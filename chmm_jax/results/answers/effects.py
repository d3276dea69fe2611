"""The ratios of odds, rates and hazards of a fit, with the strength of the evidence for each."""

import numpy as np
import pandas as pd

from chmm_jax.model.structure import ROLES
from chmm_jax.results import descriptions, intervals, terms, wording
from chmm_jax.results.quantities import effects_of
from chmm_jax.results.result import Result

RATE_FOR_COUPLING, RATE_FOR_COVARIATES = 0.1, 0.05
"""False discovery rates. The prior already pulls the couplings toward no effect, so theirs is laxer."""


def graded(drawn: intervals.Drawn, rate: float) -> pd.DataFrame:
    """Summarise contrasts, clearest first, with the columns `tail`, `clear`, `hinted` and `limit`.

    A row is hinted at if its interval excludes zero but it is not clear. Its limit is the greatest tail
    probability at which it would be clear, if the others stayed as they are. Rows that a tie makes equal
    have the same number in `estimate`, and count as one test.
    """
    table = drawn.summarised().assign(tail=intervals.tail_probabilities(drawn.widened))
    lower, _, upper = intervals.bands(drawn.widened.T, drawn.probability)
    excludes_zero = (lower > 0) | (upper < 0)
    which = pd.factorize(np.array([row.tobytes() for row in drawn.values], object))[0]
    first = np.unique(which, return_index=True)[1]
    clear = intervals.are_clear(table["tail"].to_numpy()[first], rate)[which] & excludes_zero
    limit = np.minimum(
        rate * (clear[first].sum() + ~clear) / max(len(first), 1), 1 - drawn.probability
    )
    table = table.assign(clear=clear, hinted=excludes_zero & ~clear, limit=limit, estimate=which)
    return table.sort_values("tail", kind="stable")


def _graded(fit: Result, rate: float, *quantities: str) -> pd.DataFrame:
    key = "graded", fit.interval, rate, quantities
    return fit.once(key, lambda: _graded_anew(fit, rate, *quantities)).copy()


def _graded_anew(fit: Result, rate: float, *quantities: str) -> pd.DataFrame:
    drawn = fit.drawn_quantities.of_kind(*quantities)
    pairs = list(zip(drawn.labels["quantity"], drawn.labels["term"], strict=True))
    known = set(pairs)
    of_curves = [
        term for term, x in terms.columns(fit.model).items() if terms.is_part_of_a_curve(x)
    ]
    is_shown = [
        (f"{kind}_per_sd", term) not in known and term not in of_curves for kind, term in pairs
    ]
    table = graded(drawn.where(np.array(is_shown, bool)), rate)
    clusters = table.groupby("estimate")["cluster"].transform("nunique")
    return table.assign(is_shared=clusters == fit.model.num_clusters)


def once_each(table: pd.DataFrame) -> pd.DataFrame:
    """Keep only the first cluster's row of an effect that is the same in all."""
    return table[~table["is_shared"] | (table["cluster"] == 0)]


def where(fit: Result, row: pd.Series) -> str:
    """Return ", in cluster 1" or ", in all clusters"; or nothing if there is only one."""
    place = "all clusters" if row["is_shared"] else f"cluster {row['cluster']}"
    return f", in {place}" * (fit.model.num_clusters > 1)


def of_coupling(fit: Result) -> pd.DataFrame:
    """Grade the couplings, clearest first."""
    return _graded(fit, RATE_FOR_COUPLING, f"coupling_{fit.model.dynamics.ratio}_ratio")


def _of_every_covariate(fit: Result) -> pd.DataFrame:
    """Grade the effects of all covariates together, so that acting in many places gives none more chances."""
    kinds = [kind for role in ROLES for kind in effects_of(fit.model, role)]
    return _graded(fit, RATE_FOR_COVARIATES, *kinds, *(f"{kind}_per_sd" for kind in kinds))


def of_covariates(fit: Result, *roles: str) -> pd.DataFrame:
    """Return the graded effects of covariates, clearest first. A numeric one is per standard deviation."""
    table = _of_every_covariate(fit)
    return table[table["quantity"].str.startswith(roles)]


def on_hazards(fit: Result) -> pd.DataFrame:
    """Grade the effects of states and covariates on the hazards of the causes, clearest first."""
    both = _graded(fit, RATE_FOR_COVARIATES, "hazard_ratio"), of_covariates(fit, "ending")
    return pd.concat(both).sort_values("tail", kind="stable")


def on_readings(fit: Result) -> pd.DataFrame:
    """Grade the effects of covariates on the measured channels, which are differences or ratios."""
    return of_covariates(fit, "emission")


def without_treatment(fit: Result, table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the treatment's coefficients. Each is only a part of its effect, which has its own answer."""
    columns = terms.columns(fit.model).items()
    own = [term for term, column in columns if set(column.covariate_names) == {fit.model.treatment}]
    return table[~table["term"].isin(own)]


def unclear_covariates(fit: Result, table: pd.DataFrame) -> list[str]:
    """Name the covariates of a graded table that have no clear effect in it."""
    columns = terms.columns(fit.model)
    every, clear = (
        {name for term in own["term"] for name in columns[term].covariate_names}
        for own in (table, table[table["clear"]])
    )
    ungraded = {
        name for x in columns.values() if terms.is_part_of_a_curve(x) for name in x.covariate_names
    }
    return [wording.name(x) for x in sorted(every - clear - ungraded - {fit.model.treatment})]


def process(fit: Result, name: str) -> wording.Variable:
    """Return the words for a process and its states."""
    return descriptions.of_processes(fit.model, fit.panel, fit.state_names)[name]


def condition(fit: Result, row: pd.Series) -> str:
    """Say which state of its source a ratio is for, as in "when an individual has ascites"."""
    baseline = fit.state_names[fit.panel.process_names(fit.model).index(row["source"])][0]
    return f"when {process(fit, row['source']).clause(row['source_state'], baseline)}"


def times(row: pd.Series) -> str:
    """Return "3.2 times as high (1.5 to 7.0)", with the digits that the tables have."""
    digits = wording.digits_for(row["lower"], row["upper"])
    lower, median, upper = (wording.number(row[x], digits) for x in ("lower", "median", "upper"))
    return f"{median} times as high ({lower} to {upper})"


def change_of(fit: Result, row: pd.Series) -> str:
    """Say which change of a covariate a ratio is for, as in "for arm "drug" than for "sham""."""
    return terms.change(fit.model, row["term"], row["sd"])
