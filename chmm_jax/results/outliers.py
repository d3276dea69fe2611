"""Measurements that lie far from all others, and that change what the fit says of a state."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from chmm_jax.model.families.base import Family
from chmm_jax.model.families.continuous import StudentT
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.results import wording
from chmm_jax.results.finding import Finding
from chmm_jax.results.state_names import Names

_FEW, _LARGEST_SHARE = 3, 0.01
_GAP_IN_SDS = 4
_SHIFT_IN_ERRORS, _WIDENING = 2, 1.25


def far_out(values: np.ndarray) -> np.ndarray:
    """Mark the few highest and lowest values, if a gap of four SDs parts them from all the others."""
    most = min(max(_FEW, int(_LARGEST_SHARE * len(values))), len(values) // 5)
    is_far = np.zeros(len(values), bool)
    if not most:
        return is_far
    ordered = np.sort(values)
    least_gap = _GAP_IN_SDS * ordered[most:-most].std()
    for sign in (1, -1):
        tail = (sign * ordered[::sign])[-most - 1 :]
        if least_gap and (is_gap := np.diff(tail) > least_gap).any():
            is_far |= sign * values > tail[is_gap.argmax()]
    return is_far


def _how_it_bends(family: Family, values: np.ndarray, is_far: np.ndarray, state: str) -> str | None:
    """Say what the far values do to the state that has these `values`, or return None if it is little."""
    others = values[~is_far]
    if len(others) <= is_far.sum():
        return f"{state} holds little else"
    if isinstance(family, StudentT):  # Its heavy tails take them in.
        return None
    is_logged = family.has_ratios and not family.is_count
    whole, rest = (np.log(x) if is_logged else x for x in (values, others))
    error = rest.std() / np.sqrt(len(rest))
    is_shifted = abs(whole.mean() - rest.mean()) > _SHIFT_IN_ERRORS * error
    if not is_shifted and (family.is_count or whole.std() <= _WIDENING * rest.std()):
        return None
    return (
        f"the readings of {state} have mean {values.mean():.3g} and SD {values.std():.3g}, and would "
        f"otherwise have {others.mean():.3g} and {others.std():.3g}"
    )


def _of_channel(
    model: BaseModel, panel: Panel, individuals: xr.Dataset, names: Names, channel: int
) -> Iterator[str]:
    family, process = model.channel_families[channel], model.channel_process[channel]
    assert family is not None
    values = panel.readings_of(channel)[0]
    who, step = np.nonzero(panel.observations[..., channel] >= 0)
    scaled = np.sqrt(values) if family.is_count else np.log(values) if family.has_ratios else values
    state = individuals["state_probability"].values[who, step, process].argmax(1)
    cluster = individuals["cluster_probability"].values.argmax(1)[who] * (not model.shared_emission)
    is_far_from_all = far_out(scaled)
    for own_cluster, own_state in np.unique([cluster, state], axis=1).T:
        own = np.flatnonzero((cluster == own_cluster) & (state == own_state))
        is_far = is_far_from_all[own] | far_out(scaled[own])
        where = f" in cluster {own_cluster}" if cluster.any() else ""
        label = f"the state {wording.quoted(names[process][own_state])}{where}"
        if is_far.any() and (effect := _how_it_bends(family, values[own], is_far, label)):
            cells = [
                f"{values[i]:.6g} (individual {panel.ids[who[i]]}, "
                f"{wording.moment(panel.time_label, panel.step_times[who[i], step[i]])})"
                for i in own[is_far]
            ]
            yield (
                f"In {wording.name(panel.channels[channel])}, {wording.joined(cells, _FEW)} "
                f"lie{'s' * (len(cells) == 1)} far from the other values: {effect}."
            )


def findings(
    model: BaseModel, panel: Panel, individuals: xr.Dataset, names: Names
) -> Iterator[Finding]:
    """Name the outliers that bend the fit. Each reading counts for its most probable cluster and state."""
    for channel in model.measured_channels:
        for message in _of_channel(model, panel, individuals, names, channel):
            yield Finding(
                "outlier",
                message,
                "Check the table there. Correct a slip, or name it in missing (--missing). If it is true, "
                "try the family student-t or lognormal, or negative-binomial for counts (--families).",
            )
