"""The Gibbs sweep of a mixture of coupled HMMs: the paper's Algorithm 3.

One sweep draws β, the initial probabilities, the emission probabilities and the weights given
labels and states, and then labels and states together given the parameters. With a `JointModel` of
one cluster it is Algorithm 2.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.kernels import steps
from chmm_jax.kernels.binding import bind, with_priors, with_suitable_priors
from chmm_jax.kernels.gibbs import coefficients, own_prior, tied
from chmm_jax.kernels.gibbs.labels import LatentFactory, draw, sampler_of
from chmm_jax.kernels.gibbs.state import MixtureState
from chmm_jax.kernels.tuning import select
from chmm_jax.latent import uncoupled
from chmm_jax.model.clusters import check_on_a_grid
from chmm_jax.model.data import Data
from chmm_jax.model.own_prior import LogPrior
from chmm_jax.model.params import AnyParams
from chmm_jax.model.priors import Priors
from chmm_jax.model.space import checked_params
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.symmetry import StateOrder
from chmm_jax.panel.inputs import Covariates, Labels, Observations
from chmm_jax.panel.preparing import prepare


class MixtureInfo(NamedTuple):
    """What one sweep found.

    Attributes:
        log_likelihood: [N], at the new parameters, of the kind that the latent kernel states.
        acceptance_rate: [M, C], of the β step.
    """

    log_likelihood: Float[Array, " N"]
    acceptance_rate: Array


def init(
    position: AnyParams,
    model: BaseModel,
    observations: Observations,
    rng_key: PRNGKeyArray | None = None,
    *,
    transition: coefficients.CoefficientKernel = "random-walk",
) -> MixtureState:
    """Start at the parameters `position`, with labels and states that are possible under them."""
    position = checked_params(model, position)
    check_on_a_grid(model, "The Gibbs sweep")
    data = prepare(model, observations)
    rng_key = jax.random.key(0) if rng_key is None else rng_key
    tuning = coefficients.initial_tuning(model, coefficients.resolve(transition, None, 0)[0])
    tied_tuning = tied.initial_tuning(model, data)
    state = start_latent(rng_key, model, position, data)
    return state._replace(position=position, tuning=tuning, tied_tuning=tied_tuning)


@jax.jit
def start_latent(
    rng_key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data
) -> MixtureState:
    """Draw labels and states as if the processes were not coupled."""
    length, _, individuals = data.symbols.shape
    states = jnp.zeros((individuals, length, len(model.latent_states)), jnp.int32)
    blank = MixtureState(params, states[:, 0, 0], states)
    return draw(rng_key, uncoupled.sample, model, blank, data)[0]


def update_given_states(
    keys: Sequence[PRNGKeyArray],
    state: MixtureState,
    model: BaseModel,
    data: Data,
    state_order: StateOrder | None,
) -> MixtureState:
    """Update all parameters but those of the moves and of `tied`, given labels and states.

    The initial probabilities and the emissions are then independent of the other parameters, so
    `state_order` and a log-prior of the user's own can refuse them alone.
    """

    def tested(step_key: PRNGKeyArray, before: MixtureState, after: MixtureState) -> MixtureState:
        position = own_prior.tested(step_key, model, before.position, after.position)
        return after._replace(position=position)

    initial_key, emission_key, order_key, weights_key, endings_key = keys
    moved, left_out = state, tied.parts(model, data)
    if "initial" not in left_out:
        moved, _ = steps.update_initial(initial_key, moved, model, data)
    if "emission" not in left_out:
        moved, _ = steps.update_emission(emission_key, moved, model, data)
    if state_order is not None:
        is_kept = state_order.accepts(order_key, model, state.position, moved.position)
        moved = moved._replace(position=select(is_kept, moved.position, state.position))
    state = tested(order_key, state, moved)
    state = tested(weights_key, state, steps.update_weights(weights_key, state, model, data)[0])
    if "endings" in left_out:
        return state
    return tested(endings_key, state, steps.update_endings(endings_key, state, model, data)[0])


def sweep(
    model: BaseModel,
    latent: LatentFactory | None,
    transition: coefficients.CoefficientKernel,
    num_transition_steps: int,
    label_update: str,
    num_warmup: int,
    rng_key: PRNGKeyArray,
    state: MixtureState,
    data: Data,
    state_order: StateOrder | None = None,
) -> tuple[MixtureState, MixtureInfo]:
    """Make one sweep of the paper's Algorithm 3, which with one cluster is its Algorithm 1.

    With `state_order`, the states keep that numbering.
    """
    initial, moves, emission, weights, paths = jax.random.split(rng_key, 5)
    keys = (
        initial,
        emission,
        jax.random.fold_in(rng_key, 5),
        weights,
        jax.random.fold_in(rng_key, 6),
    )
    data = data.checked_only_if(model.may_underflow)
    state, rate = tied.update(
        jax.random.fold_in(rng_key, 7), state, model, data, num_warmup, state_order
    )
    if "moves" in tied.parts(model, data):
        rate = jnp.full((model.num_clusters, len(model.num_states)), rate)
    else:
        state, rate = steps.update_transition(
            moves, state, model, data, transition, num_transition_steps
        )
    state = update_given_states(keys, state, model, data, state_order)
    state, log_likelihood = steps.update_latent(paths, state, model, data, latent, label_update)
    return state, MixtureInfo(log_likelihood, rate)


def build_kernel(
    model: BaseModel,
    *,
    latent: LatentFactory | None = None,
    transition: coefficients.CoefficientKernel = "random-walk",
    num_transition_steps: int | None = None,
    num_warmup: int = 500,
    label_update: str = "exact",
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> Callable:
    """Return `kernel(rng_key, state, observations)`. The arguments are those of `cj.mixture`."""
    model = with_priors(model, priors, log_prior)
    check_on_a_grid(model, "The Gibbs sweep")
    transition, num_steps = coefficients.resolve(transition, num_transition_steps, num_warmup)
    step = jax.jit(
        functools.partial(sweep, model, latent, transition, num_steps, label_update, num_warmup)
    )

    def kernel(
        rng_key: PRNGKeyArray, state: MixtureState, observations: Observations
    ) -> tuple[MixtureState, MixtureInfo]:
        return step(rng_key, state, prepare(model, observations))

    return kernel


def as_top_level_api(
    model: BaseModel,
    observations: Observations,
    latent: LatentFactory | None = None,
    transition: coefficients.CoefficientKernel = "random-walk",
    *,
    num_transition_steps: int | None = None,
    num_warmup: int = 500,
    label_update: str = "exact",
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> SamplingAlgorithm:
    """The Gibbs sweep. Its position is a `Params`.

    Args:
        model: a `Model` or a `JointModel`.
        observations: integers [N, T, D], −1 for missing.
        latent: a function from a `CoupledHMM` to a latent kernel, such as `cj.particle_gibbs`.
            By default `cj.ffbs` for up to 256 joint states and `cj.iffbs` beyond. The sweep is
            exact whenever the kernel is.
        transition: the kernel of the β step. "random-walk" is the paper's `cj.adaptive_metropolis`
            and "hmc" follows gradients, which mixes far better when a process has many coefficients.
            Or pass any function from a log-density to a blackjax algorithm; it gets the vector of
            free coefficients of one cluster and process.
        num_transition_steps: its steps in each sweep; by default 5 for "random-walk", else 1.
        num_warmup: for how many sweeps a named β kernel tunes itself. Discard those.
        label_update: "exact", or "heuristic" for the paper's update with `cj.iffbs`.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names.
        labels: integers [N], each individual's known cluster or −1.
        priors: a `Priors` in place of the model's. Its numbers may be traced.
        log_prior: a function from the parameters to a number, which is added to the log-prior.
            Each step then ends with a Metropolis test, for which `transition` must be reversible.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> sweep = cj.mixture(model, observations)
        >>> state, info = sweep.step(key, sweep.init(params))
        >>> state.position.weights.shape, state.labels.shape, state.states.shape
        ((2,), (20,), (20, 4, 1))
    """
    model = with_priors(model, priors, log_prior)
    check_on_a_grid(model, "The Gibbs sweep")
    data = with_suitable_priors(model, prepare(model, observations, covariates, labels))
    kernel = build_kernel(
        model,
        latent=latent,
        transition=transition,
        num_transition_steps=num_transition_steps,
        num_warmup=num_warmup,
        label_update=label_update,
    )
    # This refuses a wrong kernel before the first sweep.
    sampler_of(model, data, latent, label_update)
    return bind(
        lambda params, data, key: init(params, model, data, key, transition=transition),
        kernel,
        data,
    )
