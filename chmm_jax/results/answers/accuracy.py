"""How good each test is."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from chmm_jax.posterior.draws import pooled
from chmm_jax.posterior.jackknife import SHARE
from chmm_jax.results import descriptions, intervals, methods
from chmm_jax.results.answers import effects, measurements
from chmm_jax.results.intervals import Drawn
from chmm_jax.results.result import Result
from chmm_jax.results.wording import Variable, joined, name, percent, quoted, span, with_interval

QUANTITIES = ("sensitivity", "specificity", "accuracy")
"""What says how good a test is. Levels with no order have only the last."""

_MOST_SPELT_OUT, _POOR = 6, 0.65


def _results_by_state(fit: Result, channel: int) -> np.ndarray:
    """Return [M, K]: about how many of a channel's results come from each cluster and state."""
    process = fit.model.channel_process[channel]
    states = fit.population()[1].course.states[:, :-1, :, process, : fit.model.num_states[process]]
    is_seen = fit.binned.observations[..., channel] >= 0
    counts = fit.individuals["cluster_probability"].values.T @ is_seen
    return np.einsum("mt,mtk->mk", counts, np.nan_to_num(intervals.bands(states)[1])) + 1e-9


def _averages(fit: Result, channel: int) -> np.ndarray:
    """Return the draws of a channel's sensitivity and specificity [2, draw], over all clusters and states.

    If its levels have no order, return each state's accuracy [K, draw] over all clusters.
    """
    weights = _results_by_state(fit, channel)
    rows = np.asarray(pooled(fit.params).emission)[:, :, channel, : weights.shape[1]]
    if channel in fit.model.unordered_channels:
        return ((rows.diagonal(axis1=2, axis2=3) * weights).sum(1) / weights.sum(0)).T
    baseline = rows[..., 0] * weights
    sensitivity = 1 - baseline[:, :, 1:].sum((1, 2)) / weights[:, 1:].sum()
    return np.clip([sensitivity, baseline[:, :, 0].sum(1) / weights[:, 0].sum()], 0, 1)


