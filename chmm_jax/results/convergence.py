"""Whether the chains and the search for modes converged, with the findings on that."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from chmm_jax.chains.registry import APPROXIMATIONS
from chmm_jax.modes.hopping import AGREEING_STARTS
from chmm_jax.posterior import diagnostics
from chmm_jax.results import summary, time_words, wording
from chmm_jax.results.result import Result
from chmm_jax.results.summary import Finding, Verdict
from chmm_jax.sampling import mode_shares

_TOLERATED_DIVERGENCES = 0.01


def _some(descriptions: pd.Index) -> str:
    return wording.joined(list(descriptions), 3, "; ")


def judge(fit: Result) -> Verdict:
    """Return the verdict on the computation alone."""
    table = fit.parameter_table.set_index("description")
    settings, search = fit.settings, fit.history.get("search")
    rhat, bulk, tail = (table[name].to_numpy() for name in ("r_hat", "ess_bulk", "ess_tail"))
    draws = summary.draws_of(fit.model, fit.posterior)
    passes = diagnostics.meet_targets(draws, rhat, np.minimum(bulk, tail), settings.target_ess)
    have_mixed = bool(passes.all())
    are_weighed = mode_shares.are_weighed(
        search, mode_shares.mode_of_draws(fit), len(draws), settings.target_ess
    )
    levels = tuple(_levels(fit))
    diverging = fit.sample_stats.get("diverging", np.zeros(1))
    is_sound = float(diverging.mean()) <= _TOLERATED_DIVERGENCES
    sampled = have_mixed and are_weighed and is_sound and not levels
    searched = search is None or search["converged"]

    figures = (
        f"largest R-hat {rhat.max():.3f}, smallest bulk ESS {bulk.min():,.0f}, "
        f"smallest tail ESS {tail.min():,.0f}"
    )
    if np.isnan(rhat).all():
        figures = "too few draws to tell"
    if not sampled:
        headline = f"NOT CONVERGED: {figures}. Do not rely on these estimates."
    elif not searched:
        headline = f"NOT CONVERGED: the chains agree ({figures}), but a better mode may exist."
    else:
        limits = ["to an approximate posterior"] * (settings.sampler in APPROXIMATIONS)
        if search is None or not search["exact"]:
            limits.append("in the mode where the chains began")
        headline = f"{', '.join(['Converged', *limits])}: {figures}."
    findings = (
        *(_excused_rhats(rhat) if have_mixed else _mixing(fit, table, draws, passes)),
        *(_uncertain_sds(fit, table, draws) if have_mixed else ()),
        *levels,
        *_search(fit),
        *_modes(fit, are_weighed and (have_mixed or "mode" in fit.sample_stats)),
        *_sampler(fit, int(diverging.sum()), diverging.size),
        *_individuals(fit),
    )
    return Verdict(sampled and searched, headline, findings)


def _excused_rhats(rhat: np.ndarray) -> Iterator[Finding]:
    if count := np.count_nonzero(rhat >= diagnostics.MAX_RHAT):
        yield Finding(
            "many-parameters",
            f"{count} of {len(rhat):,} R-hats are above {diagnostics.MAX_RHAT}. None is larger than "
            "chance would make the largest of so many, if the chains agreed on every parameter.",
            "To bring them all down, raise target_ess (--target-ess).",
        )


def _uncertain_sds(fit: Result, table: pd.DataFrame, draws: np.ndarray) -> Iterator[Finding]:
    free = summary.is_free(fit.model)
    errors = pd.Series(diagnostics.relative_error_of_sd(draws[:, :, free]), table.index[free])
    if len(rough := errors[errors > diagnostics.MAX_SD_ERROR].sort_values(ascending=False)):
        yield Finding(
            "uncertain-sd",
            f"A heavy tail leaves the SD of some parameters uncertain, by up to {rough.iloc[0]:.0%}: "
            f"{_some(rough.index)}.",
            "Report the median and the interval, which it does not affect, or raise target_ess "
            "(--target-ess).",
        )


def _mixing(
    fit: Result, table: pd.DataFrame, draws: np.ndarray, passes: np.ndarray
) -> Iterator[Finding]:
    settings, ess = fit.settings, table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    failing, apart = ess[~passes], table.index[diagnostics.in_different_modes(draws)]
    remedy = {
        "counts": "Leave out num_samples (--samples), so that the run goes on until it converges.",
        "budget": f"The budget of {settings.max_seconds:g} seconds ran out. Raise max_seconds "
        "(with --resume --max-seconds, the run goes on), or fit fewer clusters or states.",
        "modes": "The run stopped early, since more draws are unlikely to help.",
    }
    yield Finding(
        "unconverged",
        f"{len(failing)} of {len(table)} parameters miss R-hat below {diagnostics.MAX_RHAT} or a "
        f"bulk and tail ESS of {settings.target_ess}: {_some(failing.sort_values().index)}.",
        remedy.get(fit.history["ending"], remedy["counts"]),
    )
    if len(apart):
        yield Finding(
            "chains-disagree",
            f"The chains sit in different modes, and disagree on: {_some(apart)}. The summaries "
            "average over modes with arbitrary weights.",
            "Look at each chain on its own, and try fewer clusters or firmer priors (--prior).",
        )


def _sampler(fit: Result, divergences: int, draws: int) -> Iterator[Finding]:
    if divergences:
        harm = "which may thin the far tails"
        if divergences > _TOLERATED_DIVERGENCES * draws:
            harm = "so part of the posterior may be missing"
        other_sampler = time_words.of(fit.model, fit.panel).other_sampler
        yield Finding(
            "divergences",
            f"{divergences} of {draws:,} trajectories diverged, {harm}.",
            f"Raise target_acceptance_rate (--target-acceptance-rate){other_sampler}.",
        )
    if (sampler := fit.settings.sampler) in APPROXIMATIONS:
        yield Finding(
            "approximate",
            f"This posterior is approximate: {APPROXIMATIONS[sampler]}.",
            "Use the sampler auto (--sampler) for the exact posterior.",
        )


def _individuals(fit: Result) -> Iterator[Finding]:
    if "approximate" in (method := fit.individuals.attrs["method"]):
        yield Finding(
            "approximate-individuals",
            f"Each individual's cluster and state probabilities come from {method}, "
            "and its likelihood from a particle filter. The draws of the parameters do not depend on this.",
            "Read those probabilities to one decimal.",
        )


def _levels(fit: Result) -> Iterator[Finding]:
    """Report chains whose log-densities differ."""
    if (levels := mode_shares.levels_of(fit)) is not None and diagnostics.levels_differ(levels):
        means = levels.mean(1, dtype=float)
        yield Finding(
            "log-densities-differ",
            f"The chains fit the data unequally well: the mean log-density of chain {means.argmin()} "
            f"is {np.ptp(means):,.1f} below that of chain {means.argmax()}.",
            "They are in different modes, or some are still climbing. Raise num_warmup (--warmup), "
            "or use the sampler hmc (--sampler), whose chains jump between modes.",
        )


def _search(fit: Result) -> Iterator[Finding]:
    """Report a search that was skipped, did not converge, or ranked the modes only roughly."""
    if (search := fit.history.get("search")) is None:
        yield Finding(
            "search",
            "The chains began at initial_params, and no search looked for a better mode.",
            "Leave out initial_params, or compare them with what cj.find_modes returns.",
        )
    elif not search["converged"]:
        yield Finding(
            "search",
            f"The search for modes did not converge: {search['modes'][0]['num_starts']} of its "
            f"{search['num_starts']} independent starts led to the best one, and at least "
            f"{AGREEING_STARTS} must. A better mode may not have been found.",
            f"Raise num_starts (--starts) above {fit.settings.num_starts}, or fit fewer clusters or states.",
        )
    elif not search["exact"]:
        yield Finding(
            "search",
            "The modes were ranked only roughly, and not by their mass under the true model on all "
            "the data.",
            "Check that another seed (--seed) gives the same clusters.",
        )


def _modes(fit: Result, is_settled: bool) -> Iterator[Finding]:
    """Report comparable modes. `is_settled` says whether the chains have confirmed their shares."""
    search, mode = fit.history.get("search"), mode_shares.mode_of_draws(fit)
    numbers = mode_shares.comparable(search, mode)
    if is_settled and mode is not None:  # The draws' shares replace the estimated ones.
        numbers = [number for number in numbers if (mode == number).mean() >= 0.01]
    if not search or len(numbers) < 2 or (is_settled and mode is None and not search["exact"]):
        return  # The search was approximate, and the chains agree, so its optima need not be modes.
    rows = fit.mode_table.loc[numbers]
    column = "share" if is_settled and mode is not None else "estimated_share"
    shares = ", ".join(f"{share:.0%}" for share in rows[column])
    if is_settled:
        yield Finding(
            "modes",
            f"The posterior has {len(rows)} modes, which hold about {shares} of it. The chains cross "
            "between them, so the summaries average over them with the right weights.",
            "A mean may lie between the modes, where no draw does. The table of modes, "
            "Fit.modes(), describes each.",
        )
        return
    crossings = "" if mode is None else f" They crossed {np.count_nonzero(np.diff(mode)):,} times."
    yield Finding(
        "modes",
        f"The posterior has {len(rows)} modes, whose shares are estimated at {shares}. The chains "
        f"have not crossed between them often enough to confirm that.{crossings}",
        "The data allow several accounts, which the table of modes, Fit.modes(), describes. Fit "
        "fewer clusters or states, "
        + ("or use the sampler hmc." if mode is None else "or draw many more samples (--samples)."),
    )
