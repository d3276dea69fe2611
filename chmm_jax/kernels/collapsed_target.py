"""The posterior of the parameters alone, in unconstrained coordinates, for samplers that follow gradients."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from chmm_jax.kernels.binding import with_priors, with_suitable_priors
from chmm_jax.kernels.hamiltonian import Point, Target
from chmm_jax.latent import joint
from chmm_jax.likelihood import collapsed
from chmm_jax.likelihood.layout import Approximation, Layout, lay_out
from chmm_jax.model import space
from chmm_jax.model.data import Data
from chmm_jax.model.own_prior import LogPrior
from chmm_jax.model.params import AnyParams
from chmm_jax.model.priors import Priors
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import precision
from chmm_jax.panel.inputs import Covariates, Labels, Observations
from chmm_jax.panel.preparing import prepare

LARGEST_DENSE_METRIC = 600
"""With more free parameters than this, a dense mass matrix costs too much to learn."""

_MOST_DENSE_RANDOM_EFFECTS = 150

_FAR = 1000.0
"""A log-density this far from its offset gets a new one."""


def num_dense(model: BaseModel) -> int:
    """Count the first coordinates, which share a dense mass matrix. Many random effects stay out of it."""
    size, random = (
        space.num_free(model),
        model.blocks["random_effect"].size if model.random_effects else 0,
    )
    return (
        size - random
        if random > _MOST_DENSE_RANDOM_EFFECTS or size > LARGEST_DENSE_METRIC
        else size
    )


def laid_out(
    model: BaseModel,
    observations: Observations | Layout,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    approximation: Approximation = None,
) -> Layout:
    """Check the observations and lay them out, unless that has been done."""
    if isinstance(observations, Layout):
        return observations
    data = with_suitable_priors(model, prepare(model, observations, covariates, labels))
    joint.check_joint_size(model.num_states, "nuts or hmc")
    space.check_free(model)
    return lay_out(model, data, approximation=approximation)


def for_chains(model: BaseModel, data: Data, surrogate: bool = False) -> Layout:
    """Lay the data out for draws near the posterior, where only some models can underflow."""
    checked = data.checked_only_if(model.may_underflow or data.log_evidence is not None)
    return laid_out(model, checked, approximation="surrogate" if surrogate else None)


def acceptance_rate_for(model: BaseModel, rate: float) -> float:
    """Return the rate to tune for, which is far higher than the one asked for under a sparse prior.

    There a probability can grow from nothing to a size that the data reject within one step. A step
    size that suits the rest of the posterior would diverge at that point.
    """
    return 1 - (1 - rate) / 5 if model.is_sparse else rate


@jax.jit(static_argnames="with_prior")
def _rounded(
    model: BaseModel,
    layout: Layout,
    offset: float | Array | None,
    coordinates: Float[Array, " d"],
    with_prior: bool,
) -> tuple[Float[Array, ""], AnyParams]:
    params, log_prior = space.constrain(model, coordinates)
    value = collapsed.total(model, params, layout) + (log_prior if with_prior else 0)
    return value if offset is None else value - offset, params


@jax.jit(static_argnames="with_prior")
def _precise(
    model: BaseModel,
    layout: Layout,
    offset: float | Array | None,
    coordinates: Float[Array, " d"],
    with_prior: bool,
) -> Float[Array, ""]:
    """Probabilities that miss a sum of one by a rounding error are used millions of times.

    That ruins the value. The gradient is far larger than the error, and stays in float32.
    """
    arguments = model, layout, jnp.asarray(0 if offset is None else offset, float), coordinates
    return precision.in_float64(lambda *wide: _rounded(*wide, with_prior)[0], *arguments)


def _needs_float64(layout: Layout) -> bool:
    return layout.is_large and jnp.result_type(float) == jnp.float32


def evaluate(
    model: BaseModel,
    layout: Layout,
    offset: float | Array | None,
    coordinates: Float[Array, " d"],
    with_prior: bool = True,
) -> tuple[Float[Array, ""], AnyParams]:
    """Return the log-posterior less `offset`, and the parameters."""
    arguments = model, layout, offset, coordinates
    value, params = _rounded(*arguments, with_prior=with_prior)
    if not _needs_float64(layout):
        return value, params
    return _with_gradient_of(value, _precise(*arguments, with_prior=with_prior)), params


def for_trajectories(model: BaseModel, layout: Layout, offset: Array | None) -> Target:
    """Return the same as a `Target`, which needs float64 only where a trajectory ends."""
    rounded = functools.partial(_rounded, model, layout, offset, with_prior=True)
    precise = functools.partial(_precise, model, layout, offset, with_prior=True)
    return Target(rounded, precise_fn=precise if _needs_float64(layout) else None)


def correction(model: BaseModel, layout: Layout, offset: Array | None, point: Point) -> Array:
    """Return what a Metropolis test must add to the log-density of a point under a surrogate."""
    if layout.exact:
        return evaluate(model, layout.exact, offset, point.position)[0] - point.logdensity
    if _needs_float64(layout):
        return precision.in_float64(collapsed.lost_to_underflow, model, point.params, layout)
    return collapsed.lost_to_underflow(model, point.params, layout)


@jax.custom_jvp
def _with_gradient_of(rounded: Array, precise: Array) -> Array:
    return precise


_with_gradient_of.defjvp(lambda values, slopes: (_with_gradient_of(*values), slopes[0]))


def logdensity(
    model: BaseModel,
    observations: Observations | Layout,
    offset: float | Array | None = None,
    *,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> Callable[[Float[Array, " d"]], Float[Array, ""]]:
    """Return the log-posterior of the unconstrained coordinates [d], up to a constant.

    `observations`, `covariates` and `labels` are as in `cj.prepare`, whose result will do too. A scalar
    `offset` is subtracted before the value is rounded. With hundreds of thousands of observations
    in float32, pass a value of this function near the mode. It has derivatives in forward and reverse mode.

    `priors` replaces the model's, and `log_prior` adds a function of the parameters. The coordinates depend
    on `priors`, so give the same to `constrain` and `unconstrain`. The constant may depend on it too.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> target = cj.collapsed_nuts.logdensity(model, observations)
        >>> target(cj.collapsed_nuts.unconstrain(model, params)).shape
        ()
    """
    model = with_priors(model, priors, log_prior)
    layout = laid_out(model, observations, covariates, labels)
    return lambda coordinates: evaluate(model, layout, offset, coordinates)[0]


def logprior(
    model: BaseModel, *, priors: Priors | None = None, log_prior: LogPrior | None = None
) -> Callable[[Float[Array, " d"]], Float[Array, ""]]:
    """Return the prior log-density of the unconstrained coordinates [d], up to a constant.

    It includes the Jacobian of `constrain`. With `loglikelihood` it adds up to `logdensity`, as
    tempering and sequential Monte Carlo need.
    """
    model = with_priors(model, priors, log_prior)
    return lambda coordinates: space.constrain(model, coordinates)[1]


def loglikelihood(
    model: BaseModel,
    observations: Observations | Layout,
    offset: float | Array | None = None,
    *,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    priors: Priors | None = None,
) -> Callable[[Float[Array, " d"]], Float[Array, ""]]:
    """Return the log-likelihood of all the data, as a function of the unconstrained coordinates [d].

    The arguments are those of `logdensity`. Here and there, a measured channel counts in units of its own
    spread, so this differs by a constant from the sum of `cj.log_likelihood`.
    """
    model = with_priors(model, priors, None)
    layout = laid_out(model, observations, covariates, labels)
    return lambda coordinates: evaluate(model, layout, offset, coordinates, with_prior=False)[0]


def constrain(
    model: BaseModel, coordinates: Float[Array, "*draws d"], *, priors: Priors | None = None
) -> AnyParams:
    """Return the parameters at the unconstrained `coordinates` [d]. Draws keep their leading axes."""
    model = with_priors(model, priors, None)
    if jnp.ndim(coordinates := jnp.asarray(coordinates)) > 1:
        return jax.vmap(functools.partial(constrain, model))(coordinates)
    return space.constrain(model, coordinates)[0]


def unconstrain(
    model: BaseModel, params: AnyParams, *, priors: Priors | None = None
) -> Float[Array, "*draws d"]:
    """Return the unconstrained coordinates [d] of `params`, one for each free parameter.

    A probability of zero counts as the smallest float. Draws keep their leading axes.
    """
    return space.unconstrain(with_priors(model, priors, None), params)


def first_offset(model: BaseModel, layout: Layout, coordinates: Float[Array, " d"]) -> Array | None:
    """Return the offset for a chain that starts at `coordinates`, or None if the data need none."""
    if not layout.is_large:
        return None
    value = evaluate(model, layout, None, coordinates)[0]
    return jnp.where(jnp.isfinite(value), value, 0)


def followed(value: Array, offset: Array | None) -> tuple[Array, Array | None]:
    """Move `offset` to a log-density that has left it far behind, and return both."""
    if offset is None:
        return value, None
    moved = jnp.where(jnp.isfinite(value) & (jnp.abs(value) > _FAR), offset + value, offset)
    return value - (moved - offset), moved
