"""The matrices of the joint state for a few sets of covariates, and their powers."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from chmm_jax.latent import flow, hazards, rates
from chmm_jax.likelihood.rounding import Ladder
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, loops, precision
from chmm_jax.numerics.arithmetic import SCALED

_JUMPS_IN_A_SHORT_TIME = 0.25


class Arms(NamedTuple):
    """All that the moves of each arm depend on."""

    transition_covariates: Float[Any, "Q arm"] | None = None
    ending_covariates: Float[Any, "Q arm"] | None = None

    @property
    def size(self) -> int:
        return max((x.shape[-1] for x in self if x is not None), default=1)


def log_hazards(model: BaseModel, params: Any, arms: Arms) -> Float[Array, "J S M #arm"]:
    """Return the log-hazards in every joint state. Without causes the first axis is empty."""
    if model.endings is None:
        return jnp.zeros((0, model.num_joint_states, model.num_clusters, 1), params.weights.dtype)
    return model.endings.hazards(params).on_joint_states(model.num_states, arms.ending_covariates)


def generators(model: BaseModel, params: Any, arms: Arms) -> Float[Array, "arm M S+J S+J"]:
    """Return Q [from, to] of a model in continuous time, with an absorbing state for each cause."""
    size, causes = model.num_joint_states, len(model.causes)
    logs = rates.log_rates(
        model.dynamics.transition(params), model.num_states, arms.transition_covariates
    )
    leads_to = (
        rates.shifts_of(model.num_states).leads_to[..., None]
        == np.arange(size + causes)[None, None]
    )
    moving = jnp.einsum(
        "esma,est->amst", jnp.exp(logs), leads_to.astype(logs.dtype), precision="highest"
    )
    ending = jnp.pad(
        jnp.exp(log_hazards(model, params, arms)).T, ((0, 0), (0, 0), (0, 0), (size, 0))
    )
    away = jnp.pad(moving + ending, ((0, 0), (0, 0), (0, causes), (0, 0)))
    return away - np.eye(size + causes, dtype=away.dtype)[None, None] * away.sum(3, keepdims=True)


def _roughly_exp(generators: flow.Matrices, least_jumps: float) -> flow.Matrices:
    """Return exp(Q) to about one part in 10⁴, from three terms of the series of `uniformisation`.

    Every path of up to `least_jumps` jumps gets a chance above zero.
    """
    identity = np.eye(generators.shape[1], dtype=generators.dtype)[None]
    speed = -lax.stop_gradient(generators).min()
    pieces = jnp.maximum(jnp.floor(speed / _JUMPS_IN_A_SHORT_TIME), np.ceil(least_jumps / 3) - 1)
    halvings = flow.num_digits(pieces)
    parts = jnp.maximum(2 * precision.power_of_two(pieces)[0], 1)
    jumps = (generators + speed * identity) / parts
    short = identity + jumps + nx.matmul(nx.matmul(jumps, jumps), identity / 2 + jumps / 6)
    square = functools.partial(flow.squared, SCALED)
    return loops.repeat(lambda _, x, __: square(x), 4, halvings, nx.normalise(short, 1)[0], None)


def _powers(matrices: Array, exponents: tuple[int, ...]) -> Array:
    """Return each of a few small powers of the matrices, on a new first axis."""
    known = {1: matrices}

    def power(exponent: int) -> Array:
        if exponent not in known:
            known[exponent] = nx.matmul(power(exponent // 2), power(exponent - exponent // 2))
        return known[exponent]

    return jnp.stack([power(exponent) for exponent in exponents])


def matrices(
    model: BaseModel, params: Any, arms: Arms, gaps: tuple[int, ...]
) -> Float[Array, "gap*arm M S S"]:
    """Return the chance [from, to] of each move over each number of steps, with no ending on the way."""
    one = model.dynamics.joint_matrices(params, arms.transition_covariates)
    if model.endings:
        one *= jnp.exp(hazards.log_chances(log_hazards(model, params, arms))[0]).T[..., None]
    return _powers(one, gaps).reshape(-1, *one.shape[-3:])


def rough_matrices(
    model: BaseModel, params: Any, arms: Arms, ladder: Ladder
) -> Float[Array, "length*arm M S S"]:
    """Return about the `matrices` of a ladder's lengths, in continuous time."""
    size, (num_factors, _, num_rungs) = model.num_joint_states, ladder.weights.shape
    each = ladder.unit * generators(model, params, arms)
    most_jumps = sum(model.num_states) - len(model.num_states)
    one = _roughly_exp(each.reshape(-1, *each.shape[2:]).mT, most_jumps / 2**num_factors)
    _, rungs = lax.scan(lambda x, _: (flow.squared(SCALED, x), x), one, length=num_rungs - 1)
    rungs = fences.materialise(rungs[:, :, :size, :size].mT).reshape(num_rungs - 1, -1)
    identity = np.tile(np.eye(size, dtype=one.dtype).ravel(), len(one))[None]
    factors = (
        (own[:, :1] * identity + nx.matmul(own[:, 1:], rungs)).reshape(-1, size, size)
        for own in ladder.weights
    )
    return functools.reduce(nx.matmul, factors).reshape(-1, model.num_clusters, size, size)
