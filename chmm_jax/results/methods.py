"""A model and its run in words: what it assumes, and a paragraph of methods for a paper."""

from collections.abc import Iterable, Iterator

import numpy as np

from chmm_jax.chains.registry import APPROXIMATIONS
from chmm_jax.model import random_effects
from chmm_jax.model.blocks import Coefficients
from chmm_jax.model.formulas.factors import Basis
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.measured import ByChannel
from chmm_jax.model.priors import CoefficientPrior, Horseshoe, Laplace
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.ties import Entries
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.arms import arms_of
from chmm_jax.panel.panel import Panel
from chmm_jax.results import channels, descriptions, endings, follow_up, time_words, wording
from chmm_jax.results.effect import FALSE_DISCOVERY_RATE
from chmm_jax.results.result import Result
from chmm_jax.results.wording import counted, joined, name, percent, quoted

_PLACES = {
    "membership": "membership of the clusters",
    "initial": "the first states",
    "transition": "the moves",
    "emission": "the measured results",
    "ending": "the hazards",
    "accuracy": "the errors of the tests",
}
_BLOCKS = {
    "weights": "the mixing weights",
    "initial": "the first states",
    "transition": "each row of the transition matrix",
    "intercept": "the intercepts of the moves",
    "coupling": "the links",
    "ending_intercept": "the baseline log-hazards",
    "ending_coupling": "the states' log hazard ratios",
}
_SAMPLERS = {
    "hmc": "Hamiltonian Monte Carlo, with the states summed out",
    "nuts": "the No-U-Turn sampler, with the states summed out",
}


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
    for tie in model.given_ties:
        axes = joined([axis.replace("_", " ") for axis in tie.over])
        yield f"Entries of {_entries(model, panel, tie)} that differ only in {axes} are one parameter."
    for channel in panel.exact_channels:
        yield f"Every change of {name(panel.channels[channel])} is recorded at its exact time."
    for channel, uncertain in enumerate(panel.uncertain):
        for result, levels in uncertain.items():
            either = " or ".join(quoted(panel.levels[channel][level]) for level in levels)
            yield f"The result {quoted(result)} of {name(panel.channels[channel])} means {either}."
    if panel.case_weights is not None:
        scaled = (
            "survey weight, scaled to a mean of one" if panel.has_survey_weights else "case weight"
        )
        yield f"Each individual's log-likelihood is multiplied by its {scaled}."


def _entries(model: BaseModel, panel: Panel, entries: Entries) -> str:
    """Return `transition_effect (term: arm; process: nares)`. States and results go by their numbers."""
    processes = panel.process_names(model)
    names = {
        "process": processes,
        "source": processes,
        "channel": panel.channels,
        "cause": model.causes,
    }
    parts = []
    for axis, own in entries.chosen:
        places = [names[axis][int(x)] if axis in names else str(x) for x in own]
        parts.append(f"{axis.replace('_', ' ')}: {joined(list(map(name, places)))}")
    chosen = "; ".join(parts)
    return (joined(entries.parameter) or "any parameter") + f" ({chosen})" * bool(chosen)


def formulas(model: BaseModel, panel: Panel) -> Iterator[tuple[str, str]]:
    """Yield what each formula acts on, and its text."""
    for formula in model.given_formulas:
        is_channel = isinstance(formula.key, int)
        yield (
            name(panel.channels[int(str(formula.key))] if is_channel else str(formula.key)),
            formula.text,
        )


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


def _emission_prior(model: BaseModel, panel: Panel) -> Iterator[str]:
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


def assumptions(model: BaseModel, panel: Panel) -> list[str]:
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
        *_emission_prior(model, panel),
        *(text for channel in channels.of(model, panel) for text in channel.assumptions()),
        *_coupling_prior(model),
        *constraints(model, panel),
    ]


