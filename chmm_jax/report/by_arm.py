"""The tables that compare the arms: who was in them, who left, and what the treatment does."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING
from chmm_jax.posterior.draws import spaced
from chmm_jax.report import blocks
from chmm_jax.report.blocks import Block
from chmm_jax.results import descriptions, membership, observed
from chmm_jax.results.answers import treatment
from chmm_jax.results.result import Result
from chmm_jax.results.wording import name, percent, quoted

_MOST_TIMES, _MOST_OPEN_ROWS = 6, 24


def _count(marks: np.ndarray) -> str:
    """Spell how many are marked, of those who are not NaN."""
    known = marks[np.isfinite(marks)]
    of = f" of {len(known):,}" * (len(known) < len(marks))
    return f"{known.sum():,.0f}{of} ({percent(known.mean())})" if len(known) else ""


def _mean(values: np.ndarray) -> str:
    known = values[np.isfinite(values)].astype(float)
    if len(known) < 2:
        return "".join(f"{x:.6g}" for x in known)
    mean, sd = known.mean(), known.std(ddof=1)
    decimals = int(np.clip(np.ceil(1.5 - np.log10(sd)), 0, 12)) if sd > 1e-12 * abs(mean) else 2
    return f"{mean:z,.{decimals}f} ({sd:,.{decimals}f})" + f" in {len(known):,}" * (
        len(known) < len(values)
    )


def _traits(panel: Panel, grouping: str | None) -> Iterator[tuple[str, Callable, np.ndarray]]:
    """Yield each row's label, what summarises it, and everyone's values."""
    grid = observed.grid_from_entry(panel)
    for covariate, level, values in membership.columns_of(panel):
        if covariate != grouping and level:
            yield f"{name(covariate)} {quoted(level)}", _count, values
        elif covariate != grouping:
            yield f"{name(covariate)}, mean (SD)", _mean, values
    for (_, channel, level), values in observed.results(grid):
        first, variable = values[:, 0], descriptions.of_channel(panel, channel)
        if not variable.levels:
            yield f"{name(channel)} at entry, mean (SD)", _mean, first
        elif len(variable.levels) != 2 or level == variable.levels[1]:
            yield f"{name(channel)} {variable.spelt(level)} at entry", _count, first
    has_result = grid.observations.max(2) >= 0
    steps = np.flatnonzero(has_result.any(0))
    # Where visits come at any time, few have one near a given time, although they have not left.
    timed = panel.recorded or panel
    since = ((timed.step_times - timed.entries[:, None]) / panel.step)[
        timed.observations.max(2) >= 0
    ]
    is_scheduled = np.allclose(since, since.round(), atol=ROUNDING)
    for step in steps[spaced(len(steps), _MOST_TIMES)] if len(steps) else ():
        when = observed.moment(panel, grid.times[step])
        if is_scheduled:
            yield f"with a result at {when}", _count, has_result[:, step]
        else:
            yield f"still followed at {when}", _count, grid.timeline.end >= grid.times[step]
    until, has_left = observed.leavers(grid)
    unended = ", with no ending" * bool(panel.causes)
    yield f"left early: last seen before {observed.moment(panel, until)}{unended}", _count, has_left
    for number, cause in enumerate(panel.causes, 1):
        yield f"ended in {quoted(cause)}, at any time", _count, panel.timeline.cause == number


def individuals(panel: Panel, arms: observed.Groups, grouping: str | None) -> Block:
    """Describe each of the `arms` of the covariate `grouping`, and everyone, at entry and over time."""
    groups = {f"{name(str(grouping))} {quoted(arm)}": members for arm, members in arms.items()}
    groups["all"] = np.ones(len(panel.ids), bool)
    rows = [("individuals", *(f"{members.sum():,}" for members in groups.values()))]
    for label, spell, values in _traits(panel, grouping):
        rows.append((label, *(spell(values[members]) for members in groups.values())))
    return blocks.table("Baseline and drop-out", ("", *groups), rows)


def _fitted(row: pd.Series, width: float) -> str:
    is_difference, is_share = bool(row["against"]), row["quantity"] in ("share", "risk")
    lower, median, upper = treatment.spelt(row, width)
    unit = "%" * (is_share and not is_difference)
    return (
        f"{median}{unit}{' points' * (is_share and is_difference)} ({lower}{unit} to {upper}{unit})"
    )


def _seen(row: pd.Series, width: float) -> str:
    if not row["count"] > 0:
        return ""
    spelt = treatment.spell(row["quantity"], row["observed"], width)
    return f"{spelt}{'%' * (row['quantity'] != 'mean')} (n = {row['count']:,.0f})"


def contrasts(fit: Result, table: pd.DataFrame) -> Iterator[Block]:
    """Tabulate the effect over the whole follow-up, and then at each time beside what was observed.

    `table` is `Fit.effect` with the columns of `observed.courses`.
    """
    graded, arms = treatment.graded(fit).sort_index(), table["arm"].unique().tolist()
    whole, timed = [], []
    for key, differences in graded.groupby(treatment.FIGURE, sort=False):
        own, first = table[(table[treatment.FIGURE] == list(key)).all(axis=1)], differences.iloc[0]
        subject, width = treatment.subject(fit, first), first["upper"] - first["lower"]
        for _, rows in own.sort_values("setting", ascending=False, kind="stable").groupby(
            "time", dropna=False
        ):
            fitted, time = [_fitted(row, width) for _, row in rows.iterrows()], rows["time"].iloc[0]
            if np.isnan(time):
                grades = [treatment.evidence(row) for _, row in differences.iterrows()]
                whole.append((subject, *fitted, "; ".join(grades)))
            elif first["channel"] or time > own["time"].min():
                seen = [_seen(row, width) for _, row in rows.head(len(arms)).iterrows()]
                timed.append((subject, f"{time:.10g}", *seen, *fitted))
    columns = [*map(quoted, arms), *(f"{quoted(x)} less {quoted(arms[0])}" for x in arms[1:])]
    yield blocks.table("The effect over the whole follow-up", ("", *columns, "evidence"), whole)
    kinds = [f"observed with {quoted(x)}" for x in arms] + [
        f"fitted with {quoted(x)}" for x in arms
    ]
    yield blocks.table(
        "The effect at each time",
        ("", name(fit.panel.time_label), *kinds, *columns[len(arms) :]),
        timed,
        is_folded=len(timed) > _MOST_OPEN_ROWS,
    )
