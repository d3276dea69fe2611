"""NUTS on the parameters alone, with states and labels summed out exactly.

A Gibbs sweep moves the parameters only as far as the current states allow. Summing the states out
removes that drag, at the price of a forward pass over the joint state for every gradient. The
kernel tunes its step size and a dense mass matrix for `num_warmup` steps and then freezes.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc import hmc, nuts
from jax import Array, lax

from chmm_jax.errors import check_count
from chmm_jax.kernels import tuning as warmup
from chmm_jax.latent import devices, joint
from chmm_jax.latent import numerics as nx
from chmm_jax.model import collapsed, space
from chmm_jax.model.data import prepare
from chmm_jax.model.structure import BaseModel

_FAR = 1000.0
"""A log-density this far from its offset gets a new one."""


class CollapsedNUTSState(NamedTuple):
    """`position` is the parameters at `coordinates` [d]; to move it yourself, call `init` again.

    For a large data set, `logdensity` and the energy are counted from `offset`, which follows the
    chain until it has settled. Otherwise that is None.
    """

    position: Any
    coordinates: Array
    logdensity: Array
    logdensity_grad: Array
    tuning: warmup.Tuning
    offset: Array | None = None


class CollapsedNUTSInfo(NamedTuple):
    """The statistics of one trajectory, as blackjax names them."""

    acceptance_rate: Array
    is_divergent: Array
    num_integration_steps: Array
    energy: Array


def _groups(model: BaseModel, observations: Any) -> tuple[collapsed.Group, ...]:
    if isinstance(observations, tuple) and isinstance(observations[0], collapsed.Group):
        return observations
    data = prepare(model, observations)
    joint.check_joint_size(model.num_states, "nuts")
    space.check_free(model)
    return collapsed.merge(model, data)


def _plain(model: BaseModel, groups: tuple[collapsed.Group, ...], coordinates: Array) -> Array:
    params, log_prior = space.constrain(model, coordinates)
    return log_prior + collapsed.total_log_likelihood(model, params, groups)


# JAX would narrow the float64 inside if it batched this function, or took it apart.
@jax.custom_batching.sequential_vmap
@jax.jit
def _wide(model: BaseModel, groups: tuple, coordinates: Array, offset: Array) -> Array:
    with jax.enable_x64():
        return (_plain(model, *nx.widened((groups, coordinates))) - offset).astype(jnp.float32)


@jax.jit
def _logdensity(model: BaseModel, groups: tuple, offset: Any, coordinates: Array) -> Array:
    value = _plain(model, groups, coordinates)
    if not groups[0].is_large or value.dtype != jnp.float32:
        return value if offset is None else value - offset
    # Probabilities that miss a sum of one by a rounding error are used millions of times, which
    # ruins the value. The gradient is far larger than that error, and stays in float32.
    offset = jnp.asarray(0 if offset is None else offset, value.dtype)
    precise = _wide(model, *lax.stop_gradient((groups, coordinates, offset)))
    return _with_gradient_of(value, precise)


@jax.custom_jvp
def _with_gradient_of(rough: Array, precise: Array) -> Array:
    return precise


_with_gradient_of.defjvp(lambda values, slopes: (_with_gradient_of(*values), slopes[0]))


def logdensity(model: BaseModel, observations: Any, offset: Any = None) -> Callable[[Array], Array]:
    """Return the log-posterior of the unconstrained coordinates [d], up to a constant.

    `observations` is [N, T, D], or what `cj.prepare` makes of them and their covariates. A scalar
    `offset` is subtracted before the value is rounded. With hundreds of thousands of observations
    in float32, pass a value of this function near the mode.
    """
    return functools.partial(_logdensity, model, _groups(model, observations), offset)


def constrain(model: BaseModel, coordinates: Array) -> Any:
    """Return the parameters at the unconstrained `coordinates` [d]."""
    return space.constrain(model, coordinates)[0]


unconstrain = space.unconstrain


def _state(
    model: BaseModel, inner: hmc.HMCState, tuning: warmup.Tuning, offset: Array | None
) -> CollapsedNUTSState:
    if offset is not None:
        is_far = jnp.isfinite(inner.logdensity) & (jnp.abs(inner.logdensity) > _FAR)
        moved = jnp.where(is_far, offset + inner.logdensity, offset)
        inner, offset = inner._replace(logdensity=inner.logdensity - (moved - offset)), moved
    return CollapsedNUTSState._make((constrain(model, inner.position), *inner, tuning, offset))


def start(
    model: BaseModel, observations: Any, coordinates: Array, covariance: Array, step_size: float
) -> CollapsedNUTSState:
    """Start at `coordinates`, with `covariance` as the inverse mass matrix."""
    groups = _groups(model, observations)
    offset = logdensity(model, groups)(coordinates) if groups[0].is_large else None
    offset = None if offset is None else jnp.where(jnp.isfinite(offset), offset, 0)
    inner = hmc.init(coordinates, logdensity(model, groups, offset))
    return _state(model, inner, warmup.start(step_size, covariance), offset)


def init(position: Any, model: BaseModel, observations: Any) -> CollapsedNUTSState:
    """Start the chain and its warm-up at the parameters `position`."""
    groups, coordinates = _groups(model, observations), unconstrain(model, position)
    return start(model, groups, coordinates, 0.1 * jnp.eye(len(coordinates)), 0.1)


def build_kernel(
    model: BaseModel,
    *,
    num_warmup: int = 500,
    target_acceptance_rate: float = 0.8,
    max_num_doublings: int = 8,
) -> Callable:
    """Return `kernel(rng_key, state, observations)`."""
    caution = max(space.num_free(model), 10)
    tuner = warmup.Tuner(check_count("num_warmup", num_warmup, 0), target_acceptance_rate, caution)
    max_num_doublings = check_count("max_num_doublings", max_num_doublings)
    trajectory = nuts.build_kernel()

    @jax.jit
    @jax.default_matmul_precision("highest")  # for the products with the mass matrix
    def step(
        rng_key: Array, state: CollapsedNUTSState, groups: tuple[collapsed.Group, ...]
    ) -> tuple[CollapsedNUTSState, CollapsedNUTSInfo]:
        _, *inner, tuning, offset = state
        moved, info = trajectory(
            rng_key,
            hmc.HMCState(*inner),
            logdensity(model, groups, offset),
            tuning.step_size,
            tuning.covariance,
            max_num_doublings,
        )
        tuning = tuner.update(tuning, moved.position, info.acceptance_rate)
        return (
            _state(model, moved, tuning, offset),
            CollapsedNUTSInfo(*(getattr(info, name) for name in CollapsedNUTSInfo._fields)),
        )

    def kernel(rng_key: Array, state: CollapsedNUTSState, observations: Any) -> tuple:
        return step(rng_key, state, _groups(model, observations))

    return kernel


def as_top_level_api(
    model: BaseModel,
    observations: Any,
    *,
    num_warmup: int = 500,
    target_acceptance_rate: float = 0.8,
    max_num_doublings: int = 8,
    covariates: Mapping[str, Any] | None = None,
    labels: Any = None,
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
    """
    groups = devices.resident(_groups(model, prepare(model, observations, covariates, labels)))
    kernel = build_kernel(
        model,
        num_warmup=num_warmup,
        target_acceptance_rate=target_acceptance_rate,
        max_num_doublings=max_num_doublings,
    )

    def init_fn(position: Any, rng_key: Array | None = None) -> CollapsedNUTSState:
        return init(position, model, groups)

    def step_fn(rng_key: Array, state: CollapsedNUTSState) -> tuple:
        return kernel(rng_key, state, groups)

    return SamplingAlgorithm(init_fn, step_fn)
