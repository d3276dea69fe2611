"""The estimates on which the answers rest, and whether the priors or the wider intervals bear on them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from chmm_jax.posterior.jackknife import FEWEST_INDIVIDUALS
from chmm_jax.results import channels, intervals, prior_sensitivity, wording
from chmm_jax.results.answers import accuracy, effects, endings, measurements, treatment
from chmm_jax.results.intervals import Drawn
from chmm_jax.results.result import Result
from chmm_jax.results.summary import Finding

_REAL_SHARE, _MUCH_WIDER, _FEW_DEGREES = 0.1, 1.25, 10
_SHARES = ("cluster_size", "share", "risk", *accuracy.QUANTITIES)


def _labelled(
    drawn: Drawn, graded: pd.DataFrame | None = None, of_treatment: bool = False
) -> Drawn:
    """Give all the same columns. Only a claim has a `limit`, as `effects.graded` gave it."""
    labels = drawn.labels.reindex(columns=["quantity", "channel", "description"])
    limit = np.nan if graded is None else graded["limit"].reindex(labels.index)
    return drawn._replace(labels=labels.assign(limit=limit, of_treatment=of_treatment))


def _of_treatment(fit: Result) -> Drawn:
    drawn = treatment.contrasts(fit)
    described = [treatment.describe(fit, row) for _, row in drawn.labels.iterrows()]
    drawn = drawn._replace(labels=drawn.labels.assign(description=described))
    return _labelled(drawn, treatment.graded(fit), True)


def _of_quantities(fit: Result, clusters: list[int]) -> Drawn:
    """Return the ratios that are clear or hinted at, the typical readings, and the clusters' sizes."""
    tables = (
        effects.of_coupling(fit),
        effects.of_covariates(fit, "membership"),
        effects.of_covariates(fit, "initial", "transition", "accuracy"),
        effects.on_readings(fit),
        effects.on_hazards(fit),
    )
    graded = pd.concat([effects.without_treatment(fit, table) for table in tables])
    stated, drawn = graded.index[graded["clear"] | graded["hinted"]].tolist(), fit.drawn_quantities
    for channel in channels.measured(fit.model, fit.panel):
        readings = measurements.typical(fit, channel).labels
        stated += readings.index[readings["cluster"] == clusters[0]].tolist()
    if len(clusters) > 1:
        sizes = drawn.of_kind("cluster_size").labels
        stated += sizes.index[sizes["cluster"].isin(clusters)].tolist()
    return _labelled(drawn.where(drawn.labels.index.isin(stated)), graded)


def of_answers(fit: Result, clusters: list[int]) -> list[Drawn]:
    """Return the estimates that vary, the treatment's first. Each part is at some `Sample.thinned`."""
    parts = [_of_treatment(fit)] if fit.model.treatment else []
    parts += [_of_quantities(fit, clusters), _labelled(accuracy.averaged(fit))]
    parts += map(_labelled, endings.conclusions(fit))
    with np.errstate(invalid="ignore"):
        return [
            x.where(np.isfinite(x.values).all(1) & (np.ptp(x.values, axis=1) > 0)) for x in parts
        ]


def _widths(values: np.ndarray, probability: float) -> np.ndarray:
    return np.ptp(intervals.bands(values.T, probability), axis=0)


def with_leans(drawn: Drawn, table: pd.DataFrame) -> pd.DataFrame:
    """Add `changes_claim` and `matters` to the power-scaling of some conclusions.

    The prior matters if it moves the estimate by a tenth of its reported interval, or if moving all the draws
    as far would change whether the estimate is clear.
    """
    medians = table[["median", *prior_sensitivity.POWERS]].to_numpy(float)
    is_log = table["quantity"].str.contains("_ratio").to_numpy(bool)
    medians[is_log] = np.log(medians[is_log])
    shifts = medians - medians[:, :1]
    are_clear = [
        intervals.tail_probabilities(drawn.widened + shift[:, None])
        <= table["limit"].to_numpy(float)
        for shift in shifts.T
    ]
    changes_claim = table["leans"] & (np.any(are_clear, 0) != np.all(are_clear, 0))
    is_far = abs(shifts).max(1) >= _REAL_SHARE * _widths(drawn.widened, drawn.probability)
    lower, _, upper = drawn.natural(intervals.bands(drawn.widened.T, drawn.probability))
    return table.assign(
        lower=lower,
        upper=upper,
        changes_claim=changes_claim,
        matters=changes_claim | (table["leans"] & is_far),
    )


def tested(fit: Result, parts: list[Drawn]) -> pd.DataFrame:
    """Scale the priors' powers for each conclusion, at the draws that it was computed from."""
    tables = []
    for drawn in [x for x in parts if len(x.labels)] or parts[:1]:
        count = drawn.values.shape[1]
        params, ess = fit.sample.thinned(count).params, min(fit.typical_ess, count)
        table = prior_sensitivity.table(fit.model, fit.panel, params, drawn, ess)
        tables.append(with_leans(drawn, table))
    return pd.concat(tables, ignore_index=True)


def spelt(row: pd.Series, value: float) -> str:
    """Spell a value of a `tested` conclusion, with one digit more than the answers give."""
    if row["quantity"] not in _SHARES:
        return wording.number(value, wording.digits_for(row["lower"], row["upper"]) + 1)
    unit = " percentage points" if row["of_treatment"] else "%"
    return f"{100 * value:z.{1 if 0.01 < abs(value) < 0.99 else 3}f}{unit}".replace("-", "−")


def _widened(parts: list[Drawn]) -> Iterator[tuple[float, Drawn]]:
    """Yield each conclusion whose interval is much wider than the plain one, and by what factor."""
    for drawn in parts:
        reported, plain = (_widths(x, drawn.probability) for x in (drawn.widened, drawn.values))
        for row in np.flatnonzero((reported >= _MUCH_WIDER * plain) & (plain > 0)):
            yield reported[row] / plain[row], drawn.where(np.arange(len(plain)) == row)


def findings(fit: Result, parts: list[Drawn]) -> Iterator[Finding]:
    """Say if the intervals could not be checked, or why some are much wider than the model's own."""
    if len(fit.panel.ids) < FEWEST_INDIVIDUALS:
        yield Finding(
            "few-individuals",
            f"With fewer than {FEWEST_INDIVIDUALS} individuals, the intervals are those of the plain "
            "posterior, and hold only if the model does.",
            "Read the predictive check before you rely on them.",
        )
    elif found := list(_widened(parts)):
        factor, drawn = max(found, key=lambda x: (x[1].labels["of_treatment"].item(), x[0]))
        jackknife = fit.sample.thinned(drawn.values.shape[1]).jackknife
        why = "individuals differ in lasting ways, or their results vary more than the model allows"
        if jackknife.spread(drawn.values).degrees.item() < _FEW_DEGREES:
            why = "a few individuals dominate that estimate"
        others = f"; {wording.counted(len(found) - 1, 'other is', 'others are')} widened too"
        yield Finding(
            "widened",
            f"The interval of the {drawn.labels['description'].item()} is {factor:.1f} times as wide as "
            f"the model alone would give, because {why}{others * (len(found) > 1)}.",
            "Report the wider intervals. The plain ones are in the columns posterior_lower and "
            "posterior_upper.",
        )
