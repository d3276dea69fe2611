"""The pictures and tables that compare the arms: what the treatment does, who was in them, and who left."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.arms import arms_of
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING
from chmm_jax.posterior.draws import spaced
from chmm_jax.report import style
from chmm_jax.report.blocks import Block, Pictures, Table, Text
from chmm_jax.report.style import Picture
from chmm_jax.results import (
    channels,
    descriptions,
    effect,
    endings,
    follow_up,
    membership,
    time_words,
)
from chmm_jax.results.answers import treatment
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.results.wording import name, percent, quoted

_MOST_TIMES, _MOST_OPEN_ROWS = 6, 24
_MOST_COUNTS, _FADED = 7, 0.3


def fitted_and_observed(fit: Interpreted, covariate: str | None = None) -> pd.DataFrame:
    """Return `Fit.effect` with the columns of `effect.observed`."""
    fitted = fit.effect(covariate)
    seen = effect.observed(fit.model, fit.panel, arms_of(fit.model, fit.panel, covariate))
    keys = [*effect.FIGURE, "time", "arm", "setting"]
    return fitted.merge(seen.assign(setting="value"), how="left", on=keys)


def _write_below(axes: Axes, text: str, time: float, line: int, colour: str, align: str) -> None:
    """Write on one of the lines under the axis and its label."""
    axes.annotate(
        text,
        (time, 0),
        (0, -42 - 11 * line),
        xycoords=("data", "axes fraction"),
        textcoords="offset points",
        annotation_clip=False,
        fontsize=style.FONT - 1,
        color=colour,
        ha=align,
    )


def _draw(fit: Interpreted, table: pd.DataFrame, until: float, axes: Axes) -> None:
    quantity, times = table["quantity"].iloc[0], table["time"][table["count"] > 0].unique()
    counted = np.sort(times)[spaced(len(times), _MOST_COUNTS)] if len(times) else times
    for index, (arm, own) in enumerate(table.groupby("arm", sort=False)):
        look, label = style.look(index), style.wrapped(str(arm), 30, 2)
        colour, is_late = look["color"], own["time"] > until
        style.band(axes, own, colour, f"fitted with {label}")
        shown = own["observed"].where(own["count"] > 0)
        look["markersize"] = 4.5 if len(times) < 16 else 2.5
        axes.plot(
            own["time"], shown.mask(is_late), ls="none", label=f"observed with {label}", **look
        )
        axes.plot(own["time"], shown.where(is_late), ls="none", alpha=_FADED, **look)
        for _, row in own[own["time"].isin(counted)].iterrows():
            _write_below(axes, f"{row['count']:,.0f}", row["time"], 1 + index, colour, "center")
    across = fit.panel.time_label + " after entry" * (not fit.panel.enter_together)
    behind = "number followed" if quantity == "risk" else "number of results"
    _write_below(axes, behind, axes.get_xlim()[0], 0, "#555555", "left")
    style.label(axes, across, quantity)
    if quantity != "mean":
        style.as_shares(axes)


def courses(fit: Interpreted, table: pd.DataFrame) -> list[Picture]:
    """Picture each mean, share and risk of `fitted_and_observed`."""
    until, pictures = table["until"].max(), []
    levels = dict(zip(fit.panel.channels, fit.panel.levels, strict=True))
    table = table[table["count"].notna()]
    for _, own in table.groupby(effect.FIGURE, sort=False):
        first = own.iloc[0]
        if _is_shown(levels.get(first["channel"], ()), first["level"]):
            draw = functools.partial(_draw, fit, own, until)
            pictures.append(Picture(treatment.subject(fit, first), draw, (3.0, 2.1)))
    return pictures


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
    count = f" in {len(known):,}" * (len(known) < len(values))
    return f"{mean:z,.{decimals}f} ({sd:,.{decimals}f}){count}"


def _is_shown(levels: tuple[str, ...], level: str) -> bool:
    """Of two levels, the first says nothing that the second does not."""
    return len(levels) != 2 or level == levels[1]


def _traits(model: BaseModel, panel: Panel) -> Iterator[tuple[str, Callable, np.ndarray]]:
    """Yield each row's label, what summarises it, and everyone's values."""
    grid = follow_up.grid_from_entry(panel)
    for covariate, level, values in membership.columns_of(panel):
        if covariate != model.treatment and level:
            yield f"{name(covariate)} {quoted(level)}", _count, values
        elif covariate != model.treatment:
            yield f"{name(covariate)}, mean (SD)", _mean, values
    for channel in channels.of(model, panel):
        for labels, values in channel.observed(grid):
            if not (level := labels["level"]):
                yield f"{name(channel.name)} at entry, mean (SD)", _mean, values[:, 0]
            elif _is_shown(channel.levels, level):
                spelt = descriptions.of_channel(panel, channel.name).spelt(level)
                yield f"{name(channel.name)} {spelt} at entry", _count, values[:, 0]
    has_result = grid.observations.max(2) >= 0
    steps = np.flatnonzero(has_result.any(0))
    # Where visits come at any time, few have one near a given time, although they have not left.
    timed = panel.recorded or panel
    since = (timed.step_times - timed.entries[:, None]) / panel.step
    since = since[timed.observations.max(2) >= 0]
    is_scheduled = np.allclose(since, since.round(), atol=ROUNDING)
    for step in steps[spaced(len(steps), _MOST_TIMES)] if len(steps) else ():
        when = follow_up.moment(panel, grid.times[step])
        if is_scheduled:
            yield f"with a result at {when}", _count, has_result[:, step]
        else:
            yield f"still followed at {when}", _count, grid.timeline.end >= grid.times[step]
    until, has_left = follow_up.left_early(panel)
    unended = endings.words(model).with_no_ending
    yield f"left early: last seen before {until}{unended}", _count, has_left
    for number, cause in enumerate(panel.causes, 1):
        yield f"ended in {quoted(cause)}, at any time", _count, panel.timeline.cause == number


def individuals(model: BaseModel, panel: Panel) -> Table:
    """Describe everyone, and each arm of any treatment, at entry and over time."""
    groups = {}
    if model.treatment is not None:
        members = arms_of(model, panel).members
        groups = {f"{name(model.treatment)} {quoted(arm)}": x for arm, x in members.items()}
    groups["all"] = np.ones(len(panel.ids), bool)
    rows = [("individuals", *(f"{members.sum():,}" for members in groups.values()))]
    for label, spell, values in _traits(model, panel):
        rows.append((label, *(spell(values[members]) for members in groups.values())))
    return Table("Baseline and drop-out", ("", *groups), rows)


def _fitted(row: pd.Series, width: float) -> str:
    is_difference, is_share = bool(row["against"]), row["quantity"] in ("share", "risk")
    lower, median, upper = treatment.spelt(row, width)
    unit = "%" * (is_share and not is_difference)
    points = " points" * (is_share and is_difference)
    return f"{median}{unit}{points} ({lower}{unit} to {upper}{unit})"


def _seen(row: pd.Series, width: float) -> str:
    if not row["count"] > 0:
        return ""
    spelt = treatment.spell(row["quantity"], row["observed"], width)
    return f"{spelt}{'%' * (row['quantity'] != 'mean')} (n = {row['count']:,.0f})"


def _contrasts(fit: Interpreted, table: pd.DataFrame) -> Iterator[Block]:
    """Tabulate the effect over the whole follow-up, and then at each time beside what was observed.

    `table` is `Fit.effect` with the columns of `effect.observed`.
    """
    graded, arms = treatment.graded(fit).sort_index(), table["arm"].unique().tolist()
    whole, timed = [], []
    for key, differences in graded.groupby(effect.FIGURE, sort=False):
        own, first = table[(table[effect.FIGURE] == list(key)).all(axis=1)], differences.iloc[0]
        subject, width = treatment.subject(fit, first), first["upper"] - first["lower"]
        own = own.sort_values("setting", ascending=False, kind="stable")
        for _, rows in own.groupby("time", dropna=False):
            fitted, time = [_fitted(row, width) for _, row in rows.iterrows()], rows["time"].iloc[0]
            if np.isnan(time):
                grades = [treatment.evidence(row) for _, row in differences.iterrows()]
                whole.append((subject, *fitted, "; ".join(grades)))
            elif first["channel"] or time > own["time"].min():
                seen = [_seen(row, width) for _, row in rows.head(len(arms)).iterrows()]
                timed.append((subject, f"{time:.10g}", *seen, *fitted))
    columns = [*map(quoted, arms), *(f"{quoted(x)} less {quoted(arms[0])}" for x in arms[1:])]
    yield Table("The effect over the whole follow-up", ("", *columns, "evidence"), whole)
    kinds = [f"{kind} with {quoted(x)}" for kind in ("observed", "fitted") for x in arms]
    yield Table(
        "The effect at each time",
        ("", name(fit.panel.time_label), *kinds, *columns[len(arms) :]),
        timed,
        is_folded=len(timed) > _MOST_OPEN_ROWS,
    )


def section(fit: Interpreted) -> Iterator[Block]:
    """Yield the section of the page, if the model has a treatment."""
    if fit.model.treatment is None:
        return
    table, panel, arms = fitted_and_observed(fit), fit.panel, arms_of(fit.model, fit.panel)
    covariate, until = name(arms.covariate), table["until"].max()
    yield Text(
        "Lines and bands are what the fit expects had everyone been in that arm. Points are what was "
        "observed in those who were in it, with their numbers under the axis. The two can differ where the "
        "arms differ at entry, or where those who left differ from those who stayed."
        + endings.words(fit.model).of_arms
        + " Time counts from each individual's entry." * (not panel.enter_together)
        + time_words.of(fit.model, panel).nearest_time
        + " Points fade where few are followed." * bool(table["time"].max() > until)
        + f" An individual's {covariate} can change; the points go by its value at entry."
        * (not arms.is_fixed)
    )
    key = [(style.look(i)["color"], f"{covariate} {quoted(x)}") for i, x in enumerate(arms.names)]
    yield Pictures("Observed and fitted courses by arm", courses(fit, table), key)
    yield Text(
        f"The whole follow-up lasts to {follow_up.moment(panel, until)}, and a result is averaged over its "
        "times after entry. A difference is clear if it stands out among all of these at a false discovery "
        f"rate of {effect.FALSE_DISCOVERY_RATE:.0%}. An interval can exclude zero and still fall short of "
        "that."
    )
    yield from _contrasts(fit, table)
    yield individuals(fit.model, panel)
