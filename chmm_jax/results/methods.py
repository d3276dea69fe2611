"""A paragraph of methods, made from the run."""

from collections.abc import Iterator

from chmm_jax.chains.registry import APPROXIMATIONS
from chmm_jax.model.blocks import Contrast
from chmm_jax.model.emissions.by_channel import ByChannel
from chmm_jax.model.priors import CoefficientPrior, Horseshoe, Laplace
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.panel.arms import arms_of
from chmm_jax.panel.panel import Panel
from chmm_jax.results import assumptions, channels, endings, follow_up, time_words, wording
from chmm_jax.results.answers.treatment import FALSE_DISCOVERY_RATE
from chmm_jax.results.result import Result
from chmm_jax.results.wording import counted, joined, name, quoted

_PLACES = {
    "membership": "membership of the clusters",
    "initial": "the first states",
    "transition": "the moves",
    "emission": "the measured results",
    "ending": "the hazards",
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
    yield from assumptions.constraints(model, panel)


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
        if not block.size or key == "emission" or isinstance(block, ByChannel):
            continue
        if isinstance(block, Simplex):
            counts = wording.span(block.concentration[block.estimated], "{:g}".format)
            spelt = f"Dirichlet with concentration {counts}"
        else:
            assert isinstance(block, Contrast)
            spelt = _coefficient(block.prior, float(block.origin))
        what = _BLOCKS.get(key, "a covariate's effect")
        uses[spelt] = list(dict.fromkeys([*uses.get(spelt, []), what]))
    if model.covariates("emission"):
        uses.setdefault(_coefficient(model.priors.effect), []).append(
            "an effect on a measured result, in its SDs or on the scale of its link"
        )
    if parts := [f"{prior} for {joined(what)}" for prior, what in uses.items()]:
        yield f"The priors were {joined(parts, separator='; ')}."
    scales = {
        f"{c.scale:.3g} in {name(c.name)}": 0 for x in ROLES for c in model.covariates(x) if c.scale
    }
    if scales:
        yield f"The prior of a numeric covariate's effect was for a change of {joined(list(scales))}."
    for channel in channels.of(model, panel):
        yield from channel.priors()
    yield from assumptions.emission_prior(model, panel)


def _sampling(fit: Result, converged: bool) -> Iterator[str]:
    settings, search = fit.settings, fit.history.get("search")
    how = _SAMPLERS.get(settings.sampler, f"the Gibbs sampler {settings.sampler}")
    how += ", which is approximate" * (settings.sampler in APPROXIMATIONS)
    if search:
        how += f", after a search for modes from {counted(search['num_starts'], 'start')}"
    thinned = f" (one in every {settings.thin})" * (settings.thin > 1)
    yield (
        f"The posterior was sampled by {how}. We ran {counted(settings.num_chains, 'chain')}, each "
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
