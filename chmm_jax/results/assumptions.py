"""What a model assumes, in words."""

from collections.abc import Iterable, Iterator

import numpy as np

from chmm_jax.model.priors import Laplace
from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.results import channels, descriptions, endings, follow_up, time_words, wording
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
        at_once = time_words.of(model, panel).one_move
        yield f"{at_once}, {processes[c]} never goes from {states[c][i]} to {states[c][j]}."
    if getattr(model, "coupling_mask", None) is not None:
        linked = np.argwhere(model.blocks["coupling"].allowed[0].any((2, 3, 4)))
        links = [f"from {processes[source]} to {processes[c]}" for c, source in linked]
        yield (
            f"The only links run {joined(links, 12)}."
            if links
            else "No process is linked to another."
        )
    yield from endings.constraints(model, panel)
    if model.shared_emission and model.num_clusters > 1:
        yield "Each test is equally accurate in all clusters."


def lack_a_reference(model: BaseModel, tests: Iterable[int]) -> bool:
    """Say whether any of these channels reads a process that no channel of known accuracy reads."""
    is_known = ~np.array(model.blocks["emission"].estimated.any((0, 2, 3)))
    is_known[model.measured_channels] = False
    return not all(is_known[model.channels_of(model.channel_process[d])].any() for d in tests)


def prior_accuracy(model: BaseModel, channel: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior accuracy in each state that has it estimated, and that prior's sample size."""
    block, count = model.emissions.block, model.num_symbols[channel]
    counts = (block.concentration * block.allowed)[0, channel, :count, :count]
    is_open = block.estimated[0, channel, :count].any(1)
    worth = counts.sum(1)[is_open]
    return counts.diagonal()[is_open] / worth, worth


def emission_prior(model: BaseModel, panel: Panel) -> Iterator[str]:
    """Yield what the priors say of the categorical channels."""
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
    for belief, tests in groups.items():
        yield f"The starting assumption on {joined(tests, 5)} (the emission prior) {belief}."
    if groups and lack_a_reference(model, np.flatnonzero(model.num_symbols)):
        yield "No reference test shows the true states, so that prior is what gives them their meaning."


def _coupling_prior(model: BaseModel) -> Iterator[str]:
    kinds = {"coupling": "the links", "ending_coupling": "the states' hazard ratios"}
    if pulled := [x for key, x in kinds.items() if key in model.blocks and model.blocks[key].size]:
        prior = model.priors.coupling
        kind = "Laplace" if isinstance(prior, Laplace) else type(prior).__name__.lower()
        yield (
            f"The prior on {joined(pulled)} ({kind}, scale {prior.scale:g}) pulls them toward no effect, so "
            f"a weak {endings.words(model).coupling} may be missed, and a strong one understated."
        )


def _time(model: BaseModel, panel: Panel) -> Iterator[str]:
    yield time_words.of(model, panel).assumption
    used = dict.fromkeys(c.name for role in ROLES for c in model.covariates(role))
    if rising := [quoted(name) for name in used if name in panel.rising]:
        yield f"Between visits and after them, the clock goes on raising {joined(rising, 6)}."
    if any(panel.covariates[name].ndim > 1 for name in used.keys() - panel.rising):
        yield f"A{'ny other' * bool(rising)} covariate holds its value from one visit to the next."
    if not panel.enter_together:
        yield "Individuals enter at different times, and the first states are those at each one's entry."
    yield from endings.assumptions(model)


def of_model(model: BaseModel, panel: Panel) -> list[str]:
    """List the assumptions of every fit, then those of its priors, and then its constraints."""
    clusters = wording.counted(model.num_clusters, "cluster")
    doubt = (
        " That is doubtful here, since follow-up ends sooner after some results than after others."
    )
    left = doubt if follow_up.who_leaves_unexplained(retiming.on_grid(bins.binned(panel))) else ""
    return [
        f"There {'is' if model.num_clusters == 1 else 'are'} {clusters}, as was asked for, and nobody "
        "changes cluster.",
        *_time(model, panel),
        "Given the true states, the tests err independently of each other and of earlier visits.",
        f"Whether a result is missing does not depend on what it would have been.{left}",
        *emission_prior(model, panel),
        *(text for channel in channels.of(model, panel) for text in channel.assumptions()),
        *_coupling_prior(model),
        *constraints(model, panel),
    ]
