"""`sample_posterior`: the search, the warm-up, the draws, their relabelling and their diagnostics."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax import diagnostics
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from chmm_jax.errors import InputError, check_choice, check_count, check_probability, is_traced
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.kernels import ensemble, ensemble_hmc, process_gibbs, random_starts, relabel
from chmm_jax.kernels.binding import with_priors, with_suitable_priors
from chmm_jax.kernels.gibbs import processes
from chmm_jax.kernels.gibbs.process_likelihood import check_has_coefficients
from chmm_jax.likelihood.layout import Layout, lay_out
from chmm_jax.model import space, symmetry
from chmm_jax.model.clusters import check_on_a_grid
from chmm_jax.model.data import Data
from chmm_jax.model.models import without_coupling
from chmm_jax.model.own_prior import LogPrior
from chmm_jax.model.params import AnyParams
from chmm_jax.model.priors import Priors
from chmm_jax.model.structure import BaseModel, check_model
from chmm_jax.model.symmetry import StateOrder
from chmm_jax.numerics import hardware
from chmm_jax.panel import scaling
from chmm_jax.panel.inputs import Covariates, Inputs, Labels, Observations
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.preparing import prepare
from chmm_jax.pure import search
from chmm_jax.runtime import compiling

_MAX_RHAT, _AGREEING_STARTS = 1.01, 3
_MOST_STATES_FOR_HMC = 256
_GROWTH = 4 / 3


class PosteriorSample(NamedTuple):
    """What `cj.sample_posterior` returns.

    Attributes:
        draws: the parameters, relabelled, with the axes [chain, draw] first.
        rhat: the largest rank-normalised R-hat of any parameter.
        ess: the smallest bulk or tail ESS of any parameter.
        converged: whether `rhat` is below 1.01, `ess` has reached its target, and the starts agreed.
        starts_agree: whether at least three starts led to the highest peak, or near it. If not, there may
            well be a higher one, which `cj.find_modes` and `cj.fit` search for far longer.
        thin: how many iterations a draw took, on average.
        num_divergent: how many trajectories diverged after the warm-up.
        model: that of the draws, without `priors` and `log_prior`. From a `Panel` it has learnt its
            covariates' centres and the like.
    """

    draws: AnyParams
    rhat: Float[Array, ""]
    ess: Float[Array, ""]
    converged: Bool[Array, ""]
    starts_agree: Bool[Array, ""]
    thin: Float[Array, ""]
    num_divergent: Int[Array, ""]
    model: BaseModel | None = None


@dataclasses.dataclass(frozen=True)
class _Settings:
    uses_hmc: bool
    num_chains: int
    num_warmup: int
    num_samples: int
    num_starts: int
    max_thin: int
    target_ess: int
    target_acceptance_rate: float
    movable: tuple[int, ...]


class _Chains(NamedTuple):
    """A first state, and a function from a key and a state to the next and its number of divergences."""

    first: PyTree
    step: Callable[[PRNGKeyArray, PyTree], tuple[PyTree, Array]]


def _in_turn_on_a_cpu(function: Callable) -> Callable:
    """On a CPU, make `vmap` a loop. Side by side, fits overflow the cache and wait for the slowest."""
    return jax.custom_batching.sequential_vmap(function) if hardware.is_cpu() else function


def _hmc_chains(
    rng_key: PRNGKeyArray, settings: _Settings, model: BaseModel, peaks: search.Peaks, data: Layout
) -> _Chains:
    points, normal = (
        space.unconstrain(model, peaks.near_ones(settings.num_chains)),
        peaks.approximation,
    )
    assert normal is not None
    fields = symmetry.fields_of(model, peaks.highest, jnp)
    tuning = ensemble.first_tuning(model, [normal], fields, settings.movable, data.is_approximate)
    noise, dense = jax.random.normal(rng_key, points.shape), len(normal.mean)
    points += jnp.clip(noise.at[:, :dense].set(noise[:, :dense] @ normal.root.T), -1, 1)
    rate = target.acceptance_rate_for(model, settings.target_acceptance_rate)
    rules = ensemble.Ensemble(model, settings.num_warmup, rate)

    def step(key: PRNGKeyArray, state: PyTree) -> tuple[PyTree, Array]:
        state, info = ensemble_hmc.step(rules, key, state, data)
        return state, info.is_divergent.sum(dtype=jnp.int32)

    return _Chains(ensemble_hmc.start(model, data, tuning, points), step)


def _gibbs_chains(
    rng_key: PRNGKeyArray, settings: _Settings, model: BaseModel, peaks: search.Peaks, data: Data
) -> _Chains:
    ordered, fields = (
        symmetry.ordered_processes(model),
        symmetry.fields_of(model, peaks.highest, jnp),
    )
    order = StateOrder.at(model, fields, ordered) if ordered else None
    num_steps = processes.resolve_num_steps(model, None)
    sweep = functools.partial(process_gibbs.sweep, model, settings.num_warmup, num_steps)

    def started(key: PRNGKeyArray, peak: AnyParams) -> PyTree:
        noise_key, states_key = jax.random.split(key)
        point = space.unconstrain(model, peak)
        point += 0.1 * jax.random.normal(noise_key, point.shape)
        return process_gibbs.init(target.constrain(model, point), model, data, states_key)

    def step(key: PRNGKeyArray, states: PyTree) -> tuple[PyTree, Array]:
        each = _in_turn_on_a_cpu(lambda key, state, *rest: sweep(key, state, *rest)[0])
        keys = jax.random.split(key, settings.num_chains)
        return jax.vmap(each, (0, 0, None, None))(keys, states, data, order), jnp.int32(0)

    keys = jax.random.split(rng_key, settings.num_chains)
    return _Chains(jax.vmap(started)(keys, peaks.near_ones(settings.num_chains)), step)


class _Progress(NamedTuple):
    """The chains after some iterations, and their draws [draw, chain] as they were made."""

    state: PyTree
    iteration: Array
    raw: AnyParams
    num_divergent: Array


def _advanced(
    rng_key: PRNGKeyArray, settings: _Settings, chains: _Chains, progress: _Progress, thin: Array
) -> _Progress:
    """Go on until every row holds a draw. Of each `thin` iterations, the last one stays in its row."""

    def iterate(iteration: Array, progress: _Progress) -> _Progress:
        state, num_divergent = chains.step(jax.random.fold_in(rng_key, iteration), progress.state)
        made = iteration - settings.num_warmup
        row = (made.astype(thin.dtype) // thin).astype(jnp.int32).clip(0, settings.num_samples - 1)
        raw = jax.tree.map(lambda x, y: x.at[row].set(y), progress.raw, state.position)
        num_divergent = progress.num_divergent + jnp.where(made >= 0, num_divergent, 0)
        return _Progress(state, iteration + 1, raw, num_divergent)

    stop = settings.num_warmup + jnp.ceil(settings.num_samples * thin).astype(jnp.int32)
    return lax.fori_loop(progress.iteration, stop, iterate, progress)


def _relabelled(
    model: BaseModel, raw: AnyParams, peak: AnyParams, labels: Array | None
) -> AnyParams:
    pooled = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), raw)
    renumbered = relabel.toward(peak, model, pooled, labels)
    pooled = search.unless_told_apart(model, renumbered, pooled)
    return jax.tree.map(lambda x, like: x.reshape(like.shape).swapaxes(0, 1), pooled, raw)


@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def _worst_rhat_and_ess(values: Float[Array, "chain draw entry"]) -> tuple[Array, Array]:
    ess = jnp.minimum(diagnostics.ess_bulk(values), diagnostics.ess_tail(values))
    return diagnostics.rhat(values).max(), ess.min()


@jax.default_matmul_precision("highest")
def _fit(
    settings: _Settings,
    rng_key: PRNGKeyArray,
    models: tuple[BaseModel, BaseModel],
    data: tuple[Layout, Layout | Data],
    labels: Array | None,
) -> PosteriorSample:
    """`models` and `data` each hold what is searched, and then what is sampled."""
    search_key, start_key, chain_key = jax.random.split(rng_key, 3)
    peaks, model = (
        search.peaks(search_key, models[0], data[0], labels, settings.num_starts),
        models[1],
    )
    if settings.uses_hmc:
        peaks = search.for_hmc(peaks, models[0], data[0], model)
    starts_agree = peaks.num_near >= _AGREEING_STARTS
    begin: Callable = _hmc_chains if settings.uses_hmc else _gibbs_chains
    chains = begin(start_key, settings, model, peaks, data[1])

    def lengthened(last: tuple[_Progress, PosteriorSample]) -> tuple[_Progress, PosteriorSample]:
        """Make the run a third longer, in place of every fourth draw."""
        progress, thin = last[0], jnp.maximum(_GROWTH * last[1].thin, 1)
        ends = (_GROWTH * np.arange(1, settings.num_samples + 1)).astype(np.int32)
        rows = np.minimum(ends, settings.num_samples) - 1
        progress = progress._replace(raw=jax.tree.map(lambda x: x[rows], progress.raw))
        progress = _advanced(chain_key, settings, chains, progress, thin)
        draws = _relabelled(model, progress.raw, peaks.highest, labels)
        rhat, ess = _worst_rhat_and_ess(space.flatten(model, draws))
        converged = starts_agree & (rhat < _MAX_RHAT) & (ess >= settings.target_ess)
        found = draws, rhat, ess, converged, starts_agree, thin, progress.num_divergent
        return progress, PosteriorSample(*found)

    def goes_on(last: tuple[_Progress, PosteriorSample]) -> Array:
        sample = last[1]
        is_short = (sample.rhat >= _MAX_RHAT) | (sample.ess < settings.target_ess)
        # An ESS grows no faster than the run, but its estimate is noisy.
        reachable = sample.ess * settings.max_thin / sample.thin
        has_hope = 2 * reachable >= settings.target_ess
        may_grow = _GROWTH * sample.thin <= settings.max_thin
        return (sample.thin == 0) | (is_short & has_hope & may_grow)

    none, zero = jnp.int32(0), jnp.zeros(())
    raw = jax.tree.map(lambda x: jnp.zeros((settings.num_samples, *x.shape)), chains.first.position)
    draws = jax.tree.map(lambda x: x.swapaxes(0, 1), raw)
    nothing = PosteriorSample(draws, zero, zero, zero > 0, starts_agree, zero, none)
    progress = _Progress(chains.first, none, raw, none)
    return lax.while_loop(goes_on, lengthened, (progress, nothing))[1]


_nested = jax.jit(_fit, static_argnums=0)
_on_its_own = compiling.Program(_fit, num_static=1)


def _suits_hmc(model: BaseModel, data: Data) -> bool:
    is_small = (
        model.num_joint_states <= _MOST_STATES_FOR_HMC
        and target.num_dense(model) <= target.LARGEST_DENSE_METRIC
    )
    try:
        check_has_coefficients(model, data)
    except InputError:
        return True
    return is_small


def sample_posterior(
    rng_key: PRNGKeyArray,
    model: BaseModel,
    data: Observations,
    *,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int = 500,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
    num_starts: int = 16,
    max_thin: int = 8,
    target_ess: int = 400,
    target_acceptance_rate: float = 0.8,
    sampler: str = "auto",
    surrogate: bool = False,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
) -> PosteriorSample:
    """Fit a model in one pure function, which runs under `jit` and `vmap` with traced data and priors.

    It climbs from scattered starts, starts the chains at the highest peaks, tunes them, draws, relabels, and
    checks convergence. The search is far shorter than that of `cj.fit`, and the chains do not jump between
    modes. So look at `converged` in the result, a `PosteriorSample`.

    Args:
        rng_key: fixes the result.
        model: a `Model` or a `JointModel`.
        data: a `Panel`, or integers [N, T, D] with −1 for missing. `cj.prepare` describes the other forms,
            and takes times and endings. Only from a `Panel` does the model learn its default priors and its
            covariates' centres, as in `cj.fit`.
        num_chains, num_warmup: how many chains there are, and for how many iterations they are tuned: by
            default 150, or 300 with random effects.
        num_samples: how many draws of each are returned.
        priors: in place of the model's. Their numbers may be traced.
        log_prior: a function of the parameters, which is added to the log-prior. Draws are not relabelled if
            that would change it.
        num_starts: from how many points it climbs.
        max_thin: until it converges, the run grows by a third and thins its draws, up to so many
            iterations a draw. With 1, every fit of a batch makes the same number.
        target_ess: the bulk and tail ESS that counts as converged.
        target_acceptance_rate, surrogate: as in `cj.ensemble_hmc`.
        sampler: "hmc" for `cj.ensemble_hmc`, or "process-gibbs", whose search goes without the coupling.
            "auto" takes the second on a grid with over 256 joint states or 600 free parameters.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names.
        labels: integers [N], each individual's known cluster or −1.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,)), jax.random.key(0)
        >>> observations = cj.simulate(key, model, cj.sample_prior(key, model), 100, 4).observations
        >>> run = cj.sample_posterior(key, model, observations)
        >>> run.draws.emission.shape, bool(run.converged)
        ((4, 500, 1, 1, 2, 2), True)
    """
    check_model(model)
    check_choice("sampler", sampler, ("auto", "hmc", "process-gibbs"))
    check_probability("target_acceptance_rate", target_acceptance_rate)
    if isinstance(data, Panel):
        panel = Inputs(data, covariates, labels).panel(model)
        model = scaling.resolved(panel.resolve_names(model), panel)
        prepared = panel.with_rises_of(model).data(model)
    else:
        prepared = prepare(model, data, covariates, labels)
    given, model = model, with_priors(model, priors, log_prior)
    prepared = with_suitable_priors(model, prepared)
    space.check_free(model)
    settings = _Settings(
        _suits_hmc(model, prepared) if sampler == "auto" else sampler == "hmc",
        check_count("num_chains", num_chains),
        ensemble.usual_warmup(model)
        if num_warmup is None
        else check_count("num_warmup", num_warmup, 0),
        check_count("num_samples", num_samples, 8),
        check_count("num_starts", num_starts, _AGREEING_STARTS),
        check_count("max_thin", max_thin),
        check_count("target_ess", target_ess),
        target_acceptance_rate,
        ensemble_hmc.known_movable(model, prepared),
    )
    sampled: Layout | Data
    if settings.uses_hmc:
        searched, plain = random_starts.without_random_effects(model, prepared)
        sampled = target.for_chains(model, prepared, surrogate)
        layout = sampled if searched is model else target.for_chains(searched, plain, surrogate)
    else:
        check_on_a_grid(model, "process-gibbs")
        check_has_coefficients(model, prepared)
        searched, sampled = without_coupling(model), prepared.checked_only_if(model.may_underflow)
        layout = lay_out(searched, sampled, approximation="uncoupled")
    arguments = rng_key, (searched, model), (layout, sampled), prepared.labels
    if is_traced((arguments, jnp.zeros(1))):  # Inside `jit`, even a new array is traced.
        sample = _in_turn_on_a_cpu(functools.partial(_nested, settings))(*arguments)
    else:
        sample = _on_its_own(settings, *arguments)
    return sample._replace(model=given)
