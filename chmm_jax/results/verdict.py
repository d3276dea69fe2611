"""The verdict on a fit: what was found, in plain words, and what to try.

The findings come from `convergence`, `cautions`, `misfit` and `answers.conclusions`.
"""

import dataclasses
from typing import NamedTuple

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
