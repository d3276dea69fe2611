"""The exact likelihood, with states and labels summed out, and exact draws of those."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.errors import InputError, concrete
from chmm_jax.latent import ending_process, ffbs, joint
from chmm_jax.latent.hmm import CoupledHMM
from chmm_jax.likelihood import collapsed
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.space import checked_params
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import exact_tile_size
from chmm_jax.numerics import devices, tiles
from chmm_jax.panel.inputs import Covariates, Ends, Labels, Observations, Times
from chmm_jax.panel.preparing import prepare


def log_likelihood(
    model: BaseModel,
    params: AnyParams,
    observations: Observations,
    *,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    times: Times | None = None,
    end_time: Ends | None = None,
    end_cause: Ends | None = None,
) -> Float[Array, " N"]:
    """Return each individual's exact log-likelihood [N]; −inf for data of probability zero.

    It is differentiable in forward and reverse mode, and costs the square of the number of joint states.
    It is multiplied by any case weights, and is conditional on the random effects in `params`.

    Args:
        model: a `Model` or a `JointModel`.
        params: its parameters.
        observations: integers [individual, step, channel], −1 for missing.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names.
        labels: integers [N], each individual's known cluster or −1.
        times, end_time, end_cause: for continuous time and for a model with causes; see `cj.prepare`.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> cj.log_likelihood(model, params, observations).shape
        (20,)
    """
    params = checked_params(model, params)
    data = prepare(
        model, observations, covariates, labels, times=times, end_time=end_time, end_cause=end_cause
    )
    joint.check_joint_size(model.num_states, "the exact likelihood")
    logs = _log_likelihood(model, params, data)
    if data.case_weights is None:
        return logs
    return jnp.where(data.case_weights == 0, 0, logs) * data.case_weights


_log_likelihood = jax.jit(collapsed.of_series)


def sample_latent(
    rng_key: PRNGKeyArray,
    model: BaseModel,
    params: AnyParams,
    observations: Observations,
    *,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    times: Times | None = None,
    end_time: Ends | None = None,
    end_cause: Ends | None = None,
) -> tuple[Int[Array, " N"], Int[Array, "N T C"]]:
    """Draw labels [N] and states [N, T, C] exactly, given `params` and observations [N, T, D].

    With each draw of `collapsed_nuts` this gives a draw from the joint posterior. States are drawn
    at all T steps, also after an individual's last observation. With causes they are −1 once
    follow-up has ended, as they are before entry. `cj.prepare` describes the other arguments.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> labels, states = cj.sample_latent(key, model, params, observations)
        >>> labels.shape, states.shape
        ((20,), (20, 4, 1))
    """
    params = checked_params(model, params)
    data = prepare(
        model, observations, covariates, labels, times=times, end_time=end_time, end_cause=end_cause
    )
    joint.check_joint_size(model.num_states, "sample_latent")
    drawn, states = _sample_latent(rng_key, model, params, data)
    states = data.at_given_steps(states, -1)
    shape: Any = getattr(observations, "shape", ())
    steps = shape[1] if len(shape) == 3 else None  # The ends may have added some.
    return drawn, states[:, :steps]


@jax.jit
def _sample_latent(
    rng_key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data
) -> tuple[Array, Array]:
    def draw(key: PRNGKeyArray, data: Data) -> tuple[Array, Array]:
        stack = clusters.stack_of_clusters(model, params, data).whole_grid()
        choice, paths, *_ = ffbs.sample(key, stack, clusters.log_weights(params, data))
        return choice, data.while_followed(model.dynamics.process_paths(paths))

    labels, paths = tiles.map_over(
        draw, devices.own_key(rng_key, data.axis_name), data, exact_tile_size(model, data)
    )
    return labels, jnp.moveaxis(paths, -1, 0)


def cluster_hmm(
    model: BaseModel, params: AnyParams, observations: Observations, cluster: int = 0
) -> CoupledHMM:
    """Return one cluster of a model as a `CoupledHMM`, for the latent kernels.

    `observations` is [N, T, D], or what `cj.prepare` makes of them and their covariates. All T
    steps are kept, also those after the last observation. If the model has causes, a last process stands
    for the end of follow-up: its states are "followed", and then each cause.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> cj.cluster_hmm(model, params, observations, cluster=1).log_evidence.shape
        (20, 4, 1, 2)
    """
    params = checked_params(model, params)
    clusters.check_on_a_grid(model, "A CoupledHMM")
    data = prepare(model, observations)
    if np.ndim(cluster):
        raise InputError(
            f"cluster has shape {np.shape(cluster)}, but a CoupledHMM has one transition for everyone. "
            "Pass one cluster, and jax.vmap over the clusters for more."
        )
    if (known := concrete(cluster)) is not None and known not in np.arange(model.num_clusters):
        raise InputError(f"cluster is {cluster}. Pass a number from 0 to {model.num_clusters - 1}.")
    hmm = ending_process.as_hmm(clusters.stack_of_clusters(model, params, data).candidate(cluster))
    if data.is_invalid is not None:
        is_invalid = data.is_invalid[:, None, None, None]
        hmm = hmm._replace(log_evidence=jnp.where(is_invalid, jnp.nan, hmm.log_evidence))
    return hmm._replace(lengths=None)
