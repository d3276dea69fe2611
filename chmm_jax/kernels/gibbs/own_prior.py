"""The Metropolis tests that keep a Gibbs sweep exact under a log-prior of the user's own.

Each step is reversible for the posterior without that term. Its result is then a proposal, which is
accepted by the change in the term alone. The tests draw from their step's key, in a stream of their own.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from chmm_jax.kernels.tuning import select
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel

_STREAM = 2**31 - 1


def _accepted_in_turn(
    step_key: PRNGKeyArray, model: BaseModel, params_with: Callable[[Array], AnyParams], count: int
) -> Bool[Array, " count"]:
    """Test `count` independent proposals one after another, since the term need not split among them.

    `params_with` gives the parameters if the proposals that a mask [count] marks are accepted. A chain
    that starts where the term is −inf moves freely until it leaves that region.
    """

    def test(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, None]:
        accepted, before = carry
        index, tolerance = row
        tried = accepted.at[index].set(True)
        after = model.own_log_prior(params_with(tried))
        return select(after >= before - tolerance, (tried, after), carry), None

    nothing = jnp.zeros(count, bool)
    first = model.own_log_prior(params_with(nothing))
    tolerances = jax.random.exponential(jax.random.fold_in(step_key, _STREAM), (count,))
    return lax.scan(test, (nothing, first), (jnp.arange(count), tolerances))[0][0]


def tested(
    step_key: PRNGKeyArray, model: BaseModel, before: AnyParams, after: AnyParams
) -> AnyParams:
    """Return `after` if it is accepted as a whole, and else `before`."""
    if not model.has_own_log_prior:
        return after

    def params_with(accepted: Array) -> AnyParams:
        return select(accepted[0], after, before)

    return params_with(_accepted_in_turn(step_key, model, params_with, 1))


def tested_by_row(
    step_key: PRNGKeyArray,
    model: BaseModel,
    params_at: Callable[[Array], AnyParams],
    before: Float[Array, "*rows d"],
    after: Float[Array, "*rows d"],
    are_tied: bool = False,
) -> Float[Array, "*rows d"]:
    """Return the rows of `after` that are accepted, and those of `before` for the rest.

    The rows were proposed independently, or else `are_tied` and pass or fail together.
    """
    if not model.has_own_log_prior:
        return after
    shape = (1,) * before.ndim if are_tied else (*before.shape[:-1], 1)

    def vectors_with(accepted: Array) -> Array:
        return jnp.where(accepted.reshape(shape), after, before)

    count = math.prod(shape)
    return vectors_with(
        _accepted_in_turn(step_key, model, lambda mask: params_at(vectors_with(mask)), count)
    )
