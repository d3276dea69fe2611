"""What the commands print."""

import dataclasses

import numpy as np
import pandas as pd

from chmm_jax.cli.terminal import say
from chmm_jax.errors import counted, listed
from chmm_jax.model.families.registry import SUGGESTED, suggested
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.results import follow_up, methods, wording
from chmm_jax.results.answers import trust
from chmm_jax.sampling.run import Run
from chmm_jax.tables.reading import ColumnFacts
from chmm_jax.workflow.fitted import Fit


def _places(panel: Panel) -> int:
    """Count where a channel could have a result: the cells of the grid, or in continuous time the visits."""
    if panel.continuous_time:
        return max(int((panel.observations >= 0).any(2).sum()), 1)
    return len(panel.ids) * panel.num_steps


def _channel_facts(panel: Panel, channel: int) -> dict[str, object]:
    if family := panel.channel_families[channel]:
        values, kinds = panel.readings_of(channel)
        return {
            "levels": [],
            "counts": [],
            "family": family.name,
            "count": len(values),
            "censored": int(np.count_nonzero(kinds)),
            "mean": float(values.mean()),
            "sd": float(values.std()),
            "range": [float(values.min()), float(values.max())],
            "missing": 1 - len(values) / _places(panel),
            "suggested_family": suggested(values),
        }
    levels, counts = panel.levels[channel], panel.result_counts(channel)
    return {
        "levels": list(levels),
        "baseline": None if channel in panel.unordered_channels else levels[0],
        "counts": [counts[level] for level in levels],
        **(
            {"uncertain": {x: counts[x] for x in panel.uncertain[channel]}}
            if panel.uncertain[channel]
            else {}
        ),
        "missing": 1 - sum(counts.values()) / _places(panel),
    }


def _covariate_facts(panel: Panel, name: str) -> dict[str, object]:
    values = panel.covariates[name]
    facts = {"changes": values.ndim > 1, "filled": panel.source.get("filled", {}).get(name, 0)}
    if values.dtype.kind in "fiub":
        return {"type": "numeric", "range": [float(values.min()), float(values.max())], **facts}
    categories = panel.categories(name)
    return {"type": "categorical", "categories": categories, "reference": categories[0], **facts}


def panel_facts(panel: Panel, num_joint_states: int | None = None) -> dict[str, object]:
    """Describe how a table was read, as plain data."""
    return {
        "individuals": len(panel.ids),
        "steps": panel.num_steps,
        "channels": {name: _channel_facts(panel, d) for d, name in enumerate(panel.channels)},
        **{key: panel.source.get(key) for key in ("layout", "step", "visits_merged")},
        "covariates": list(panel.covariates),
        "covariate_facts": {name: _covariate_facts(panel, name) for name in panel.covariates},
        "continuous_time": panel.continuous_time,
        "endings": {
            cause: int(np.sum(panel.end_cause == 1 + j)) for j, cause in enumerate(panel.causes)
        },
        "advice": follow_up.advice(panel, num_joint_states),
        "notes": list(panel.notes),
        "warnings": list(panel.warnings),
    }


def _describe_channel(panel: Panel, channel: int) -> str:
    facts = _channel_facts(panel, channel)
    lacking = "the visits lack it" if panel.continuous_time else "the grid is missing"
    if "family" in facts:
        form = "{family}"
        if facts["family"] in SUGGESTED and facts["suggested_family"] != facts["family"]:
            form += " (judged over all states, {suggested_family} may suit it better)"
        form += (
            ", {count:,} values from {range[0]:.6g} to {range[1]:.6g}, with mean {mean:.6g} and "
            "SD {sd:.3g}; {censored:,} censored"
        )
        text = form.format_map(facts)
    else:
        text = ", ".join(
            f"{name} ({count:,})" for name, count in panel.result_counts(channel).items()
        )
        baseline = facts["baseline"]
        text += "; they have no order" if baseline is None else f"; the baseline is {baseline}"
    return f"  {panel.channels[channel]}: {text}; {facts['missing']:.0%} of {lacking}"


def _describe_covariate(panel: Panel, name: str, model: BaseModel) -> str:
    values = panel.covariates[name]
    if values.dtype.kind in "fiub":
        text = f"numeric, from {float(values.min()):g} to {float(values.max()):g}"
    else:
        categories = panel.categories(name)
        used = (c.levels for role in ROLES for c in model.covariates(role) if c.name == name)
        reference = (next(filter(None, used), None) or categories)[0]
        text = f"categorical: {listed(categories)}, with the reference {reference!r}"
    course = "changes over time" if values.ndim > 1 else "constant in each individual"
    filled = counted(panel.source.get("filled", {}).get(name, 0), "cell")
    return f"  covariate {name}: {text}; {course}; {filled} filled in"


