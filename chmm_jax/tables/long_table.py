"""Writes a panel as a table with a row for each visit, in the form of the table that it was read from."""

import numpy as np
import pandas as pd

from chmm_jax.panel.panel import Panel
from chmm_jax.tables.columns import fold, is_number_name, spelling_key
from chmm_jax.tables.context import Context, resolve
from chmm_jax.tables.dates import month_of
from chmm_jax.tables.options import Options
from chmm_jax.tables.same_clock import option_cells
from chmm_jax.tables.times import Expected, read_times

_YEAR_2000 = 10_957.0


def long_table(panel: Panel, **extra: np.ndarray) -> pd.DataFrame:
    """Return ids, times, covariates, results and ends by name, and then `extra` arrays [N] or [N, T].

    `read_panel(table, like=panel)` reads it back. The rows run from each entry, and none has results from an
    ending on.
    """
    options = resolve({}, panel) if "options" in panel.source else Options(channels=panel.channels)
    time = options.time or "time"
    shape = panel.observations.shape[:2]
    columns = {options.id or "id": np.array(panel.ids), time: panel.step_times}
    columns |= {name: x for name, x in panel.covariates.items() if fold(name) != fold(time)}
    for index, (channel, levels) in enumerate(zip(panel.channels, panel.levels, strict=True)):
        if levels or panel.values is None:
            columns[channel] = np.array([*panel.results_of(index), ""], object)[
                panel.observations[..., index]
            ]
        else:
            columns[channel] = panel.values[..., index]
    is_kept = panel.step_times >= panel.entries[:, None] - 1e-9 * panel.step
    if panel.end_time is not None and panel.end_cause is not None:
        is_kept &= panel.followed()
        is_kept &= (panel.step_times < panel.end_time[:, None]) | (panel.end_cause == 0)[:, None]
    # Until the table is returned, its index is the position of each row's individual.
    table = pd.DataFrame(
        {
            name: np.broadcast_to(x.reshape(shape[0], -1), shape)[is_kept]
            for name, x in (columns | extra).items()
        },
        np.nonzero(is_kept)[0],
    )
    clocks = {time}
    if entry := options.ends.get("entry_time"):
        clocks.add(entry)
        table[entry] = table[time] if entry == time else panel.entries[table.index]
    if panel.causes:
        table = _with_ends(table, panel, options, time)
        clocks |= set() if options.end_results else {options.end_time or "end_time"}
    for name in clocks:
        table[name] = _as_written(table[name], panel, options)
    table = table[table[time].notna()]
    if panel.processes is not None:
        table = _by_process(table, panel, options)
    own = [name for name in table if name not in extra]
    return table[[*own, *extra]].sort_index(kind="stable").reset_index(drop=True)


def _with_ends(table: pd.DataFrame, panel: Panel, options: Options, time: str) -> pd.DataFrame:
    """Add the ends: in two columns, or in a last row if the table had them there."""
    assert panel.end_time is not None and panel.end_cause is not None
    when, why = options.end_time or "end_time", options.end_cause or "end_cause"
    stopped = options.censored[0] if options.censored else "censored"
    outcomes = np.array([stopped, *panel.causes], object)[panel.end_cause]
    if not options.end_results and when != time:
        return table.assign(**{when: panel.end_time[table.index], why: outcomes[table.index]})
    # A last row repeats the id, the entry and the covariates of the row before it.
    repeated = {options.id or "id", options.ends.get("entry_time"), *panel.covariates}
    last = table.loc[~table.index.duplicated(keep="last"), [x for x in table if x in repeated]]
    last[time], cause = panel.end_time[last.index], panel.end_cause[last.index]
    if not options.end_results:
        last[why] = outcomes[last.index]
        return _joined(table.assign(**{why: stopped}), last)
    endings = [(name, x) for name, results in options.end_results.items() for x in results]
    for name in options.end_results:
        results = np.array(["", *(x if own == name else "" for own, x in endings)], object)
        channel = name if panel.processes is None else f"{panel.processes[0]}:{name}"
        last[channel] = results[cause]
    return _joined(table, last[cause > 0])


def _joined(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Append rows that lack some columns. Whole numbers stay whole."""
    whole = {name: "Int64" for name in table if name not in rows and table[name].dtype.kind in "iu"}
    return pd.concat([table.astype(whole), rows])


def _by_process(table: pd.DataFrame, panel: Panel, options: Options) -> pd.DataFrame:
    """Give each process a row of its own."""
    shared = table.drop(columns=list(panel.channels))
    role = str(options.process or options.test)
    return pd.concat(
        shared.assign(
            **{role: process}, **{x: table[f"{process}:{x}"].array for x in options.channels}
        )
        for process in panel.processes or ()
    )


def _as_written(times: pd.Series, panel: Panel, options: Options) -> np.ndarray:
    """Put times on the table's own clock, as numbers, dates or the names in `visits`."""
    values = times.to_numpy(float)
    is_common = panel.source.get("origin") != "first-visit"
    if panel.source.get("dates"):
        return _as_dates(values, panel, options)
    if not is_common and (clock := next(filter(panel.is_clock, panel.covariates), None)):
        first = panel.covariates[clock].reshape(len(panel.ids), -1)[:, 0].astype(float)
        values = values + (first - panel.step_times[:, 0])[times.index]
    elif not is_common and isinstance(options.entry_time, float):
        values = values + options.entry_time
    codes = {
        float(key): x
        for name, x in options.visits.items()
        if is_number_name(key := spelling_key(name))
    }
    if times.name != options.time and not np.isin(values, list(codes.values())).all():
        return values
    # A number that `visits` gives another time cannot stand for itself, so such a row is left out.
    written = np.where(np.isin(values, list(codes)), np.nan, values)
    for code, time in codes.items():
        written[values == time] = code
    return written


def _as_dates(elapsed: np.ndarray, panel: Panel, options: Options) -> np.ndarray:
    """Count from the panel's start. If each individual has its own, everyone starts on one day."""
    start = panel.source.get("start", _YEAR_2000)
    if "start" not in panel.source and options.entry_time and "entry_time" not in options.ends:
        expected = Expected(panel.source.get("date_format"))
        entry = option_cells("entry_time", options.entry_time, 1)
        start = read_times(entry, expected, Context(options)).values[0]
    days = start + elapsed
    if panel.source.get("unit") == "month":
        begins, ends = month_of(np.array(start))
        whole, part = np.divmod((start - begins) / (ends - begins) + elapsed, 1)
        month = np.datetime64(int(begins), "D").astype("datetime64[M]") + whole.astype(int)
        begins, ends = month_of(month.astype("datetime64[D]").astype(float))
        days = begins + part * (ends - begins)
    return pd.Series(np.round(days * 86_400e3).astype("datetime64[ms]")).astype(str).to_numpy()
