"""Brings what earlier releases stored up to date.

A fit's draws cannot be mended. One that a fault of its release touched opens as it was stored, and says what
is wrong with it. CHANGELOG.md lists those faults.
"""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from chmm_jax.errors import InputError, listed
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import retiming
from chmm_jax.panel.arrays import OVER_MOVES, roles_of_covariates
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.scaling import rise_of
from chmm_jax.panel.timing import ROUNDING
from chmm_jax.results.result import Result
from chmm_jax.tables.follow_up import NEARLY_ALL
from chmm_jax.tables.long_table import long_table
from chmm_jax.tables.reading import read_panel

_LONG_SERIES = 2000
_INDIVIDUALS_IN_THE_INCIDENCE = 100
_MOST_CELLS_READ_AGAIN = 10**6


def check_version(path: Path, version: object, newest: int) -> None:
    """Refuse a file from a later release."""
    if not isinstance(version, int | np.integer) or version > newest:
        raise InputError(
            f"{path} has format version {version}, and this chmm-jax reads up to {newest}. "
            "Upgrade chmm-jax."
        )


def search_of_version_1(modes: list[list[float]]) -> dict[str, Any] | None:
    """Describe the search of a version 1 file, which kept only each end's deficit and its count.

    That search measured no mass and had no test of convergence. It counts as inexact, so the
    verdict claims no more than the mode in which the chains began.
    """
    if not modes:
        return None
    deficits, counts = np.array(modes).T
    rows = zip(-deficits, softmax(-deficits), counts.astype(int), strict=True)
    return {
        "converged": True,
        "exact": False,
        "num_starts": int(counts.sum()),
        "num_gradients": None,
        "modes": [
            {"logdensity": float(height), "share": float(share), "num_starts": int(count)}
            for height, share, count in rows
        ],
    }


def upgraded(result: Result, version: int) -> Result:
    """Return a fit that was stored with this `format_version`, in today's form."""
    if version == 1:
        result.history["search"] = search_of_version_1(result.history["modes"])
    if version <= 4:
        result.panel = panel_of_version_4(result)
    return result


def panel_of_version_4(result: Result) -> Panel:
    """Return the panel of a fit up to version 4, with its rising covariates and a warning of each fault."""
    panel, model = result.panel, result.model
    rising = {name: rise for name in panel.covariates if (rise := rise_of(name, panel))}
    panel = dataclasses.replace(panel, rising=rising)
    faults = [
        *_faults_of_entries(panel),
        *_faults_of_the_clock(model, panel),
        *_faults_of_numbers(result),
    ]
    if "options" in panel.source and _is_read_otherwise(panel):
        faults.append(
            "Its table is now read differently, or refused: a level, a cause or a number in it may be a "
            "code. Run chmm-jax check on it."
        )
    notices = [f"An earlier release made this fit. {fault} Fit it again." for fault in faults]
    if model.causes and _count_settings(model, panel) > _INDIVIDUALS_IN_THE_INCIDENCE:
        notices.append(
            f"An earlier release made this fit. Its incidence.csv and report took the incidence from "
            f"{_INDIVIDUALS_IN_THE_INCIDENCE} individuals. fit.incidence() and a new report take everyone."
        )
    guesses = [f"An earlier release guessed when it read this table: {x}" for x in panel.warnings]
    return dataclasses.replace(panel, warnings=(*notices, *guesses))


def _faults_of_entries(panel: Panel) -> Iterator[str]:
    if panel.causes:
        starts = (
            np.fmin.reduce(panel.step_times, axis=1) if panel.continuous_time else panel.times[0]
        )
        if late := np.count_nonzero(panel.entries > starts + ROUNDING * panel.step):
            yield (
                f"Before their first visits, {late:,} of its individuals could change state but not end, "
                "which biases the moves."
            )
    elif panel.source.get("origin") == "common" and not panel.source["options"].get("origin"):
        has_results = panel.observations.max(2) >= 0
        firsts = np.where(has_results, panel.step_times, np.inf).min(1)[has_results.any(1)]
        if np.mean(firsts == firsts.min()) < NEARLY_ALL:
            yield (
                "It took everyone to enter at the earliest time, although many have their first results "
                "later. If they joined then, that biases the first states and the moves."
            )


