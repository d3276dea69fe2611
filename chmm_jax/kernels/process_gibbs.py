"""A Gibbs sweep for many processes, whose cost grows with their square and not with the joint state.

One sweep moves each process's parameters with its path summed out (`processes`), draws the
probabilities and the weights given the states, and may offer everyone another cluster
(`labels.switch`). The offers are costly, so they are made in half the sweeps, or in as few as a tenth if
the warm-up has shown that hardly anyone takes them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.errors import check_count
from chmm_jax.kernels import mixture
from chmm_jax.kernels.binding import bind, with_priors, with_suitable_priors
from chmm_jax.kernels.gibbs import labels, processes, tied
from chmm_jax.kernels.gibbs.process_likelihood import check_has_coefficients
from chmm_jax.kernels.gibbs.state import MixtureState
from chmm_jax.kernels.tuning import select
from chmm_jax.model.clusters import check_on_a_grid
from chmm_jax.model.data import Data
from chmm_jax.model.own_prior import LogPrior
from chmm_jax.model.params import AnyParams
from chmm_jax.model.priors import Priors
from chmm_jax.model.space import checked_params
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.symmetry import StateOrder
from chmm_jax.numerics import devices
from chmm_jax.panel.inputs import Covariates, Labels, Observations
from chmm_jax.panel.preparing import prepare

_FEWEST_OFFERS, _MOST_OFFERS = 0.1, 0.5
_FORGETTING = 0.2


class ProcessGibbsInfo(NamedTuple):
    """What one sweep found.

    Attributes:
        acceptance_rate: [M, C], of each process's trajectory.
        switch_probability: [N], with which each individual took the cluster that it was offered;
            zero in a sweep without offers.
    """

    acceptance_rate: Array
    switch_probability: Array


def init(
    position: AnyParams,
    model: BaseModel,
    observations: Observations,
    rng_key: PRNGKeyArray | None = None,
    *,
    priors: Priors | None = None,
) -> MixtureState:
    """Start at the parameters `position`, with labels and states that are possible under them."""
    model = with_priors(model, priors, None)
    position, data = checked_params(model, position), prepare(model, observations)
    check_has_coefficients(model, data)
    state = mixture.start_latent(
        jax.random.key(0) if rng_key is None else rng_key, model, position, data
    )
    return state._replace(
        position=position,
        tuning=processes.initial_tuning(model),
        tied_tuning=tied.initial_tuning(model, data),
    )


def _offer(
    rng_key: PRNGKeyArray, state: MixtureState, model: BaseModel, data: Data, is_warming: Array
) -> tuple[MixtureState, Array]:
    """Offer everyone another cluster, and in the warm-up learn how likely that is to be taken."""
    state, chances = labels.switch(rng_key, state, model, data)
    has_data = jnp.asarray(data.lengths) > 0
    sums = jnp.stack([jnp.where(has_data, chances, 0).sum(), has_data.sum(dtype=chances.dtype)])
    taken, offered = devices.total(lambda x: x, sums, data.axis_name)
    known = state.tuning.switch_probability
    known += jnp.where(is_warming, _FORGETTING * (taken / jnp.maximum(offered, 1) - known), 0)
    return state._replace(tuning=state.tuning._replace(switch_probability=known)), chances


def sweep(
    model: BaseModel,
    num_warmup: int,
    num_integration_steps: int,
    rng_key: PRNGKeyArray,
    state: MixtureState,
    data: Data,
    state_order: StateOrder | None = None,
) -> tuple[MixtureState, ProcessGibbsInfo]:
    """Make one sweep. With `state_order`, the states keep that numbering."""
    process_key, *keys, coin_key, offer_key = jax.random.split(rng_key, 7)
    num_sweeps = state.tuning.steps.num_steps[0, 0]
    is_settling = processes.is_settling(num_sweeps, num_warmup)
    is_warming = num_sweeps < num_warmup
    state, rates = processes.update(
        process_key, state, model, data, num_warmup, num_integration_steps, state_order
    )
    keys.append(jax.random.fold_in(rng_key, 7))
    moved, _ = tied.update(
        jax.random.fold_in(rng_key, 8), state, model, data, num_warmup, state_order
    )
    moved = mixture.update_given_states(keys, moved, model, data, state_order)
    state = moved._replace(position=select(is_settling, state.position, moved.position))
    share = jnp.clip(2 * jnp.sqrt(state.tuning.switch_probability), _FEWEST_OFFERS, _MOST_OFFERS)
    state, chances = lax.cond(
        is_settling | jax.random.bernoulli(coin_key, jnp.where(is_warming, _MOST_OFFERS, share)),
        lambda: _offer(offer_key, state, model, data, is_warming),
        lambda: (state, jnp.zeros(len(state.labels))),
    )
    return state, ProcessGibbsInfo(rates, chances)


def build_kernel(
    model: BaseModel,
    *,
    num_warmup: int = 200,
    num_integration_steps: int | None = None,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> Callable:
    """Return `kernel(rng_key, state, observations)`. The arguments are those of `cj.process_gibbs`."""
    model = with_priors(model, priors, log_prior)
    check_has_coefficients(model)
    num_warmup = check_count("num_warmup", num_warmup, 0)
    num_steps = processes.resolve_num_steps(model, num_integration_steps)
    step = jax.jit(functools.partial(sweep, model, num_warmup, num_steps))

    def kernel(
        rng_key: PRNGKeyArray, state: MixtureState, observations: Observations
    ) -> tuple[MixtureState, ProcessGibbsInfo]:
        return step(rng_key, state, prepare(model, observations))

    return kernel


def as_top_level_api(
    model: BaseModel,
    observations: Observations,
    *,
    num_warmup: int = 200,
    num_integration_steps: int | None = None,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> SamplingAlgorithm:
    """The exact Gibbs sweep for joint states too large to enumerate. Its position is a `Params`.

    It takes the processes in turn, and moves each one's parameters by HMC with its own path summed
    out. That mixes far better than `cj.mixture`, whose parameters are drawn given all the states.

    Args:
        model: a `Model`.
        observations: integers [N, T, D], −1 for missing.
        num_warmup: for how many sweeps it tunes itself. Discard those.
        num_integration_steps: the leapfrog steps of each process's trajectory. By default four,
            and more if a process has over 54 parameters.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names.
        labels: integers [N], each individual's known cluster or −1.
        priors: a `Priors` in place of the model's. Its numbers may be traced.
        log_prior: a function from the parameters to a number, which is added to the log-prior.
            Each step then ends with a Metropolis test.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> sweep = cj.process_gibbs(model, observations)
        >>> state, info = sweep.step(key, sweep.init(params))
        >>> state.position.weights.shape, state.labels.shape, state.states.shape
        ((2,), (20,), (20, 4, 1))
    """
    model = with_priors(model, priors, log_prior)
    check_on_a_grid(model, "process-gibbs")
    data = with_suitable_priors(model, prepare(model, observations, covariates, labels))
    kernel = build_kernel(model, num_warmup=num_warmup, num_integration_steps=num_integration_steps)
    return bind(lambda params, data, key: init(params, model, data, key), kernel, data)
