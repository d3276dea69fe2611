"""Whose follow-up ends sooner, judged from the results of a categorical panel alone."""

import numpy as np
from scipy.special import ndtri

from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import series_lengths
from chmm_jax.results import wording
from chmm_jax.results.wording import name

_FALSE_ALARMS = 0.005


def signs_at_last_visits(panel: Panel) -> np.ndarray:
    """Return [D]: 1 or −1 where last visits have clearly higher or lower results than the others.

    For levels with no order it is 1 where any level is clearly more or less common at last visits.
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
    """Return `who_leaves`, but for the individuals whose end the model explains by a cause."""
    return who_leaves(without_causes(panel))


def without_causes(panel: Panel) -> Panel:
    """Keep the results of the individuals whose follow-up no cause ended."""
    if panel.end_cause is None or panel.end_cause.all():
        return panel if panel.end_cause is None else retiming.regular(panel)
    return retiming.of_some(panel, np.flatnonzero(panel.end_cause == 0))