def _faults_of_the_clock(model: BaseModel, panel: Panel) -> Iterator[str]:
    acting = {c.name for role in OVER_MOVES for c in model.covariates(role)}
    held_still = acting & set(panel.rising)
    # On a grid, the column of times did rise at every step, and other covariates did at every visit.
    if not panel.continuous_time:
        is_missed = (panel.observations < 0).all(2) & ~panel.extrapolated()
        held_still = {
            x for x in held_still if not panel.is_clock(x) and (panel.causes or is_missed.any())
        }
    if held_still:
        yield f"It held {listed(sorted(held_still))} still between visits and after them, while time went on."
    if panel.end_time is not None and not panel.continuous_time:
        steps = (panel.end_time - panel.times[0]) / panel.step
        if between := np.count_nonzero(abs(steps - np.round(steps)) > ROUNDING):
            yield (
                f"It rounded the time at risk of {between:,} individuals, whose follow-up ends between two "
                "steps. That can bias the hazards."
            )


def _faults_of_numbers(result: Result) -> Iterator[str]:
    panel = result.panel
    if lost := [panel.ids[index] for index in result.history.get("underflowing", ())]:
        yield f"Underflow made its likelihood wrong for the individuals {listed(lost)}."
    is_single = result.posterior["weights"].dtype == np.float32
    if is_single and "lp" in result.sample_stats and panel.lengths.max() > _LONG_SERIES:
        yield f"In series of over {_LONG_SERIES:,} steps, rounding made its sampler's likelihood inexact."


def _count_settings(model: BaseModel, panel: Panel) -> int:
    """Count the distinct values that the individuals have of the model's covariates."""
    names = roles_of_covariates(model)
    columns = [panel.covariates[name].reshape(len(panel.ids), -1).tolist() for name in names]
    return len({tuple(map(tuple, own)) for own in zip(*columns, strict=True)})


def _is_read_otherwise(panel: Panel) -> bool:
    """Give the stored results, covariates and causes to today's reader, with the user's own coding."""
    options = panel.source["options"]
    size = panel.observations[0].size
    some = retiming.of_some(panel, np.arange(len(panel.ids))[: _MOST_CELLS_READ_AGAIN // size + 1])
    names = [name for name in panel.covariates if not panel.is_clock(name)]
    plain = dataclasses.replace(
        some,
        source={"step": panel.step},
        processes=None,
        covariates={f"covariate {name}": some.covariates[name] for name in names},
        channels=tuple(f"channel {name}" for name in panel.channels),
    )
    categorical = [x for x, values in plain.covariates.items() if values.dtype.kind == "U"]
    declared = options.get("levels", {})
    levels = {
        f"channel {name}": own
        for name, own in zip(panel.channels, panel.levels, strict=True)
        if own and (name in declared or name.partition(":")[2] in declared)
    }
    has_ends = some.end_cause is not None
    try:
        again = read_panel(
            long_table(plain),
            id="id",
            time="time",
            channels=plain.channels,
            covariates=list(plain.covariates),
            categorical=categorical,
            levels=levels,
            families={
                x: f for x, f in zip(plain.channels, plain.channel_families, strict=True) if f
            },
            continuous_time=panel.continuous_time,
            step=panel.step,
            entry_time="time",
            covariate_gaps="carry",
            end_time="end_time" if has_ends else None,
            end_cause="end_cause" if has_ends else None,
            censored=["censored"] if np.any(some.end_cause == 0) else [],
        )
    except InputError:
        return True
    return _kinds(again) != _kinds(some)


def _kinds(panel: Panel) -> list[int]:
    """Count the levels that each channel shows, and the causes that occur."""
    coded = [x[x >= 0] for x in np.moveaxis(panel.observations, 2, 0)]
    shown = [x for x, levels in zip(coded, panel.levels, strict=True) if levels]
    shown += [] if panel.end_cause is None else [panel.end_cause[panel.end_cause > 0]]
    return [len(np.unique(x)) for x in shown]
