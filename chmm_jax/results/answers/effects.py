"""The ratios of odds, rates and hazards of a fit, with the strength of the evidence for each."""

import numpy as np
import pandas as pd

from chmm_jax.model.structure import ROLES
from chmm_jax.results import descriptions, intervals, wording
from chmm_jax.results.quantities import effects_of
from chmm_jax.results.result import Result

RATE_FOR_COUPLING, RATE_FOR_COVARIATES = 0.1, 0.05
"""False discovery rates. The prior already pulls the couplings toward no effect, so theirs is laxer."""


def graded(drawn: intervals.Drawn, rate: float) -> pd.DataFrame:
    """Summarise contrasts, clearest first, with the columns `tail`, `clear`, `hinted` and `limit`.

    A row is hinted at if its interval excludes zero but it is not clear. Its limit is the greatest tail
    probability at which it would be clear, if the others stayed as they are.
    """
    table = drawn.summarised().assign(tail=intervals.tail_probabilities(drawn.widened))
    lower, _, upper = intervals.bands(drawn.widened.T, drawn.probability)
    excludes_zero = (lower > 0) | (upper < 0)
    clear = intervals.are_clear(table["tail"].to_numpy(), rate) & excludes_zero
    limit = np.minimum(rate * (clear.sum() + ~clear) / max(len(clear), 1), 1 - drawn.probability)
    table = table.assign(clear=clear, hinted=excludes_zero & ~clear, limit=limit)
    return table.sort_values("tail", kind="stable")


def _graded(fit: Result, rate: float, *quantities: str) -> pd.DataFrame:
    drawn = fit.drawn_quantities.of_kind(*quantities)
    pairs = list(zip(drawn.labels["quantity"], drawn.labels["term"], strict=True))
    known = set(pairs)
    is_shown = np.array([(f"{kind}_per_sd", term) not in known for kind, term in pairs], bool)
    return graded(drawn.where(is_shown), rate)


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
    covariates = descriptions.covariates_by_term(fit.model)
    terms = [
        term for term, covariate in covariates.items() if covariate.name == fit.model.treatment
    ]
    return table[~table["term"].isin(terms)]


def unclear_covariates(fit: Result, table: pd.DataFrame) -> list[str]:
    """Name the covariates of a graded table that have no clear effect in it."""
    covariates = descriptions.covariates_by_term(fit.model)
    every, clear = (
        {covariates[x].name for x in own["term"]} for own in (table, table[table["clear"]])
    )
    return [wording.name(x) for x in sorted(every - clear)]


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
    if row["sd"]:
        return f"for each {wording.number(float(row['sd']))} more of {wording.name(row['term'])}"
    for covariate in fit.model.covariates(row["quantity"].partition("_")[0]):
        if covariate.levels and row["term"] in covariate.terms:
            level = covariate.levels[1 + covariate.terms.index(row["term"])]
            spelt = (wording.quoted(x) for x in (level, covariate.levels[0]))
            return "where {} is {} and not {}".format(wording.name(covariate.name), *spelt)
    return f"for each unit more of {wording.name(row['term'])}"
