"""Writes a panel as a table with a row for each visit."""

import numpy as np
import pandas as pd

from chmm_jax.panel.panel import Panel


def long_table(panel: Panel, **extra: np.ndarray) -> pd.DataFrame:
    """Return ids, times, covariates and results by name, and then `extra` arrays [N] or [N, T]."""
    options, shape = panel.source.get("options", {}), panel.observations.shape[:2]
    columns = {
        options.get("id", "id"): np.array(panel.ids),
        options.get("time", "time"): np.broadcast_to(panel.times, shape),
        **panel.covariates,
    }
    for index, (channel, levels) in enumerate(zip(panel.channels, panel.levels, strict=True)):
        if levels or panel.values is None:
            columns[channel] = np.array([*levels, ""], object)[panel.observations[..., index]]
        else:
            columns[channel] = panel.values[..., index]
    return pd.DataFrame(
        {
            name: np.broadcast_to(x.reshape(shape[0], -1), shape).ravel()
            for name, x in (columns | extra).items()
        }
    )
