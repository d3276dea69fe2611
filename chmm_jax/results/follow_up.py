"""How long the individuals were followed, who left sooner, and what model that calls for."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from chmm_jax.latent import joint
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING, series_lengths
from chmm_jax.results import wording
from chmm_jax.results.wording import name, percent

_FEW_FOLLOWED, _SMALL_SHARE_FOLLOWED = 10, 0.25
_FALSE_ALARMS = 0.005
_MANY_DISTORTED, _MANY_EARLY = 0.1, 0.1
_MANY_LENGTHS, _SPARSE = 12, 0.2
_MOST_INDIVIDUALS = 20_000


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


def _gaps_and_rests(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return the gaps between visits with results, and the time left after each individual's last such visit.

    A study may end at one time for all, or after one length of follow-up. The lesser time counts.
    """
    rows, steps = np.nonzero((panel.observations[:_MOST_INDIVIDUALS] >= 0).any(2))
    times = panel.step_times[rows, steps]
    is_last = np.diff(rows, append=-1) != 0
    lasts = np.array([times, times - panel.entries[rows]])[:, is_last]
    ends = np.quantile(lasts, 0.95, axis=1, method="higher", keepdims=True) if len(rows) else lasts
    return np.diff(times)[~is_last[:-1]], (ends - lasts).min(0)


def _on_irregular_visits(
    panel: Panel, gaps: np.ndarray, num_joint_states: int | None
) -> Iterator[tuple[str, str]]:
    distorted, steps = panel.source.get("gaps_distorted", 0), np.round(gaps / panel.step)
    if distorted >= _MANY_DISTORTED:
        finding = (
            f"the grid changes {percent(distorted)} of the gaps between them by more than a tenth"
        )
    elif len(np.unique(steps)) >= _MANY_LENGTHS and 1 / steps.mean() < _SPARSE:
        finding = f"their gaps have {len(np.unique(steps)):,} lengths, and most steps of the grid are empty"
    else:
        return
    remedy = "With continuous_time=True (--continuous-time) they keep their own times."
    if (num_joint_states or 0) > joint.MAX_JOINT_STATES:
        remedy = "This model has too many joint states for continuous time, so try another --step."
    yield "irregular-visits", f"The visits are irregular: {finding}. {remedy}"


def _on_early_ends(panel: Panel, gaps: np.ndarray, rest: np.ndarray) -> Iterator[tuple[str, str]]:
    """Follow-up ends early if the rest of the study is longer than nearly every gap between two visits."""
    early = np.mean(rest > (1 + 1e-6) * np.quantile(gaps, 0.95, method="higher"))
    whose = who_leaves(retiming.on_grid(bins.binned(panel)))
    if early >= _MANY_EARLY or (whose and np.mean(rest > 0) >= _MANY_EARLY):
        share = float(early if early >= _MANY_EARLY else np.mean(rest > 0))
        sooner = f", and sooner after {whose}" if whose else ""
        yield (
            "early-ends",
            f"Follow-up ends early for {percent(share)} of individuals{sooner}. "
            "The model takes that to say nothing about their states. If some died or dropped out, name when "
            "and why in end_time= and end_cause= (--end-time, --end-cause).",
        )


def advice(panel: Panel, num_joint_states: int | None = None) -> dict[str, str]:
    """Say, by a code, if the visits call for continuous time, or for a model of the end of follow-up."""
    gaps, rests = _gaps_and_rests(panel)
    if not len(gaps):
        return {}
    irregular = () if panel.continuous_time else _on_irregular_visits(panel, gaps, num_joint_states)
    return dict([*irregular, *(() if panel.causes else _on_early_ends(panel, gaps, rests))])
