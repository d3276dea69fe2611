"""The summary of a fit: its table of parameters, and the verdict that is printed above that.

The findings come from `convergence`, `cautions`, `misfit` and `answers.conclusions`.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.model import space
from chmm_jax.model.structure import BaseModel
from chmm_jax.posterior import diagnostics
from chmm_jax.results import wording


class Finding(NamedTuple):
    """One thing to know about a fit.

    Attributes:
        code: "unconverged", "chains-disagree", "log-densities-differ", "search", "modes",
            "many-parameters", "uncertain-sd", "divergences", "approximate",
            "approximate-individuals", "misnamed-state", "empty-cluster",
            "duplicate-clusters", "overlapping-clusters", "prior-only", "centred", "outlier",
            "misfit-results", "misfit-changes", "misfit-pairs", "misfit-distribution",
            "misfit-endings", "misfit-lasting", "misfit-arms", "widened" or "few-individuals".
        message: what was found.
        remedy: what to try.
    """

    code: str
    message: str
    remedy: str


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Whether the chains and the search for modes converged, a sentence that says so, and the findings."""

    converged: bool
    headline: str
    findings: tuple[Finding, ...]

    def __str__(self) -> str:
        return wording.bullets(self.headline, (f"{f.message} {f.remedy}" for f in self.findings))


class Summary(pd.DataFrame):
    """A data frame that prints its `verdict` above its rows."""

    _metadata = ["verdict"]  # noqa: RUF012

    @classmethod
    def of(cls, table: pd.DataFrame, verdict: Verdict) -> "Summary":
        """Attach `verdict` to a copy of `table`."""
        result = cls(table.copy())
        result.verdict = verdict
        return result

    def __repr__(self) -> str:
        return f"{self.verdict}\n\n{pd.DataFrame(self).round(3)!r}"

    def _repr_html_(self) -> None:
        """Let notebooks show the text, which holds the verdict."""


def entry_names(model: BaseModel, posterior: xr.Dataset) -> list[str]:
    """Name the estimated entries, in the order of `space.flatten`."""
    names = []
    for name, block in model.blocks.items():
        labels = [posterior[axis].values for axis in block.axes]
        for index in np.argwhere(block.estimated):
            names.append(
                f"{name}[{', '.join(str(x[i]) for x, i in zip(labels, index, strict=True))}]"
            )
    return names


def draws_of(model: BaseModel, posterior: xr.Dataset) -> np.ndarray:
    """Return the estimated entries [chain, draw, entry]."""
    return np.asarray(
        space.flatten(model, model.params_of({n: posterior[n].values for n in model.blocks}))
    )


def table(model: BaseModel, posterior: xr.Dataset) -> pd.DataFrame:
    """Summarise every estimated entry."""
    draws = draws_of(model, posterior)
    rhat, ess = diagnostics.rhat_and_ess(draws)
    lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
    columns = {
        "mean": draws.mean((0, 1), dtype=float),
        "sd": draws.std((0, 1), dtype=float),
        "q5": lower,
        "median": median,
        "q95": upper,
        "mcse": diagnostics.standard_error(draws),
        "ess_bulk": ess,
        "ess_tail": diagnostics.tail_ess(draws),
        "r_hat": rhat,
    }
    return pd.DataFrame(columns, pd.Index(entry_names(model, posterior), name="parameter"))


def is_free(model: BaseModel) -> np.ndarray:
    """Mark the estimated entries that are not one minus, or minus, the rest of their row."""
    return np.concatenate([block.free[block.estimated] for block in model.blocks.values()])