def _mean_table(fit: Result, channel: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each state's share [K] of a channel's results, and what it shows [K, L], over all clusters."""
    weights = _results_by_state(fit, channel)
    rows = fit.params.emission[:, :, :, channel, : weights.shape[1]].mean((0, 1))
    shown = np.einsum("mk,mkl->kl", weights, rows) / weights.sum(0)[:, None]
    return weights.sum(0) / weights.sum(), shown


def _commonest_results(fit: Result, channel: int) -> str:
    """Describe a channel whose results do not name its states."""
    shown, process = _mean_table(fit, channel)[1], fit.model.channel_process[channel]
    results = descriptions.of_channel(fit.panel, fit.panel.channels[channel])
    states = effects.process(fit, fit.panel.process_names(fit.model)[process])
    parts = [
        f"{results.spelt(results.levels[row.argmax()])} {percent(row.max())} of the time when "
        f"it is truly {states.spelt(state)}"
        for state, row in zip(fit.state_names[process], shown, strict=True)
    ]
    return f"{name(fit.panel.channels[channel])} shows {joined(parts, 4)}."


def _over(fit: Result) -> str:
    """Tell an average from the figures of each cluster, which the tables have."""
    return ", over all clusters" * (fit.model.num_clusters > 1 and not fit.model.shares_emissions)


def _spelt_out(fit: Result, channel: int, bands: np.ndarray) -> str:
    levels, label = fit.panel.levels[channel], name(fit.panel.channels[channel])
    if len(levels) > 2:
        label += f", for anything but {quoted(levels[0])}"
    elif (raised := Variable(label, levels).spelt(levels[1])) not in ("present", "positive"):
        label += f", for {raised}"
    sensitivity, specificity = (
        with_interval(*x) if np.ptp(x) > 1e-6 else f"{percent(round(x[1], 6))}, as assumed"
        for x in bands.T
    )
    shares, shown = _mean_table(fit, channel)
    exact = f" The exact level is right {percent(shares @ shown.diagonal())} of the time." * (
        len(levels) > 2
    )
    return f"{label}{_over(fit)}: sensitivity {sensitivity}, specificity {specificity}.{exact}"


def _by_state(fit: Result, channel: int, bands: np.ndarray) -> str:
    """Describe a channel whose levels have no order."""
    parts = [
        f"{with_interval(*own)} when it is truly {quoted(level)}"
        for level, own in zip(fit.panel.levels[channel], bands.T, strict=True)
    ]
    label = name(fit.panel.channels[channel])
    return f"{label} is right in {joined(parts, _MOST_SPELT_OUT)}{_over(fit)}."


def _of_many(fit: Result, bands: dict[int, np.ndarray]) -> Iterator[str]:
    for column, measure in enumerate(("Sensitivity", "Specificity")):
        ranked = sorted(bands, key=lambda channel: bands[channel][1, column])
        worst, best = (
            f"{with_interval(*bands[d][:, column])} for {name(fit.panel.channels[d])}"
            for d in (ranked[0], ranked[-1])
        )
        yield f"{measure} ranges from {worst} to {best}, over {len(bands)} tests."


def _basis(fit: Result, channels: list[int]) -> Iterator[str]:
    if methods.lack_a_reference(fit.model, channels):
        right = np.concatenate([methods.prior_accuracy(fit.model, d)[0] for d in channels])
        yield (
            "With no reference test, these are not validated. They partly repeat the starting assumption "
            f"that a test is right {span(right)} of the time."
        )


def _differing(fit: Result, clusters: list[int], channels: list[int]) -> Iterator[str]:
    drawn = fit.drawn_quantities.of_kind(*QUANTITIES)
    each = [drawn.where(drawn.labels["cluster"] == m) for m in clusters]
    is_judged = each[0].labels["channel"].isin([fit.panel.channels[d] for d in channels])
    for row in np.flatnonzero(fit.sample.differ([x.values for x in each]) & is_judged)[:2]:
        quantity, channel = each[0].labels[["quantity", "channel"]].iloc[row]
        medians = joined([percent(np.median(x.values[row])) for x in each])
        yield f"The {quantity} of {name(channel)} differs between the clusters: {medians}."


def stated(fit: Result) -> Drawn:
    """Return the sensitivities, specificities and accuracies that mean what they say."""
    drawn = fit.drawn_quantities.of_kind(*QUANTITIES)
    tests = [fit.panel.channels[channel] for channel in fit.testing_channels]
    return drawn.where(drawn.labels["channel"].isin(tests))


def averaged(fit: Result) -> Drawn:
    """Return the figures of the answer, which average those of `stated` over the clusters and states."""
    labels, values = [], []
    estimated = fit.model.blocks["emission"].estimated
    for d in (d for d in fit.testing_channels if estimated[:, d].any()):
        channel, levels = fit.panel.channels[d], fit.panel.levels[d]
        if d in fit.model.unordered_channels:
            kinds = [("accuracy", f" when it is truly {quoted(x)}") for x in levels]
        else:
            several = f" in all states but {quoted(levels[0])}" * (len(levels) > 2)
            kinds = [("sensitivity", several), ("specificity", "")]
        values += list(_averages(fit, d))
        labels += [(x, channel, f"{x} of {name(channel)}{when}{_over(fit)}") for x, when in kinds]
    table = pd.DataFrame(labels, columns=["quantity", "channel", "description"], dtype=object)
    draws = np.reshape(values, (len(labels), len(fit.sample.params.weights)))
    return fit.sample.drawn(table, draws, SHARE)


def sentences(fit: Result, clusters: list[int]) -> list[str]:
    """Answer how good each test is. `clusters` are those that count as subgroups."""
    panel, tests, found = fit.panel, fit.testing_channels, list[str]()
    is_estimated = fit.model.blocks["emission"].estimated.any((0, 2, 3))
    estimated = np.flatnonzero(is_estimated).tolist()
    judged = [d for d in estimated if d in tests]
    bands = {d: fit.sample.bands(_averages(fit, d).T, SHARE) for d in judged}
    unordered = [
        _by_state(fit, d, bands.pop(d)) for d in judged if d in fit.model.unordered_channels
    ]
    unnamed = [d for d in estimated if d not in tests]
    if judged:
        found += _basis(fit, judged)
        spelt = (_spelt_out(fit, channel, own) for channel, own in bands.items())
        found += spelt if len(bands) <= _MOST_SPELT_OUT else _of_many(fit, bands)
        found += unordered[:_MOST_SPELT_OUT]
        found += _differing(fit, clusters, judged)
        if weak := [name(panel.channels[d]) for d, own in bands.items() if own[1, 0] < _POOR]:
            found.append(
                f"Either {joined(weak, 3)} is often missed, or it comes and goes; the data cannot tell "
                "which. That bears on all its figures."
            )
    if unnamed:
        listed = joined([name(panel.channels[d]) for d in unnamed], 4)
        found.append(
            f"The results of {listed} do not match the states one to one, so they have no accuracy."
        )
        found += [_commonest_results(fit, channel) for channel in unnamed[:3]]
    if fixed := [name(panel.channels[d]) for d in np.flatnonzero(~is_estimated) if panel.levels[d]]:
        found.append(f"The accuracy of {joined(fixed, 6)} was assumed, and not estimated.")
    return [*found, *measurements.sentences(fit, clusters)]
