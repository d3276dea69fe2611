"""How long the individuals were followed, and who left sooner. None of this needs a fit."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING, series_lengths
from chmm_jax.results import wording
from chmm_jax.results.wording import name

_FEW_FOLLOWED, _SMALL_SHARE_FOLLOWED = 10, 0.25
_FALSE_ALARMS = 0.005


def grid_from_entry(panel: Panel) -> Panel:
    """Return the panel at the times of `Fit.effect`."""
    return retiming.on_grid(retiming.from_entry(panel))


def moment(panel: Panel, time: float) -> str:
    """Name one of those times: "month 6", or "6 months after entry" if the entries differ."""
    return (wording.moment if panel.enter_together else wording.after_entry)(panel.time_label, time)


def well_followed(panel: Panel, probabilities: Float[np.ndarray, "N M"]) -> np.ndarray:
    """Mark [M, T] the steps at which a cluster has ten members in the study, and a quarter of its most."""
    followed = probabilities.T @ ~panel.extrapolated()
    enough = np.maximum(_SMALL_SHARE_FOLLOWED * followed.max(1), _FEW_FOLLOWED)
    return followed >= enough[:, None]


def last_step(grid: Panel) -> int:
    """Return the step at which "the whole follow-up" ends: the last at which the study is well followed.

    If there is none, it is the last of all. It comes after entry, if any step does.
    """
    steps = np.flatnonzero(well_followed(grid, np.ones((len(grid.ids), 1)))[0])
    last = len(grid.times) - 1
    return min(max(int(steps[-1]), 1), last) if len(steps) else last


def left_early(panel: Panel) -> tuple[str, Bool[np.ndarray, " N"]]:
    """Name the end of the whole follow-up, and mark those last seen before it, with no ending."""
    grid = grid_from_entry(panel)
    until, timeline = float(grid.times[last_step(grid)]), grid.timeline
    has_left = (timeline.cause == 0) & (timeline.end < until - ROUNDING * grid.step)
    return moment(panel, until), has_left


def signs_at_last_visits(panel: Panel) -> np.ndarray:
    """Return [D]: 1 or −1 where last visits have clearly higher or lower results than the others.

    The panel is categorical. For levels with no order it is 1 where any level is clearly more or less common
    at last visits.
    """
    lengths, symbols = series_lengths(panel.observations), panel.observations
    is_last = np.arange(1, symbols.shape[1] + 1) == lengths[:, None]
    seen, scores = symbols >= 0, np.clip(symbols, 0, 2)
    excess = (scores - seen * scores.sum(0) / np.maximum(seen.sum(0), 1))[is_last]
    limit = -ndtri(_FALSE_ALARMS / 2 / len(panel.channels))
    signs = np.sign(excess.sum(0)) * (abs(excess.sum(0)) > limit * np.linalg.norm(excess, axis=0))
    for channel in panel.unordered_channels:
        own = symbols[..., channel, None]
        shows = own == np.arange(count := panel.num_symbols[channel])
        excess = (shows - (own >= 0) * shows.sum(0) / np.maximum((own >= 0).sum(0), 1))[is_last]
        limit = -ndtri(_FALSE_ALARMS / 2 / len(panel.channels) / count)
        signs[channel] = (abs(excess.sum(0)) > limit * np.linalg.norm(excess, axis=0)).any()
    return signs


def who_leaves(panel: Panel) -> str:
    """Say whose follow-up ends sooner, as in "higher results of bili". It is "" if that is unclear."""
    signs, parts = signs_at_last_visits(panel), []
    signs[list(panel.unordered_channels)] *= 2
    for sign, word in ((1, "higher"), (-1, "lower"), (2, "certain")):
        channels = [panel.channels[d] for d in np.flatnonzero(signs == sign)]
        if names := [f"channel {x}" if x.isdigit() else name(x) for x in channels]:
            parts.append(f"{word} results of {wording.joined(names, 3)}")
    return ", or ".join(parts)


def who_leaves_unexplained(panel: Panel) -> str:
    """Return `who_leaves`, among the individuals whose follow-up no cause ended."""
    return who_leaves(without_causes(panel))


def without_causes(panel: Panel) -> Panel:
    """Keep the results of the individuals whose follow-up no cause ended."""
    rows = np.flatnonzero(panel.timeline.cause == 0)
    if len(rows) == len(panel.ids):
        return panel
    return retiming.of_some(panel, rows) if len(rows) else retiming.regular(panel)
