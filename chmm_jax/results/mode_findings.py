"""The findings of a verdict that concern the search and the modes. `result` is a `Result`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from chmm_jax.modes.hopping import AGREEING_STARTS
from chmm_jax.posterior import diagnostics
from chmm_jax.results.finding import Finding
from chmm_jax.sampling import mode_shares


def of_levels(result: Any) -> Iterator[Finding]:
    """Report chains whose log-densities differ."""
    if (levels := mode_shares.levels_of(result)) is not None and diagnostics.levels_differ(levels):
        means = levels.mean(1, dtype=float)
        yield Finding(
            "log-densities-differ",
            f"The chains fit the data unequally well: the mean log-density of chain {means.argmin()} "
            f"is {np.ptp(means):,.1f} below that of chain {means.argmax()}.",
            "They are in different modes, or some are still climbing. Raise num_warmup (--warmup), "
            "or use the sampler hmc (--sampler), whose chains jump between modes.",
        )


def of_search(search: Any, most_starts: int) -> Iterator[Finding]:
    """Report a search that was skipped, did not converge, or ranked the modes only roughly."""
    if search is None:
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
            f"Raise num_starts (--starts) above {most_starts}, or fit fewer clusters or states.",
        )
    elif not search["exact"]:
        yield Finding(
            "search",
            "The modes were ranked only roughly, and not by their mass under the true model on all "
            "the data.",
            "Check that another seed (--seed) gives the same clusters.",
        )


def of_modes(result: Any, is_settled: bool) -> Iterator[Finding]:
    """Report comparable modes. `is_settled` says whether the chains have confirmed their shares."""
    search, mode = result.history.get("search"), mode_shares.mode_of_draws(result)
    numbers = mode_shares.comparable(search, mode)
    if is_settled and mode is not None:  # The draws' shares replace the estimated ones.
        numbers = [number for number in numbers if (mode == number).mean() >= 0.01]
    if len(numbers) < 2 or (is_settled and mode is None and not search["exact"]):
        return  # Peaks of a rough search, between which the chains agree, are no sign of modes.
    rows = result.modes().loc[numbers]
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
