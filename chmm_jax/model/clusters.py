"""From parameters and data to what the latent kernels take: one candidate HMM for each cluster."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmm_jax.errors import InputError, concrete
from chmm_jax.latent import joint
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.arithmetic import LOGS
from chmm_jax.latent.hmm import AdditiveTransition, CoupledHMM
from chmm_jax.latent.stack import Stack, hmm_of
from chmm_jax.model.checks import checked_params
from chmm_jax.model.data import Data, prepare
from chmm_jax.model.params import AnyParams, JointParams
from chmm_jax.model.structure import BaseModel, JointModel


def log_weights(params: Any, data: Data) -> Array:
    """Return [M, N]: each individual's prior log-probability of each cluster.

    A known label sets the other clusters' to −inf, so the likelihood is that of label and data.
    """
    logs = nx.log(params.weights)[:, None]
    if data.membership is not None:
        logs = nx.log_softmax(logs + nx.matmul(params.membership_effect, data.membership))
    if data.labels is not None:
        known = data.labels[None]
        logs = jnp.where((known < 0) | (known == nx.positions(len(logs), 1)), logs, -jnp.inf)
    if data.is_invalid is not None:
        logs = jnp.where(data.is_invalid[None], jnp.nan, logs)
    return jnp.broadcast_to(logs, (len(logs), len(data.lengths)))


def transition_of(model: BaseModel, params: AnyParams) -> AdditiveTransition:
    """Return the transition of every cluster, with −inf on the moves that the model rules out."""
    if isinstance(params, JointParams):
        return AdditiveTransition(nx.log(params.transition)[:, None], None)
    intercept, coupling = model.blocks["intercept"], model.blocks["coupling"]
    return AdditiveTransition(
        jnp.where(intercept.allowed, params.intercept, -jnp.inf),
        jnp.where(coupling.allowed, params.coupling, 0) if coupling.size else None,
        params.transition_effect,
    )


def mixed(params: Any, data: Data, log_likelihoods: Array) -> Array:
    """Return each individual's log-likelihood [N], from those in each cluster [M, N].

    That of an individual of whom nothing is known is exactly zero, and not a rounding error.
    """
    is_known = data.lengths > 0 if data.labels is None else (data.lengths > 0) | (data.labels >= 0)
    total = nx.log_total(log_weights(params, data) + log_likelihoods)
    return jnp.where(is_known | jnp.isnan(total), total, 0)


def log_initial_of(model: BaseModel, params: Any, data: Data) -> Array:
    """Return the initial log-probabilities [C, K, M, N] of the latent processes; N may be 1."""
    initial = jnp.where(model.blocks["initial"].allowed, params.initial, 0)
    initial = initial.reshape(model.num_clusters, len(model.latent_states), -1)
    logs = nx.log(jnp.moveaxis(initial, 0, -1)[..., None])
    if data.initial is None:
        return logs
    shifts = jnp.einsum("mqck,qn->ckmn", params.initial_effect, data.initial, precision="highest")
    return nx.log_softmax(logs + shifts, axis=1)


def emission_table(model: BaseModel, params: AnyParams) -> tuple[Array, Array]:
    """Return emission probabilities [D, K, M, 1 + L], and the log-factors [D, 1 + L] taken out.

    The first column is for a missing value. Each column is scaled so that its largest entry is
    one, which keeps a product over many channels from underflowing.
    """
    real = np.arange(params.emission.shape[2]) < np.array(model.channel_states)[:, None]
    table = jnp.moveaxis(jnp.where(real[None, :, :, None], params.emission, 0), 0, 2)
    table = jnp.pad(table, ((0, 0), (0, 0), (0, 0), (1, 0)), constant_values=1)
    scale = nx.nonzero(lax.stop_gradient(table).max((1, 2)))
    return table / scale[:, None, None], jnp.log(scale)


def stack_of_clusters(model: BaseModel, params: AnyParams, data: Data) -> Stack:
    """Evaluate the emissions, and return one candidate HMM for each cluster."""
    table, log_scale = emission_table(model, params)
    channels, width, clusters, _ = table.shape
    column, cluster = jnp.asarray(data.symbols, jnp.int32) + 1, nx.positions(clusters, 1)
    grid = (nx.positions(channels, 3), nx.positions(width, 2), cluster)
    logs = nx.lookup(nx.log(table), *grid, column[:, :, None, None])
    log_scale = nx.lookup(log_scale, nx.positions(channels, 1), column).sum((0, 1))
    if model.channel_process != tuple(range(len(model.num_states))):
        blank, by_channel = jnp.zeros_like(logs[:, 0]), nx.slices(logs, 1)
        reads = map(model.channels_of, range(len(model.num_states)))
        logs = jnp.stack([sum((by_channel[d] for d in ds), start=blank) for ds in reads], axis=1)
        peaks = nx.peak(logs.reshape(*logs.shape[:2], width * clusters, -1), 2)
        logs, log_scale = logs - peaks[:, :, None, None], log_scale + peaks.sum((0, 1))
    if isinstance(model, JointModel):
        logs = joint.outer(LOGS, jnp.moveaxis(logs, 0, 2), model.num_states).swapaxes(0, 1)[:, None]
    return Stack(
        log_initial=log_initial_of(model, params, data),
        transition=transition_of(model, params),
        log_evidence=logs,
        log_scale=jnp.broadcast_to(log_scale, logs.shape[3:]),
        lengths=jnp.asarray(data.lengths),
        inputs=data.transition,
        num_states=model.latent_states,
        may_underflow=data.may_underflow,
    )


def process_paths(model: BaseModel, paths: Array) -> Array:
    """Turn paths of the latent processes into paths [T, C, N] of the model's processes."""
    if isinstance(model, JointModel):
        return jnp.moveaxis(joint.decode(paths[:, 0], model.num_states), 0, 1)
    return paths


def cluster_hmm(model: BaseModel, params: Any, observations: Any, cluster: int = 0) -> CoupledHMM:
    """Return one cluster of a model as a `CoupledHMM`, for the latent kernels.

    `observations` is [N, T, D], or what `cj.prepare` makes of them and their covariates. All T
    steps are kept, also those after the last observation.
    """
    params, data = checked_params(model, params), prepare(model, observations)
    if np.ndim(cluster):
        raise InputError(
            f"cluster has shape {np.shape(cluster)}, but a CoupledHMM has one transition for everyone. "
            "Pass one cluster, and jax.vmap over the clusters for more."
        )
    if (known := concrete(cluster)) is not None and known not in np.arange(model.num_clusters):
        raise InputError(f"cluster is {cluster}. Pass a number from 0 to {model.num_clusters - 1}.")
    hmm = hmm_of(stack_of_clusters(model, params, data).candidate(cluster))
    if data.is_invalid is not None:
        is_invalid = data.is_invalid[:, None, None, None]
        hmm = hmm._replace(log_evidence=jnp.where(is_invalid, jnp.nan, hmm.log_evidence))
    return hmm._replace(lengths=None)
