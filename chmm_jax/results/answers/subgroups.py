"""Which subgroups there are, and how they differ."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chmm_jax.posterior.jackknife import SHARE
from chmm_jax.results import endings, follow_up, intervals, wording
from chmm_jax.results.answers import effects
from chmm_jax.results.result import Result
from chmm_jax.results.wording import joined, name, percent

_MOST_PROCESSES, _NEARLY_CONSTANT, _WIDE = 3, 0.05, 0.3


class _Traits(NamedTuple):
    """What clusters are compared on, each [draw, M, ...].

    Attributes:
        steps: the first, a middle and the last step at which the clusters are well followed.
        sample: the draws of the next two.
        shares: [step, C, K], of the members in each state.
        means: [step, D], the members' mean of each measured channel.
        changing: [C], the share of steps at which a process changes its state, in simulated studies.
        others: the log ratios of the coupling, the tests' accuracy, the states' readings and the hazards.
    """

    steps: np.ndarray
    sample: intervals.Sample
    shares: np.ndarray
    means: np.ndarray
    changing: np.ndarray
    others: np.ndarray


def _traits(fit: Result, clusters: list[int]) -> _Traits:
    probabilities = fit.individuals["cluster_probability"].values
    is_followed = follow_up.well_followed(fit.binned, probabilities)[clusters].all(0)
    has_results = (fit.binned.observations >= 0).any((0, 2))
    steps = np.flatnonzero(has_results & (is_followed if is_followed.any() else True))
    steps = steps[[0, len(steps) // 2, -1]] if len(steps) else np.zeros(3, int)
    moves = fit.replicated()["moves"].values
    with np.errstate(invalid="ignore"):
        changing = 1 - moves.trace(axis1=3, axis2=4) / moves.sum((3, 4))
    drawn, (sample, population) = fit.drawn_quantities, fit.population()
    others = drawn.where(
        drawn.labels["quantity"].str.match(
            "coupling|sensitivity|specificity|accuracy|state_|hazard|ending_(?:rate|prob)"
        )
    )
    by_cluster = [
        others.values[others.labels["cluster"] == m] for m in range(fit.model.num_clusters)
    ]
    shares, means = (x[:, :, steps] for x in (population.course.states, population.course.means))
    return _Traits(steps, sample, shares, means, changing, np.transpose(by_cluster, (2, 0, 1)))


def _clear_differences(fit: Result, traits: _Traits, first: int, second: int) -> list[np.ndarray]:
    """Mark the shares, means, rates of change and other traits in which two clusters clearly differ."""
    gaps = [x[:, first] - x[:, second] for x in traits[2:]]
    samples = traits.sample, traits.sample, fit.sample.thinned(len(traits.changing)), fit.sample
    tails = [
        x.tail_probabilities(gap.reshape(len(gap), -1).T)
        for x, gap in zip(samples, gaps, strict=True)
    ]
    clear = np.split(intervals.are_clear(np.concatenate(tails)), np.cumsum([len(x) for x in tails]))
    return [marks.reshape(gap.shape[1:]) for marks, gap in zip(clear, gaps, strict=False)]


def _share(bands: np.ndarray) -> str:
    """Spell a share, with its interval if that is wide."""
    return wording.with_interval(*bands) if np.ptp(bands) > _WIDE else percent(bands[1])


def _course(fit: Result, process: int, state: int, bands: np.ndarray) -> str:
    """Describe the share [3, step] in one state. For the baseline, describe the share outside it."""
    names, verb = fit.state_names[process], "is"
    if state == 0 and len(names) > 1:
        bands = 1 - bands[::-1]
        state, verb = (1, "is") if len(names) == 2 else (0, "is not")
    course = f"{_share(bands[:, 0])}, then {_share(bands[:, -1])}"
    if np.ptp(bands[1]) < _NEARLY_CONSTANT:
        course = f"about {_share(bands.mean(1))} throughout"
    variable = effects.process(fit, fit.panel.process_names(fit.model)[process])
    return f"{name(variable.name)} {verb} {variable.spelt(names[state])} in {course}"


def _reading(fit: Result, channel: int, bands: np.ndarray) -> str:
    """Describe a mean [3, step], to the precision that its interval allows."""
    first, last = (wording.estimate(*bands[:, step]).partition(" ")[0] for step in (0, -1))
    course = f"{first} throughout" if first == last else f"{first}, then {last}"
    return f"{name(fit.panel.channels[channel])} averages {course}"


def _courses(fit: Result, traits: _Traits, clusters: list[int]) -> tuple[str, list[str]]:
    """Describe each cluster by the processes, and the state of each, in which the clusters differ most."""
    bands = traits.sample.bands(traits.shares[:, clusters], SHARE)
    spread = np.ptp(bands[1], axis=0).sum(0) if len(clusters) > 1 else np.ptp(bands[1, 0], axis=0)
    means = traits.sample.bands(traits.means[:, clusters])
    model = fit.model
    measured = {}  # for a process whose states no levels name, the channel that describes it
    for channel in reversed(model.measured_channels):
        process = model.channel_process[channel]
        if model.num_states[process] in [model.num_symbols[d] for d in model.channels_of(process)]:
            continue
        measured[process] = channel
        gaps = (
            np.ptp(means[1, :, :, channel], axis=0).sum() / fit.panel.readings_of(channel)[0].std()
        )
        spread[process] = np.maximum(spread[process], gaps / 2)

    def told(row: int, process: int) -> str:
        if process in measured:
            return _reading(fit, measured[process], means[:, row, :, measured[process]])
        return _course(fit, process, states[process], bands[:, row, :, process, states[process]])

    count = len(spread) if len(spread) <= 2 * _MOST_PROCESSES else _MOST_PROCESSES
    chosen = np.sort(np.argsort(-spread.max(1), kind="stable")[:count])
    states = spread.round(6).argmax(1)
    first, *_, last = (
        wording.moment(fit.panel.time_label, t) for t in fit.panel.times[traits.steps]
    )
    when = f"at {first}" if first == last else f"at {first} and then at {last}"
    when += endings.words(fit.model).among_followed
    return when, ["; ".join(told(row, c) for c in chosen) for row in range(len(clusters))]


def _other_differences(fit: Result, traits: _Traits, pair: tuple[int, int]) -> Iterator[str]:
    """Say how two clusters differ if their shares in the states do not."""
    in_shares, in_means, in_changing, in_others = _clear_differences(fit, traits, *pair)
    both = f"clusters {pair[0]} and {pair[1]}"
    if in_shares.any() or in_means.any():
        return
    if in_changing.any():
        rates = intervals.bands(traits.changing[:, pair])[1]
        process = int(np.argmax(np.where(in_changing, np.ptp(rates, axis=0), -1)))
        yield (
            f"In {both}, {name(fit.panel.process_names(fit.model)[process])} changes at "
            f"{joined([percent(rate) for rate in rates[:, process]])} of the steps."
        )
    elif in_others.any():
        links = endings.words(fit.model).differences
        yield f"The only clear differences between {both} are in {links}, or in how their states show."
    else:
        yield f"There is no clear evidence that {both} differ."


def _of_covariates(fit: Result) -> Iterator[str]:
    table = effects.without_treatment(fit, effects.of_covariates(fit, "membership"))
    for _, row in table[table["clear"]].head(2).iterrows():
        yield (
            f"The odds of being in cluster {row['cluster']} and not in cluster 0 are {effects.times(row)} "
            f"{effects.change_of(fit, row)}."
        )
    if unclear := effects.unclear_covariates(fit, table):
        yield f"There is no clear evidence that the clusters differ in {joined(unclear, 4)}."


def _occupied(fit: Result) -> list[int]:
    """List the clusters that hold at least three individuals in 95% of the draws, or else the largest."""
    sizes = fit.drawn_quantities.of_kind("cluster_size").values
    low = np.quantile(sizes, 0.05, axis=1) * len(fit.panel.ids)
    return np.flatnonzero(low >= 3).tolist() or [int(sizes.mean(1).argmax())]


def distinct(fit: Result) -> list[int]:
    """List the occupied clusters, largest first, that clearly differ from all those listed before them."""
    occupied, found = _occupied(fit), list[int]()
    traits = _traits(fit, occupied)
    for cluster in occupied:
        if all(
            any(x.any() for x in _clear_differences(fit, traits, other, cluster)) for other in found
        ):
            found.append(cluster)
    return found


def sentences(fit: Result, clusters: list[int]) -> list[str]:
    """Answer which subgroups there are. `clusters` are the `distinct` ones."""
    if (fitted := fit.model.num_clusters) == 1 and fit.model.treatment:
        return []  # The treatment's answer gives everyone's course.
    traits = _traits(fit, clusters)
    when, courses = _courses(fit, traits, clusters)
    if fitted == 1:
        lead = "One cluster was fitted, so no subgroups were looked for."
        return [lead, f"Inferred for all individuals {when}: {courses[0]}."]
    if len(clusters) == 1:
        return [
            f"There is no clear evidence of subgroups. {fitted} clusters were fitted, and each but the "
            "largest may be empty or does not clearly differ from it.",
            f"Inferred for the largest cluster {when}: {courses[0]}.",
        ]
    sizes = fit.sample.bands(fit.drawn_quantities.of_kind("cluster_size").values.T, SHARE)
    which = f"The {fitted}" if len(clusters) == fitted else f"Only {len(clusters)} of the {fitted}"
    found = [
        f"{which} subgroups (clusters) that were asked for clearly differ, though they may be stages or "
        f"degrees of one condition. The figures below are inferred, {when}."
    ]
    for cluster, course in zip(clusters, courses, strict=True):
        found.append(
            f"Cluster {cluster}, {wording.with_interval(*sizes[:, cluster])} of individuals: {course}."
        )
    for pair in itertools.combinations(clusters, 2):
        found += _other_differences(fit, traits, pair)
    if spare := [str(cluster) for cluster in range(fitted) if cluster not in clusters]:
        found.append(
            f"There is no clear evidence for cluster{'s' * (len(spare) > 1)} {joined(spare)}, which may "
            "be empty or a copy of another."
        )
    return [*found, *_of_covariates(fit)]
