"""What a model assumes, in words."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from chmm_jax.model.priors import Laplace
from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.results import descriptions, leaving, wording
from chmm_jax.results.wording import joined, name, percent, quoted


def constraints(model: BaseModel, panel: Panel) -> Iterator[str]:
    """Yield a sentence for each constraint, in the names that it was given for."""
    processes = [name(text) for text in panel.process_names(model)]
    names = panel.state_names(model)
    variables = descriptions.of_processes(model, panel, names)
    states = [
        [variables[process].spelt(text) for text in own]
        for process, own in zip(panel.process_names(model), names, strict=True)
    ]
    for channel in map(int, model.error_free_channels):
        yield f"The result of {name(panel.channels[channel])} is never wrong."
    for d, k, symbol, chance in tuple[tuple, ...](model.fixed_emission):
        shown = descriptions.of_channel(panel, panel.channels[d]).spelt(panel.levels[d][symbol])
        state = states[model.channel_process[d]][k]
        test = name(panel.channels[d])
        yield f"When truly {state}, {test} is recorded as {shown} {percent(chance)} of the time."
    for c, k, chance in getattr(model, "fixed_initial", ()):
        yield f"In {percent(chance)} of individuals, {processes[c]} starts as {states[c][k]}."
    for c, k in getattr(model, "absorbing_states", ()):
        yield f"Once {processes[c]} is {states[c][k]}, it stays so."
    for c, i, j in getattr(model, "forbidden_transitions", ()):
        at_once = "In one jump" if model.continuous_time else "In one step"
        yield f"{at_once}, {processes[c]} never goes from {states[c][i]} to {states[c][j]}."
    if getattr(model, "coupling_mask", None) is not None:
        linked = np.argwhere(model.blocks["coupling"].allowed[0].any((2, 3, 4)))
        links = [f"from {processes[source]} to {processes[c]}" for c, source in linked]
        yield (
            f"The only links run {joined(links, 12)}."
            if links
            else "No process is linked to another."
        )
    if model.causes and (sources := getattr(model, "ending_sources", None)) is not None:
        acting = (
            f"only on {joined([processes[c] for c in sources], 12)}" if sources else "on no process"
        )
        yield f"The hazards of the endings depend {acting}."
    if model.shared_emission and model.num_clusters > 1:
        yield "Each test is equally accurate in all clusters."


def lack_a_reference(model: BaseModel, channels: Iterable[int]) -> bool:
    """Say whether any of these channels reads a process that no channel of known accuracy reads."""
    is_known = ~np.array(model.blocks["emission"].estimated.any((0, 2, 3)))
    is_known[model.measured_channels] = False
    return not all(is_known[model.channels_of(model.channel_process[d])].any() for d in channels)


def prior_accuracy(model: BaseModel, channel: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how often each open state shows its own result under the prior, and what that counts as."""
    block, count = model.emissions.block, model.num_symbols[channel]
    counts = (block.concentration * block.allowed)[0, channel, :count, :count]
    is_open = block.estimated[0, channel, :count].any(1)
    worth = counts.sum(1)[is_open]
    return counts.diagonal()[is_open] / worth, worth


def emission_prior(model: BaseModel, panel: Panel) -> Iterator[str]:
    block, groups = model.emissions.block, dict[str, list[str]]()
    for d, count in enumerate(model.channel_states):
        counts = (block.concentration * block.allowed)[0, d, :count, : model.num_symbols[d]]
        if not block.estimated[0, d].any():
            continue
        belief = "favours no result in any state"
        if count != model.num_symbols[d] and np.ptp(counts[counts > 0]):
            belief = "favours some results, as the configuration sets out"
        elif np.ptp(counts[counts > 0]):
            right, worth = prior_accuracy(model, d)
            belief = (
                f"says that a test is right {wording.span(right)} of the time, and counts as "
                f"{wording.span(worth, '{:.3g}'.format)} results in each state"
            )
        groups.setdefault(belief, []).append(name(panel.channels[d]))
    for belief, channels in groups.items():
        yield f"The starting assumption on {joined(channels, 5)} (the emission prior) {belief}."
    if groups and lack_a_reference(model, np.flatnonzero(model.num_symbols)):
        yield "No reference test shows the true states, so that prior is what gives them their meaning."


def _families(model: BaseModel, panel: Panel) -> Iterator[str]:
    for channel in model.measured_channels:
        family: Any = model.channel_families[channel]
        step = getattr(family, "resolution", None)
        rounding = (
            f" Its values are tied, so they count as rounded to steps of {step:.3g}."
            if step
            else ""
        )
        origin = f" Its locations are counted from {family.zero:.15g}." if family.zero else ""
        yield f"Within a state, {name(panel.channels[channel])} is {family.name}.{rounding}{origin}"
    if model.families:
        yield (
            "Unless the configuration says otherwise, the priors of measured channels are wide, and "
            "set from their own mean and SD."
        )


def _coupling_prior(model: BaseModel) -> Iterator[str]:
    kinds = {"coupling": "the links", "ending_coupling": "the states' hazard ratios"}
    if pulled := [x for key, x in kinds.items() if key in model.blocks and model.blocks[key].size]:
        prior = model.priors.coupling
        kind = "Laplace" if isinstance(prior, Laplace) else type(prior).__name__.lower()
        yield (
            f"The prior on {joined(pulled)} ({kind}, scale {prior.scale:g}) pulls them toward no effect, so "
            f"a weak {'effect' if model.causes else 'link'} may be missed, and a strong one understated."
        )


def _time(model: BaseModel, panel: Panel) -> Iterator[str]:
    if model.continuous_time:
        yield (
            "Time is continuous, and one process jumps at a time. The rates depend only on the "
            "present states, the cluster and any covariates. "
            "When a visit takes place does not depend on the states."
        )
    else:
        yield (
            f"Time moves in {wording.steps(panel.time_label, panel.step)}. The next "
            "states depend only on the present ones, the cluster and any covariates, in the same "
            "way at every step."
        )
    used = dict.fromkeys(c.name for role in ROLES for c in model.covariates(role))
    if rising := [quoted(name) for name in used if name in panel.rising]:
        yield f"Between visits and after them, the clock goes on raising {joined(rising, 6)}."
    if any(panel.covariates[name].ndim > 1 for name in used.keys() - panel.rising):
        yield f"A{'ny other' * bool(rising)} covariate holds its value from one visit to the next."
    if np.ptp(panel.entries):
        yield "Individuals enter at different times, and the first states are those at each one's entry."
    if model.causes:
        yield (
            f"Follow-up can end in {joined(list(map(quoted, model.causes)), 6)}, from an individual's "
            "entry on. Each hazard depends on the present true states, the cluster and any covariates. "
            "Follow-up that simply stops says nothing about the states."
        )


def of_model(model: BaseModel, panel: Panel) -> list[str]:
    """List the assumptions of every fit, then those of its priors, and then its constraints."""
    clusters = wording.counted(model.num_clusters, "cluster")
    doubt = (
        " That is doubtful here, since follow-up ends sooner after some results than after others."
    )
    left = doubt if leaving.who_leaves_unexplained(retiming.on_grid(bins.binned(panel))) else ""
    return [
        f"There {'is' if model.num_clusters == 1 else 'are'} {clusters}, as was asked for, and nobody "
        "changes cluster.",
        *_time(model, panel),
        "Given the true states, the tests err independently of each other and of earlier visits.",
        f"Whether a result is missing does not depend on what it would have been.{left}",
        *emission_prior(model, panel),
        *_families(model, panel),
        *_coupling_prior(model),
        *constraints(model, panel),
    ]
