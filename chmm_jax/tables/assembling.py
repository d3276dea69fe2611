"""From a list of visits to a panel: their ends and entries, their steps, and the values at those."""

import dataclasses
from typing import cast

import numpy as np

from chmm_jax.errors import InputError, counted, listed, option
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel, Source
from chmm_jax.panel.timing import reporting_times
from chmm_jax.tables import grid, limits
from chmm_jax.tables.channels import Coded, code_channels
from chmm_jax.tables.columns import number_name
from chmm_jax.tables.context import Context
from chmm_jax.tables.covariates import Rows, case_weights, read_covariates
from chmm_jax.tables.follow_up import read_ends, read_entries, within_follow_up
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.options import Options


def assemble(visits: Visits, context: Context) -> tuple[Panel, bool]:
    """Return the panel, and whether a channel had two results for one individual at one time."""
    options = context.options
    visits, ends = read_ends(visits, context)
    coded = code_channels(visits, context)
    has_results = np.any([values >= 0 for values in coded.symbols], axis=0)
    # A wide table has cells for every time, whether or not the individual came.
    attended = has_results & visits.dated if options.layout == "wide" else visits.dated
    if ends is not None:
        attended, ends = within_follow_up(visits, ends, attended, has_results, context)
    entries = read_entries(visits, attended, has_results, ends, context)
    clock = grid.set_clock(visits, entries, ends, context)
    used = _rows_used(visits, clock, attended)

    if options.continuous_time:
        steps = grid.own_steps(visits, clock, used, is_final=True)
        times = reporting_times(steps.times, clock.step)
        step = clock.step or float(f"{times[1] - times[0]:.10g}")
        context.note(
            f"The visits keep their own times, counted from {grid.spell_origin(clock.start, visits.dates)}. "
            f"Courses are reported every {number_name(step)}{' days' if visits.dates else ''}."
        )
    else:
        times, steps = grid.grid_steps(visits, clock, used, has_results, ends)
        step = clock.step or 1.0
        grid.describe(visits, clock, used, len(times), context)
    _check_size(visits, steps, coded, options)
    context.facts |= {"step": step, "visits_merged": 0, "gaps_distorted": 0.0}
    # Visits that fall between steps are first kept at their own times, and moved to the grid at the end.
    is_between = not options.continuous_time and bool(steps.distance[used].any())
    if is_between:
        _between_steps(Rows(visits, clock, steps, has_results), coded, context)
        steps = grid.own_steps(visits, clock, used, is_final=False)
        _check_size(visits, steps, coded, options)

    placement = grid.Placement(visits, steps, has_results, options.conflicts, by_process=True)
    observations, measured = _observations(visits, placement, coded, context)
    found = read_covariates(Rows(visits, clock, steps, has_results), context)
    kept = _kept(visits.ids, found.lacking, context)
    names, channel_process = options.channels, None
    if visits.processes is not None:
        names = tuple(f"{process}:{name}" for process in visits.processes for name in names)
        channel_process = tuple(index // len(options.channels) for index in range(len(names)))
    panel = Panel(
        observations,
        ids=visits.ids,
        channels=names if context.like is None else context.like.channels,
        levels=coded.levels,
        times=times,
        notes=tuple(context.notes),
        source=_record(visits, clock, options) | context.facts,
        covariates=found.arrays,
        processes=visits.processes,
        channel_process=channel_process,
        values=measured,
        families=() if measured is None else coded.families,
        visit_times=steps.times if options.continuous_time or is_between else None,
        entry_time=clock.entry,
        rising=found.rising,
        case_weights=case_weights(found, visits.ids, options),
    )
    if is_between:
        panel = dataclasses.replace(retiming.on_grid(panel), recorded=panel)
    if ends is not None:
        panel = dataclasses.replace(
            panel, causes=ends.causes, end_time=clock.end, end_cause=ends.cause
        )
    has_repeats = any(map(placement.repeats, coded.symbols))
    return panel if kept is None else retiming.of_some(panel, kept), has_repeats


def _check_size(visits: Visits, steps: grid.Steps, coded: Coded, options: Options) -> None:
    bytes_per_channel = 17 if any(coded.families) else 1
    size = bytes_per_channel * len(coded.levels) + 24 * len(options.covariates)
    limits.check_grid(len(visits.ids), steps.size, size + 5 * len(visits.processes or [None]))


def _rows_used(visits: Visits, clock: grid.Clock, attended: np.ndarray) -> np.ndarray:
    """Mark the rows within follow-up that are visits, or that give a covariate for their time."""
    used, individual = attended.copy(), visits.individual
    for column in visits.covariates.values():
        if len(column.codes) == len(used):
            used |= ~column.absent()
    used &= clock.time >= clock.entry[individual]
    return used if clock.end is None else used & (clock.time <= clock.end[individual])


def _between_steps(rows: Rows, coded: Coded, context: Context) -> None:
    """Note and record what the grid does to the visits between its steps."""
    visits, clock, steps, has_results = rows
    if moved := int(np.count_nonzero(has_results & (steps.distance > 0))):
        context.note(f"{counted(moved, 'visit')} fell between steps and went to the nearest.")
    placement = grid.Placement(
        visits, steps, has_results, context.options.conflicts, by_process=True
    )
    set_aside = 0
    for column, codes in zip(visits.channels.values(), coded.symbols, strict=True):
        lost, kept = placement.displaced(codes)
        if len(lost) and not context.options.step:
            raise InputError(
                f"Individual {visits.whose(lost[0])} has two results within one step: {column.cite(kept[0])} "
                f"and {column.cite(lost[0])}. To keep both, pass {option('continuous_time')}, or a shorter "
                f"{option('step')} such as '1 hour'. To keep only the nearer one, pass {option('step')} "
                "with 1."
            )
        set_aside += len(lost)
    if placement.merged:
        context.note(
            f"{counted(placement.merged, 'visit')} shared a step with an earlier visit. Each "
            f"channel kept the value nearest the grid time, which set aside "
            f"{counted(set_aside, 'differing value')}."
        )
    distortion = grid.distortion(visits, has_results, clock.time / (clock.step or 1), steps.index)
    context.facts |= {"visits_merged": placement.merged, "gaps_distorted": distortion}


def _kept(ids: tuple[str, ...], lacking: np.ndarray, context: Context) -> np.ndarray | None:
    """Return the individuals that are not left out for a gap in a covariate, or None if nobody is."""
    if not lacking.any():
        return None
    if lacking.all():
        raise InputError(
            f"Every individual lacks a covariate somewhere. Name fewer in {option('covariates')}, or "
            f"pass {option('covariate_gaps')} with 'carry'."
        )
    names = [ids[index] for index in np.flatnonzero(lacking)]
    context.note(
        f"Left out {len(names):,} of {len(ids):,} individuals for a gap in a covariate: {listed(names)}."
    )
    return np.flatnonzero(~lacking)


def _observations(
    visits: Visits, placement: grid.Placement, coded: Coded, context: Context
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the symbols as [individual, step, channel], and likewise the values of any measured channels."""
    result = np.empty((*placement.shape, width := len(coded.symbols)), np.int8)
    measured = np.full(result.shape, np.nan) if any(coded.families) else None
    for index, column in enumerate(visits.channels.values()):
        placed = placement.place(column, coded.symbols[index], context)
        if measured is not None:
            is_measured = np.array([family is not None for family in coded.families[index::width]])
            values, kinds = coded.readings[index]
            reading = np.where(is_measured, np.maximum(placed, 0), 0)
            measured[..., index] = values[reading]
            placed = np.where(is_measured, kinds[reading], placed)
        result[..., index] = placed
    empty = np.flatnonzero(result.reshape(len(result), -1).max(1) < 0)
    if len(empty):
        context.note(
            f"There is no result at all for {counted(len(empty), 'individual')}: "
            f"{listed([visits.ids[index] for index in empty])}."
        )
    shape = (*result.shape[:2], -1)
    return result.reshape(shape), None if measured is None else measured.reshape(shape)


def _record(visits: Visits, clock: grid.Clock, options: Options) -> Source:
    """Return what it takes to read this table again, or another one like it."""
    record = {
        "options": options.keywords(),
        "layout": options.layout,
        "origin": "first-visit" if clock.start is None else "common",
        "dates": visits.dates,
        "unit": "month" if options.months and not options.continuous_time else None,
        "start": clock.start,
        "date_format": visits.calendar and visits.calendar.form,
        "visit_unit": visits.visit_unit,
        "unread": list(visits.unread) if options.end_time and visits.unread else None,
    }
    return cast(Source, {name: value for name, value in record.items() if value is not None})
