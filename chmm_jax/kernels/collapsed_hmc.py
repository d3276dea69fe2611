"""HMC on the parameters alone, with states and labels summed out exactly.

It has the target of `collapsed_nuts`. Its trajectories have a random length that does not depend on
where they go, so no gradient is spent on finding a U-turn and the last point is the one proposed.
The kernel tunes its step size and a dense mass matrix for `num_warmup` steps and then freezes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.errors import check_count, check_positive
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.kernels import hamiltonian
from chmm_jax.kernels import tuning as warmup
from chmm_jax.kernels.binding import bind, with_priors
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model import space
from chmm_jax.model.own_prior import LogPrior
from chmm_jax.model.params import AnyParams
from chmm_jax.model.priors import Priors
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import linalg
from chmm_jax.panel.inputs import Covariates, Labels, Observations
from chmm_jax.panel.preparing import prepare


class CollapsedHMCState(NamedTuple):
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


class CollapsedHMCInfo(hamiltonian.TrajectoryInfo):
    """The statistics of one trajectory, as blackjax names them."""


def _state(
    point: hamiltonian.Point, tuning: warmup.Tuning, offset: Array | None
) -> CollapsedHMCState:
    value, offset = target.followed(point.logdensity, offset)
    return CollapsedHMCState(point.params, point.position, value, point.gradient, tuning, offset)


def init(
    position: AnyParams,
    model: BaseModel,
    observations: Observations,
    *,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> CollapsedHMCState:
    """Start the chain and its warm-up at the parameters `position`."""
    model = with_priors(model, priors, log_prior)
    data, coordinates = target.laid_out(model, observations), target.unconstrain(model, position)
    offset = target.first_offset(model, data, coordinates)
    point = hamiltonian.Target(functools.partial(target.evaluate, model, data, offset)).at(
        coordinates, jnp.zeros(())
    )
    return _state(point, warmup.start(0.1, 0.1 * jnp.eye(len(coordinates))), offset)


def build_kernel(
    model: BaseModel,
    *,
    num_warmup: int = 500,
    target_acceptance_rate: float = 0.8,
    trajectory_length: float = hamiltonian.LENGTH,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> Callable:
    """Return `kernel(rng_key, state, observations)`. Give `init` the same `priors` and `log_prior`."""
    model = with_priors(model, priors, log_prior)
    prior_draws = max(space.num_free(model), 10)
    tuner = warmup.Tuner(
        check_count("num_warmup", num_warmup, 0),
        hamiltonian.mean_acceptance(target_acceptance_rate),
        prior_draws,
    )
    check_positive("trajectory_length", trajectory_length)

    @jax.jit
    @jax.default_matmul_precision("highest")  # for the products with the mass matrix
    def step(
        rng_key: PRNGKeyArray, state: CollapsedHMCState, data: Layout
    ) -> tuple[CollapsedHMCState, CollapsedHMCInfo]:
        params, coordinates, value, gradient, tuning, offset = state
        # Only a jump to another mode reads the inverse of the root, and its determinant.
        root = linalg.cholesky(tuning.covariance)
        normal = hamiltonian.NormalApproximation(
            coordinates, root, jnp.zeros_like(root), jnp.zeros_like(value), tuning.step_size
        )
        length_key, rng_key = jax.random.split(rng_key)
        point, info, _ = hamiltonian.trajectory(
            rng_key,
            hamiltonian.Point(coordinates, value, gradient, params, jnp.zeros_like(value)),
            target.for_trajectories(model, data, offset),
            jax.tree.map(lambda leaf: leaf[None, None], normal),
            1,
            hamiltonian.jittered(trajectory_length, jax.random.uniform(length_key)),
        )
        tuning = tuner.update(tuning, point.position, info.acceptance_rate)
        return _state(point, tuning, offset), CollapsedHMCInfo(*info)

    def kernel(
        rng_key: PRNGKeyArray, state: CollapsedHMCState, observations: Observations
    ) -> tuple:
        return step(rng_key, state, target.laid_out(model, observations))

    return kernel


def as_top_level_api(
    model: BaseModel,
    observations: Observations,
    *,
    num_warmup: int = 500,
    target_acceptance_rate: float = 0.8,
    trajectory_length: float = hamiltonian.LENGTH,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> SamplingAlgorithm:
    """HMC of random length, with states and labels summed out. Its position is a `Params`.

    Discard the first `num_warmup` draws. One chain stays in the mode where it starts, so start it
    at one that `cj.find_modes` has found. `cj.ensemble_hmc` makes the same trajectories; it also tunes
    several chains together, and lets them jump between modes.

    Args:
        model: a `Model` or a `JointModel`, with at most 4,096 joint states.
        observations: integers [N, T, D], −1 for missing.
        num_warmup: for how many steps the kernel tunes itself.
        target_acceptance_rate: what the step size is tuned for. Raise it against divergences.
        trajectory_length: the mean length, in posterior standard deviations.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names.
        labels: integers [N], each individual's known cluster or −1.
        priors: a `Priors` in place of the model's. Its numbers may be traced.
        log_prior: a function from the parameters to a number, which is added to the log-prior.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> sampler = cj.collapsed_hmc(model, observations)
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
        trajectory_length=trajectory_length,
    )
    return bind(
        lambda params, data, _: init(params, model, data), kernel, target.laid_out(model, data)
    )
