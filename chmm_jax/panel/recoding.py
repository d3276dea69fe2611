"""Brings new data into the coding of a fit."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from chmm_jax.errors import InputError, first_index, first_true
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.arrays import roles_of_covariates
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import reporting_times

_REMEDY = "Read the new data with read_panel(..., like=fit.panel)."


def named_like(panel: Panel, fitted: Panel) -> Panel:
    """Give a panel that was made from an array the fit's names and time grid."""
    times = fitted.times[0] + fitted.step * np.arange(len(panel.times))
    if panel.visit_times is not None:
        times = reporting_times(panel.visit_times, fitted.step)
    elif panel.end_time is not None:
        panel = dataclasses.replace(panel, end_time=fitted.times[0] + fitted.step * panel.end_time)
    return dataclasses.replace(
        panel,
        channels=fitted.channels,
        levels=fitted.levels,
        processes=fitted.processes,
        times=times,
        rising={name: rise for name, rise in fitted.rising.items() if name in panel.covariates},
    )


def reading_only(fitted: Panel, model: BaseModel, given: Iterable[str] = ()) -> Panel:
    """Return a panel for `like` that asks only for the covariates that `model` reads, less those `given`.

    The groups of its random effects may have new levels.
    """
    options = fitted.source.get("options", {})
    read = roles_of_covariates(model).keys() - set(given)
    unused = [name for name in options.get("covariates", ()) if name not in read]
    effects = {covariate.name for role in ROLES for covariate in model.covariates(role)}
    groups = [x.name for x in model.random_effects.groups] if model.random_effects else []
    groups = [x for x in groups if x in options.get("covariates", ()) and x not in effects]
    if not unused and not groups:
        return fitted
    options = {key: x for key, x in options.items() if not key.endswith("_weights")} | {
        "groups": groups
    }
    options |= {
        key: [name for name in options.get(key, ()) if name not in unused]
        for key in ("covariates", "categorical", "groups")
    }
    options["levels"] = {n: x for n, x in options.get("levels", {}).items() if n not in unused}
    source = fitted.source | {"options": options, "unused_covariates": unused}
    return dataclasses.replace(fitted, source=source)


def count_fitted(panel: Panel, fitted: Panel) -> int:
    """Count the individuals with a fitted one's id, and its results at every step that both have.

    The panel must be in the fit's coding. Results at other steps may have been added or removed.
    """
    place = {name: index for index, name in enumerate(fitted.ids)}
    rows = np.array([place.get(name, -1) for name in panel.ids])
    steps = slice(min(panel.num_steps, fitted.num_steps))
    new, old = (rows >= 0, steps), (rows[rows >= 0], steps)
    now, before = panel.observations[new], fitted.observations[old]
    is_same = now == before
    if panel.values is not None and fitted.values is not None:
        is_same &= ~(abs(panel.values[new] - fitted.values[old]) > 0)
    return int((is_same | (now < 0) | (before < 0)).all((1, 2)).sum())


def _with_causes_of(panel: Panel, fitted: Panel) -> Panel:
    if (panel.end_cause is None) != (fitted.end_cause is None):
        raise InputError(f"Only one of the new data and the fit has endings. {_REMEDY}")
    if panel.end_cause is None:
        return panel
    known = fitted.causes
    numbers = np.array([0, *(known.index(x) + 1 if x in known else -1 for x in panel.causes)])
    if (individual := first_true(numbers[panel.end_cause] < 0)) is not None:
        raise InputError(
            f"The follow-up of individual {panel.ids[individual]} ends in "
            f"{panel.causes[panel.end_cause[individual] - 1]}, which the fit never saw. Its causes are "
            f"{', '.join(known)}. Recode the cause or make it censored, or fit again with it."
        )
    return dataclasses.replace(
        panel, causes=known, end_cause=numbers[panel.end_cause].astype(np.int32)
    )


def recoded(panel: Panel, fitted: Panel) -> Panel:
    """Put a panel's channels, levels and causes in the fit's order, matching them by name."""
    if not fitted.source:  # The fit was made from an array, and has no names to match.
        return panel
    if absent := set(fitted.channels) - set(panel.channels):
        raise InputError(f"The new data have no channel {min(absent)!r}. {_REMEDY}")
    if panel.continuous_time != fitted.continuous_time:
        raise InputError(f"Only one of the new data and the fit is in continuous time. {_REMEDY}")
    has_steps = len(panel.times) > 1 and not panel.continuous_time
    if has_steps and not np.isclose(panel.step, fitted.step):
        raise InputError(
            f"The new data have steps of {panel.step:g}, and the fit of {fitted.step:g}. {_REMEDY}"
        )
    for key in ("origin", "start", "unit"):
        if panel.source and panel.source.get(key) != fitted.source.get(key):
            raise InputError(
                f"The new data's grid has the {key} {panel.source.get(key)}, and the fit's "
                f"{fitted.source.get(key)}. {_REMEDY}"
            )
    return dataclasses.replace(
        _with_channels_of(_with_causes_of(panel, fitted), fitted),
        rising={name: rise for name, rise in fitted.rising.items() if name in panel.covariates},
        recorded=panel.recorded and _with_channels_of(panel.recorded, fitted),
    )


def _with_channels_of(panel: Panel, fitted: Panel) -> Panel:
    order = [panel.channels.index(channel) for channel in fitted.channels]
    columns, uncertain = [], list[dict[str, list[int]]]()
    for channel, known, place in zip(fitted.channels, fitted.levels, order, strict=True):
        symbols, levels = panel.observations[..., place], panel.levels[place]
        if bool(known) != bool(levels):
            raise InputError(
                f"The channel {channel!r} is categorical in only one of the two. {_REMEDY}"
            )
        numbers = [known.index(level) if level in known else -2 for level in levels]
        own = {
            x: [numbers[i] for i in either if numbers[i] >= 0]
            for x, either in panel.uncertain[place].items()
        }
        uncertain.append(own)
        if not known:
            columns.append(symbols)
            continue
        later = [len(known) + i if either else -2 for i, either in enumerate(own.values())]
        codes = np.array([*numbers, *later, -1], symbols.dtype)
        if (unseen := codes[symbols] == -2).any():
            individual, step = first_index(unseen)
            result = panel.results_of(place)[symbols[individual, step]]
            raise InputError(
                f"Individual {panel.ids[individual]} has {channel} = {result} "
                f"at time {panel.step_times[individual, step]:g}, which the fit never saw. Its levels are "
                f"{', '.join(known)}. Recode the value or make it missing, or fit again with it."
            )
        columns.append(codes[symbols])
    source = panel.source.copy()
    if any(panel.uncertain) or panel.exact_channels:
        exact = [d for d, place in enumerate(order) if place in panel.exact_channels]
        source |= {"uncertain": uncertain, "exact_times": exact}
    return dataclasses.replace(
        panel,
        source=source,
        values=panel.values[..., order] if fitted.families and panel.values is not None else None,
        families=fitted.families,
        observations=np.stack(columns, axis=2),
        channels=fitted.channels,
        levels=fitted.levels,
        processes=fitted.processes,
    )
