"""How the draws are shared among the modes, and whether those shares can be trusted.

`search` is the plain record of `search.record_of`, or None. `mode` is [chain, draw]: the number of the
mode that each draw lies in, which only the sampler hmc reports.
"""

from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.modes.peaks import COMPARABLE_SHARE
from chmm_jax.posterior import diagnostics

_MAX_RHAT_FOR_A_SCORE = 1.05


class _Draws(Protocol):
    """The part of a `Result` that is read here."""

    @property
    def sample_stats(self) -> xr.Dataset: ...

    @property
    def log_likelihood(self) -> xr.Dataset: ...


def mode_of_draws(result: _Draws) -> np.ndarray | None:
    """Return the `mode` of a `Result`, or None if its sampler reports none."""
    return result.sample_stats["mode"].values if "mode" in result.sample_stats else None


def levels_of(result: _Draws) -> np.ndarray | None:
    """Return [chain, some draws]: a `Result`'s log-density, or else its log-likelihood, if kept."""
    if "lp" in result.sample_stats:
        return result.sample_stats["lp"].values
    if "observations" in result.log_likelihood:
        return result.log_likelihood["observations"].values.sum(2, dtype=float)
    return None


def comparable(search: dict | None, mode: np.ndarray | None = None) -> list[int]:
    """List the modes with a share that matters, by their estimated mass or by their draws."""
    return [
        number
        for number, found in enumerate(search["modes"] if search else ())
        if max(found["share"], 0 if mode is None else (mode == number).mean()) >= COMPARABLE_SHARE
    ]


def indicators(search: dict | None, mode: np.ndarray) -> np.ndarray:
    """Return [chain, draw, mode] of zeros and ones, which must mix like any parameter.

    The last axis is empty unless several modes are comparable.
    """
    numbers = comparable(search, mode)
    return (mode[:, :, None] == np.array(numbers if len(numbers) > 1 else [])).astype(np.float32)


def are_weighed(
    search: dict | None, mode: np.ndarray | None, num_chains: int, target_ess: int
) -> bool:
    """Say whether the shares of the comparable modes can be trusted, provided that the chains agree."""
    if mode is None:  # Chains that started in all of them and agree must have crossed unaided.
        return len(comparable(search)) <= num_chains or not (search and search["exact"])
    inside = indicators(search, mode)
    return bool(
        diagnostics.meet_targets(inside, *diagnostics.rhat_and_ess(inside), target_ess).all()
    )


def in_one_mode(
    values: np.ndarray, level: np.ndarray | None, mode: np.ndarray | None, search: dict | None
) -> np.ndarray:
    """Mark the draws [chain, draw] that a predictive score may use.

    Those are all draws, unless they lie in several modes with shares that the chains have not
    settled. They are then the draws of the best mode alone.

    Args:
        values: the parameters [chain, draw, entry].
        level: [chain, some draws], the log-density or the log-likelihood, if it is known.
    """
    if mode is not None and np.ptp(mode):
        rhat = diagnostics.rhat_and_ess(indicators(search, mode))[0]
        if not (rhat < _MAX_RHAT_FOR_A_SCORE).all():
            return mode == mode.min()
    best = 0 if level is None else int(level.mean(1).argmax())
    is_apart = [
        diagnostics.in_different_modes(values[[best, chain]]).any()
        or (level is not None and diagnostics.levels_differ(level[[best, chain]]))
        for chain in range(len(values))
    ]
    return np.broadcast_to(~np.array(is_apart)[:, None], values.shape[:2])


def table(search: dict | None, mode: np.ndarray | None, sizes: np.ndarray) -> pd.DataFrame:
    """Describe each mode. `sizes` are the clusters' [chain, draw, cluster]."""
    found = search["modes"] if search else []
    result = pd.DataFrame(found, columns=["logdensity", "num_starts", "share"]).rename_axis("mode")
    result = result.rename(columns={"share": "estimated_share"})
    if mode is None:
        return result
    inside = (mode[:, :, None] == np.arange(len(found))).astype(np.float32)
    is_constant = np.ptp(inside, axis=(0, 1)) == 0
    result["share"] = inside.mean((0, 1), dtype=float)
    result["share_mcse"] = np.where(is_constant, 0, diagnostics.standard_error(inside))
    with np.errstate(invalid="ignore"):
        means = np.einsum("cdk,cdm->km", inside, sizes, dtype=float) / inside.sum((0, 1))[:, None]
    return result.join(pd.DataFrame(means).add_prefix("cluster_size_"))
