"""Whether a run has converged on the quantities that a claim rests on, by the rule of `cj.fit`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from chmm_jax.posterior import diagnostics
from chmm_jax.sampling.settings import Settings


class Convergence(NamedTuple):
    """The worst diagnostics of a run.

    Attributes:
        iterations: of each chain, warm-up included.
        min_ess: the smallest bulk or tail ESS.
    """

    iterations: int
    max_r_hat: float
    min_ess: float
    converged: bool


def judged(values: np.ndarray, iterations: int) -> Convergence:
    """Judge draws [chain, draw, quantity]. A quantity that never moves has not converged."""
    values = np.asarray(values)
    r_hat, bulk = diagnostics.rhat_and_ess(values)
    ess = np.fmin(bulk, diagnostics.tail_ess(values))
    passes = diagnostics.meet_targets(values, r_hat, ess, Settings.target_ess)
    return Convergence(iterations, float(r_hat.max()), float(ess.min()), bool(passes.all()))


def bulk_ess(values: np.ndarray) -> np.ndarray:
    """Return the bulk ESS of each quantity in draws [chain, draw, quantity]."""
    return diagnostics.rhat_and_ess(np.asarray(values))[1]


def columns_of(runs: list[Any]) -> dict[str, np.ndarray]:
    """Return the fields of each run's `convergence`, as the columns of a table."""
    return {name: x.to_numpy() for name, x in pd.DataFrame([r.convergence for r in runs]).items()}


WORST = {"iterations": "max", "max_r_hat": "max", "min_ess": "min", "converged": "all"}
"""How those columns are joined over several runs."""