def column_list(columns: list[ColumnFacts]) -> str:
    """Spell what `describe_columns` found, and say how to go on."""
    lines = [
        f"  {column['name']}: {counted(column['distinct'], 'distinct value')}"
        + (f", such as {listed(column['examples'])}" if column["examples"] else "")
        + (f"; as a channel, perhaps {column['family']}" if "family" in column else "")
        for column in columns
    ]
    advice = (
        "Name the result columns with --channels A,B,C. If there is a row for each visit, also pass "
        "--id and --time. Give each measurement or count a family with --families A=gaussian."
    )
    return "\n".join([f"The table has {counted(len(columns), 'column')}.", *lines, advice])


def panel_lines(panel: Panel) -> list[str]:
    """Describe the grid and each channel."""
    size = f"{panel.num_steps:,} steps"
    if panel.continuous_time:
        size = f"{counted(_places(panel), 'visit')} in continuous time"
    span = f"from {np.nanmin(panel.step_times):g} to {np.nanmax(panel.step_times):g}"
    channels = [_describe_channel(panel, channel) for channel in range(len(panel.channels))]
    return [f"{len(panel.ids):,} individuals, {size} {span}.", *channels]


def advice_lines(panel: Panel, num_joint_states: int | None = None) -> list[str]:
    """Say if the visits call for continuous time, or for a model of the end of follow-up."""
    return [f"Advice: {text}" for text in follow_up.advice(panel, num_joint_states).values()]


def show_run(run: Run) -> None:
    """Print how the data were read and which sampler runs."""
    say("\n".join(panel_lines(run.panel)))
    for name in run.panel.covariates:
        say(_describe_covariate(run.panel, name, run.model))
    for role, formula in methods.formulas(run.model, run.panel):
        say(f"  Formula for {role}: {formula}")
    for sentence in methods.constraints(run.model, run.panel):
        say(f"  Assumed: {sentence}")
    suggested = advice_lines(run.panel, run.model.num_joint_states)
    say("\n".join([*run.panel.notes, *suggested, f"{run.reason} {run.placement}"]))


def scenario_in_brief(table: pd.DataFrame, fit: Fit) -> str:
    """Spell the settings, and the last figures, the times and the long run for all clusters together."""
    first, last = table["time"].agg(["min", "max"])
    label = fit.panel.time_label
    at_last = f"at {wording.moment(label, last)}"
    if fit.model.causes:
        at_last += ", among those still followed"
    titles = {
        "mean": f"Mean {at_last}",
        "share": f"Share with each result {at_last}",
        "prevalence": f"Share in each state {at_last}",
        "time_in_state": f"Time in each state, out of {wording.duration(label, last - first)}",
        "long_run_share": "Share of time in each state in the long run",
        "cumulative_incidence": f"Share who have ended by {wording.moment(label, last)}",
    }
    settings = table.groupby("setting", sort=False)["covariates"].first()
    parts = [
        f"{name}: {spelt}" for name, spelt in settings.items() if spelt and name != "difference"
    ]
    table = table[(table["cluster"] == "all") & ~(table["time"] < last)]
    for quantity, title in titles.items():
        keys = ["channel", "level"] if quantity in ("mean", "share") else ["process", "state"]
        rows = table[table["quantity"] == quantity].set_index([*keys, "setting"])
        if rows.empty:
            continue
        cells = rows.apply("{0[median]:.3g} ({0[lower]:.3g} to {0[upper]:.3g})".format, axis=1)
        spelt = cells.unstack(sort=False).rename_axis(columns=None).to_string()
        how = f"{rows['method'].iloc[0]}; medians and {100 * fit.interval:g}% intervals"
        parts.append(f"\n{title} ({how})\n{spelt}")
    return "\n".join(parts)


def show_fit(fit: Fit) -> None:
    """Print the verdict with the findings that could change an answer, and then the answers."""
    if any(finding.code == "modes" for finding in fit.verdict.findings):
        say(f"\n{fit.modes().round(3).to_string()}")
    notices = tuple(trust.notices(fit, fit.verdict, fit.distinct_clusters))
    say(f"\n{dataclasses.replace(fit.verdict, findings=notices)}\n\n{fit.answers()!r}")
