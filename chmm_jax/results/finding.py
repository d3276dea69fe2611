"""One item of a verdict."""

from typing import NamedTuple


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