def kind_of(model: BaseModel) -> str:
    """Return "a hidden Markov model", or up to "a mixture of 3 coupled hidden Markov models"."""
    is_coupled = "coupling" in model.blocks and model.blocks["coupling"].size > 0
    kind = f"{'coupled ' * is_coupled}hidden Markov model"
    return f"a {kind}" if model.num_clusters == 1 else f"a mixture of {model.num_clusters} {kind}s"


def _model(model: BaseModel, panel: Panel) -> Iterator[str]:
    visits = counted(int((panel.observations >= 0).any(2).sum()), "visit")
    yield (
        f"We fitted {kind_of(model)} to {visits} of {counted(len(panel.ids), 'individual')}, "
        f"{time_words.of(model, panel).fitted_in}."
    )
    processes = [
        f"{name(process)} ({counted(count, 'state')})"
        for process, count in zip(panel.process_names(model), model.num_states, strict=True)
    ]
    yield f"The hidden process{' was' if len(processes) == 1 else 'es were'} {joined(processes, 12)}."
    kinds = dict[str, list[str]]()
    for channel in channels.of(model, panel):
        kinds.setdefault(channel.distribution, []).append(name(channel.name))
    shown = [f"{kind} for {joined(names, 12)}" for kind, names in kinds.items()]
    yield "Results were independent, given the states."
    yield f"Their distribution was {joined(shown, separator='; ')}."
    yield from endings.methods(model)
    acting = [
        f"{joined([name(c.name) for c in model.covariates(role)])} on {_PLACES[role]}"
        for role in ROLES
        if model.covariates(role)
    ]
    if acting:
        yield f"Covariates acted as follows: {joined(acting, separator='; ')}."
    for role, formula in formulas(model, panel):
        yield f"The formula for {role} was {formula}."
    if model.random_effects:
        yield (
            "Random effects were normal and independent of each other. Each had its own coefficient "
            "wherever it acted, with the prior of a covariate's effect. The size of that is its SD there."
        )
    yield from constraints(model, panel)


def _coefficient(prior: CoefficientPrior, origin: float = 0) -> str:
    if isinstance(prior, Horseshoe):
        slab = "" if prior.slab is None else f" and a normal slab of SD {prior.slab:g}"
        return f"a horseshoe with scale {prior.scale:g}{slab}"
    if isinstance(prior, Laplace):
        return f"Laplace({origin:z.3g}, {prior.scale:g})"
    return f"Normal({origin:z.3g}, {prior.scale:g}²)"


def _priors(model: BaseModel, panel: Panel) -> Iterator[str]:
    uses = dict[str, list[str]]()
    for key, block in model.blocks.items():
        if (
            not block.size
            or key in ("emission", random_effects.NAME)
            or isinstance(block, ByChannel)
        ):
            continue
        if isinstance(block, Simplex):
            counts = wording.span(block.concentration[block.estimated], "{:g}".format)
            spelt = f"Dirichlet with concentration {counts}"
        else:
            assert isinstance(block, Coefficients)
            spelt = _coefficient(block.prior, float(block.origin))
        what = _BLOCKS.get(key, "a covariate's effect")
        uses[spelt] = list(dict.fromkeys([*uses.get(spelt, []), what]))
    if model.predictor("emission"):
        uses.setdefault(_coefficient(model.priors.effect), []).append(
            "an effect on a measured result, in its SDs or on the scale of its link"
        )
    if parts := [f"{prior} for {joined(what)}" for prior, what in uses.items()]:
        yield f"The priors were {joined(parts, separator='; ')}."
    for own in model.given_term_priors:
        spelt = f"the centre {own.center:g} and the scale {own.scale:g}"
        yield f"For {_entries(model, panel, own)}, the prior had {spelt}."
    factors = (factor for role in ROLES for factor in model.predictor(role).factors)
    scales = {
        f"{x.scale:.3g} in {name(x.name)}": 0
        for x in factors
        if x.scale and not isinstance(x, Basis)
    }
    if scales:
        yield f"The prior of a numeric covariate's effect was for a change of {joined(list(scales))}."
    for channel in channels.of(model, panel):
        yield from channel.priors()
    yield from _emission_prior(model, panel)


