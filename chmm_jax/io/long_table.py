"""Writes a panel as a table with a row for each visit."""

import numpy as np
import pandas as pd

from chmm_jax.panel.panel import Panel


def long_table(panel: Panel, **extra: np.ndarray) -> pd.DataFrame:
    """Return ids, times, covariates, results and ends by name, and then `extra` arrays [N] or [N, T].

    There is no row from an ending on.
    """
    options, shape = panel.source.get("options", {}), panel.observations.shape[:2]
    columns = {
        options.get("id", "id"): np.array(panel.ids),
        options.get("time", "time"): panel.step_times,
        **panel.covariates,
    }
    for index, (channel, levels) in enumerate(zip(panel.channels, panel.levels, strict=True)):
        if levels or panel.values is None:
            columns[channel] = np.array([*levels, ""], object)[panel.observations[..., index]]
        else:
            columns[channel] = panel.values[..., index]
    is_kept = np.ones(shape, bool)
    if panel.end_time is not None and panel.end_cause is not None:
        is_kept = (panel.step_times < panel.end_time[:, None]) | (panel.end_cause == 0)[:, None]
        outcomes = np.array([*options.get("censored", [""])[:1], *panel.causes], object)
        columns[options.get("end_time", "end_time")] = panel.end_time
        columns[options.get("end_cause", "end_cause")] = outcomes[panel.end_cause]
    return pd.DataFrame(
        {
            name: np.broadcast_to(x.reshape(shape[0], -1), shape)[is_kept]
            for name, x in (columns | extra).items()
        }
    )
