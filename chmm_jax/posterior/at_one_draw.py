"""What `prediction` computes for the individuals at one value of the parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.latent import ending_process, joint, joint_pass, particle_filter, particles, viterbi
from chmm_jax.model import clusters
from chmm_jax.model.constraints import within
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.posterior import individuals, outlook, pointwise


def _filtered(key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, exact: bool) -> Array:
    """Return [T, C, K, N]. The clusters too are weighed by the data up to each step alone."""
    stack, width = clusters.stack_of_clusters(model, params, data), max(model.num_states)
    log_weights = clusters.log_weights(params, data)

    def of_pass(_: None, found: joint_pass.Pass) -> tuple[Array, Array]:
        filtered = jnp.moveaxis(found.filtered_probabilities(), 2, 0)
        return joint.marginals(filtered, model.num_states, width), found.increments

    if exact:
        by_cluster, increments = joint_pass.from_forward(of_pass, None, stack, log_weights)
    else:
        stack = ending_process.widened(stack)
        genealogy = particle_filter.forward(key, stack, pointwise.NUM_PARTICLES)
        by_cluster = particles.filtering_probabilities(genealogy, stack.log_evidence.shape[2])
        by_cluster = by_cluster[:, :, : len(model.num_states), :width]
        increments = genealogy.increments
    # The evidence is scaled alike in all clusters, so its scale cancels here.
    so_far = jnp.cumsum(increments - nx.peak(increments, 1)[:, None], axis=0)
    membership = nx.softmax(log_weights[None] + so_far, axis=1)
    return nx.total(by_cluster * jnp.moveaxis(membership, 1, 0)[:, :, None, None])


def _states(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, exact: bool
) -> tuple[Float[Array, "M T C K N"], dict[str, Array]]:
    """Return the chance of being followed, in a cluster and in a state; and the clusters and the risks."""
    membership, states = individuals.by_cluster(
        jax.random.split(key)[1], model, params, data, exact
    )
    found = {"cluster_probability": membership}
    if model.causes:
        ahead = outlook.of_individuals(jax.random.fold_in(key, 2), model, params, data, exact)
        is_followed = data.at_risk
        if data.exposures is not None:  # The step after an end between two steps lies ahead.
            is_followed &= jnp.roll(data.exposures, 1, axis=0) == 1
        states = jnp.where(is_followed[None, :, None, None], states, ahead.states)
        risk = nx.total(ahead.incidence)
        found["risks"] = jnp.stack([risk, risk**2], axis=1)
    return states, found


def states_and_results(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, exact: bool
) -> dict[str, Array]:
    """The function for `individuals.average` that gives all probabilities and moments."""
    states, found = _states(key, model, params, data, exact)
    emission = jnp.where(
        within(model.channel_states)[None, :, :, None],
        params.emission[:, :, : max(model.channel_states)],
        0,
    )
    read = states[:, :, np.array(model.channel_process), : emission.shape[2]]
    return (
        found
        | {
            "filtered": _filtered(jax.random.split(key)[0], model, params, data, exact),
            "smoothed": nx.total(states),
            "symbols": jnp.einsum("mtdkn,mdkl->tdln", read, emission, precision="highest"),
        }
        | ({"moments": _moments(key, model, params, data, read)} if model.families else {})
    )


def _moments(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, read: Float[Array, "M T D K N"]
) -> Float[Array, "T 2 V N"]:
    """Return the mean and the mean square of a new reading, counted from its family's placeholder."""
    measured, parts = model.emissions.measured, []
    assert measured is not None and data.readings is not None
    for place, (channel, family) in enumerate(
        zip(measured.channels, measured.families, strict=True)
    ):
        mean, variance = family.moments(
            key, **measured.in_every_state(params, data.readings, place)
        )
        weights = jnp.moveaxis(read[:, :, channel, : mean.shape[1]], 0, 2)
        gap = mean - family.placeholder
        both = jnp.stack([gap, variance + gap**2])
        parts.append(jnp.where(weights[None] > 0, weights[None] * both, 0).sum((2, 3)))
    return jnp.stack(parts, axis=2).swapaxes(0, 1)


class Mixture(NamedTuple):
    """The distribution of new readings: the weights of its components, and their family's parameters."""

    weights: Float[Any, "..."]
    parameters: dict[str, Float[Any, "..."]]

    def of_rows(self, rows: Int[np.ndarray, " n"]) -> "Mixture":
        """Take some entries of the first axis."""
        return jax.tree.map(lambda x: x[rows], self)


def mixtures(
    key: PRNGKeyArray,
    model: BaseModel,
    params: Any,
    data: Data,
    exact: bool,
    steps: Int[Array, "new N"],
) -> list[Mixture]:
    """Return each measured channel's [new, K, M, N] at some steps, weighed by the chance to be followed."""
    measured, states = model.emissions.measured, _states(key, model, params, data, exact)[0]
    assert measured is not None and data.readings is not None
    found = []
    for place, (channel, count) in enumerate(
        zip(measured.channels, measured.num_states, strict=True)
    ):
        weights = jnp.moveaxis(states[:, :, model.channel_process[channel], :count], 0, 2)
        found.append(Mixture(weights, measured.in_every_state(params, data.readings, place)))
    return jax.tree.map(lambda x: jnp.take_along_axis(x, steps[:, None, None], 0), found)


@jax.jit(static_argnums=0)
def most_likely(
    exact: bool, key: PRNGKeyArray, model: BaseModel, params: Any, data: Data
) -> tuple[Array, Array]:
    def of_tile(key: PRNGKeyArray, data: Data) -> tuple[Array, Array]:
        stack = clusters.stack_of_clusters(model, params, data)
        log_weights = clusters.log_weights(params, data)
        if exact:
            choice, paths = viterbi.most_likely(stack, log_weights)
        else:
            choice, paths = viterbi.locally_most_likely(
                key, ending_process.widened(stack), log_weights
            )
        paths = model.dynamics.process_paths(paths[:, : len(model.latent_states)])
        return choice, data.while_followed(jnp.where(stack.at_risk[:, None], paths, -1))

    choice, paths = pointwise.over_tiles(of_tile, key, model, data, exact)
    return choice, jnp.moveaxis(paths, -1, 0)
