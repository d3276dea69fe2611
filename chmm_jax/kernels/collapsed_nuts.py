"""NUTS on the parameters alone, with states and labels summed out exactly.

A Gibbs sweep moves the parameters only as far as the current states allow. Summing the states out
removes that drag, at the price of a forward pass over the joint state for every gradient. The
kernel tunes its step size and a dense mass matrix for `num_warmup` steps and then freezes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc import hmc, nuts
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.errors import check_count
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.kernels import tuning as warmup
from chmm_jax.kernels.binding import bind, with_priors
from chmm_jax.kernels.hamiltonian import TrajectoryInfo
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model import space
from chmm_jax.model.own_prior import LogPrior
from chmm_jax.model.params import AnyParams
from chmm_jax.model.priors import Priors
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.inputs import Covariates, Labels, Observations
from chmm_jax.panel.preparing import prepare


class CollapsedNUTSState(NamedTuple):
    """`position` is the parameters at `coordinates` [d]; to move it yourself, call `init` again.

    For a large data set, `logdensity` and the energy are counted from `offset`, which follows the
    chain until it has settled. Otherwise that is None.
    """

    position: AnyParams
    coordinates: Float[Array, " d"]
    logdensity: Float[Array, ""]
    logdensity_grad: Float[Array, " d"]
    tuning: warmup.Tuning
    offset: Array | None = None


class CollapsedNUTSInfo(TrajectoryInfo):
    """The statistics of one trajectory, as blackjax names them."""


def _state(
    model: BaseModel, inner: hmc.HMCState, tuning: warmup.Tuning, offset: Array | None
) -> CollapsedNUTSState:
    value, offset = target.followed(inner.logdensity, offset)
    inner = inner._replace(logdensity=value)
    return CollapsedNUTSState._make(
        (target.constrain(model, inner.position), *inner, tuning, offset)
    )


def start(
    model: BaseModel,
    observations: Observations | Layout,
    coordinates: Float[Array, " d"],
    covariance: Array,
    step_size: float,
) -> CollapsedNUTSState:
    """Start at `coordinates`, with `covariance` as the inverse mass matrix."""
    layout = target.laid_out(model, observations)
    offset = target.first_offset(model, layout, coordinates)
    inner = hmc.init(coordinates, target.logdensity(model, layout, offset))
    return _state(model, inner, warmup.start(step_size, covariance), offset)


def init(
    position: AnyParams,
    model: BaseModel,
    observations: Observations,
    *,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> CollapsedNUTSState:
    """Start the chain and its warm-up at the parameters `position`."""
    model = with_priors(model, priors, log_prior)
    layout, coordinates = target.laid_out(model, observations), target.unconstrain(model, position)
    return start(model, layout, coordinates, 0.1 * jnp.eye(len(coordinates)), 0.1)


def build_kernel(
    model: BaseModel,
    *,
    num_warmup: int = 500,
    target_acceptance_rate: float = 0.8,
    max_num_doublings: int = 8,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> Callable:
    """Return `kernel(rng_key, state, observations)`. Give `init` the same `priors` and `log_prior`."""
    model = with_priors(model, priors, log_prior)
    prior_draws = max(space.num_free(model), 10)
    tuner = warmup.Tuner(
        check_count("num_warmup", num_warmup, 0), target_acceptance_rate, prior_draws
    )
    max_num_doublings = check_count("max_num_doublings", max_num_doublings)
    trajectory = nuts.build_kernel()

    @jax.jit
    @jax.default_matmul_precision("highest")  # for the products with the mass matrix
    def step(
        rng_key: PRNGKeyArray, state: CollapsedNUTSState, layout: Layout
    ) -> tuple[CollapsedNUTSState, CollapsedNUTSInfo]:
        _, *inner, tuning, offset = state
        moved, info = trajectory(
            rng_key,
            hmc.HMCState(*inner),
            target.logdensity(model, layout, offset),
            tuning.step_size,
            tuning.covariance,
            max_num_doublings,
        )
        tuning = tuner.update(tuning, moved.position, info.acceptance_rate)
        return (
            _state(model, moved, tuning, offset),
            CollapsedNUTSInfo(*(getattr(info, name) for name in CollapsedNUTSInfo._fields)),
        )

    def kernel(
        rng_key: PRNGKeyArray, state: CollapsedNUTSState, observations: Observations
    ) -> tuple:
        return step(rng_key, state, target.laid_out(model, observations))

    return kernel


def as_top_level_api(
    model: BaseModel,
    observations: Observations,
    *,
    num_warmup: int = 500,
    target_acceptance_rate: float = 0.8,
    max_num_doublings: int = 8,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> SamplingAlgorithm:
    """NUTS with states and labels summed out. Its position is a `Params`.

    Discard the first `num_warmup` draws. `cj.sample_latent` draws labels and states afterwards.
    `logdensity`, `constrain` and `unconstrain` give the target to any other sampler.

    Args:
        model: a `Model` or a `JointModel`, with at most 4,096 joint states.
        observations: integers [N, T, D], −1 for missing.
        num_warmup: for how many steps the kernel tunes itself.
        target_acceptance_rate: what the step size is tuned for. Raise it against divergences.
        max_num_doublings: a trajectory has at most 2 to this power steps.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names.
        labels: integers [N], each individual's known cluster or −1.
        priors: a `Priors` in place of the model's. Its numbers may be traced.
        log_prior: a function from the parameters to a number, which is added to the log-prior.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> sampler = cj.collapsed_nuts(model, observations)
        >>> state, info = sampler.step(key, sampler.init(params))
        >>> state.position.emission.shape, state.coordinates.shape
        ((2, 1, 2, 2), (11,))
    """
    model = with_priors(model, priors, log_prior)
    data = prepare(model, observations, covariates, labels)
    kernel = build_kernel(
        model,
        num_warmup=num_warmup,
        target_acceptance_rate=target_acceptance_rate,
        max_num_doublings=max_num_doublings,
    )
    return bind(
        lambda params, data, _: init(params, model, data), kernel, target.laid_out(model, data)
    )
