"""The exact likelihood, with states and labels summed out."""

from typing import Any

import jax
from jaxtyping import Array, Float

from chmm_jax.latent import ffbs, joint
from chmm_jax.latent import numerics as nx
from chmm_jax.model import clusters
from chmm_jax.model.checks import checked_params
from chmm_jax.model.data import Data, prepare
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel


def log_likelihood(model: BaseModel, params: AnyParams, observations: Any) -> Float[Array, " N"]:
    """Return each individual's exact log-likelihood; −inf for data of probability zero.

    It is differentiable in `params`, and costs the square of the number of joint states.

    Args:
        model: a `Model` or a `JointModel`.
        params: its parameters.
        observations: integers [individual, step, channel], −1 for missing.
    """
    params, data = checked_params(model, params), prepare(model, observations)
    joint.check_joint_size(model.num_states, "the exact likelihood")
    return _log_likelihood(model, params, data)


@jax.jit
def _log_likelihood(model: BaseModel, params: AnyParams, data: Data) -> Array:
    return nx.log_total(log_joint_with_cluster(model, params, data))


def log_joint_with_cluster(model: BaseModel, params: AnyParams, data: Data) -> Array:
    """Return [M, N]: log p(cluster, data) of each individual."""
    stack = clusters.stack_of_clusters(model, params, data)
    return clusters.log_weights(params, data) + ffbs.forward(stack, ffbs.JointMoves(stack))[1]