def _sampling(fit: Result, converged: bool) -> Iterator[str]:
    settings, search = fit.settings, fit.history.get("search")
    how = _SAMPLERS.get(settings.sampler, f"the Gibbs sampler {settings.sampler}")
    how += ", which is approximate" * (settings.sampler in APPROXIMATIONS)
    if search:
        how += f", after a search for modes from {counted(search['num_starts'], 'start')}"
    thinned = f" (one in every {settings.thin})" * (settings.thin > 1)
    yield (
        f"The posterior was sampled by {how}. We ran {counted(fit.posterior.sizes['chain'], 'chain')}, each "
        f"with {counted(settings.num_warmup or 0, 'warm-up iteration')} and "
        f"{counted(fit.posterior.sizes['draw'], 'kept draw')}{thinned}, from the seed {settings.seed}."
    )
    table = fit.parameter_table
    figures = (
        f": the largest R-hat was {table['r_hat'].max():.3f}, and the smallest bulk and tail effective "
        f"sample sizes were {table['ess_bulk'].min():,.0f} and {table['ess_tail'].min():,.0f}"
    )
    outcome = "converged" if converged else "did NOT converge"
    yield f"The computation {outcome}{figures * bool(table['r_hat'].notna().any())}."


def _estimates(fit: Result) -> Iterator[str]:
    lead = f"We report posterior medians with {100 * fit.interval:g}% intervals."
    if fit.sample.jackknife.is_possible:
        yield (
            f"{lead} Each is the wider of the central posterior interval and a Student interval from the "
            "infinitesimal jackknife over individuals (Giordano and Broderick 2023)."
        )
    else:
        yield f"{lead} They are central posterior intervals, and hold only if the model does."
    if (treatment := fit.model.treatment) is None:
        return
    drawn = fit.drawn_effect()
    reference, *others = map(quoted, arms_of(fit.model, fit.panel).names)
    end = follow_up.moment(fit.panel, drawn.labels["until"].max())
    method = drawn.labels["method"].iloc[0]
    yield (
        f"The effect of {name(treatment)} ({joined(others)} against {reference}) was estimated by "
        f"standardisation: at each of {drawn.values.shape[1]:,} posterior draws, everyone was set to each "
        "arm in turn, with their other covariates kept, and their expected results were averaged"
        f"{f' ({method})' * (method != 'exact')}. Results were then averaged over the times after entry, up "
        f"to {end}{endings.words(fit.model).among_followed}. A difference was called clear "
        f"at a false discovery rate of {FALSE_DISCOVERY_RATE:.0%} over all results (Benjamini and "
        "Hochberg 1995)."
    )


def left_early(model: BaseModel, panel: Panel) -> tuple[str, bool]:
    """Say how many were last seen before the end of the whole follow-up, and whether any were."""
    until, has_left = follow_up.left_early(panel)
    share = f"{has_left.sum():,} ({wording.percent(has_left.mean())})"
    unended = endings.words(model).with_no_ending
    return f"Of the individuals, {share} were last seen before {until}{unended}.", bool(
        has_left.any()
    )


def paragraph(fit: Result, converged: bool) -> str:
    """Describe the model, the priors, the sampling, the estimates, the missing results and the software."""
    versions = fit.history["versions"]
    software = [f"{key} {value}" for key, value in versions.items() if value[:1].isdigit()]
    return " ".join(
        [
            *_model(fit.model, fit.panel),
            *_priors(fit.model, fit.panel),
            "Missing results were taken to be missing at random, and were summed out of the likelihood.",
            left_early(fit.model, fit.panel)[0],
            *_sampling(fit, converged),
            *_estimates(fit),
            f"The software was {joined(software)}.",
        ]
    )
