"""Prediction for individuals, averaged over draws of the parameters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.errors import check_count
from chmm_jax.latent import joint, joint_pass, particle_filter, particles, viterbi
from chmm_jax.model import clusters
from chmm_jax.model.constraints import within
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.panel import support
from chmm_jax.panel.naming import named, on_the_grid
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import individuals, pointwise, scores
from chmm_jax.runtime import machine

_STATE_AXES = ("individual", "step", "process", "state")
_BYTES_PER_PROBABILITY = 16  # a running sum, the result and its copies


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
        genealogy = particle_filter.forward(key, stack, pointwise.NUM_PARTICLES)
        by_cluster, increments = (
            particles.filtering_probabilities(genealogy, width),
            genealogy.increments,
        )
    # The evidence is scaled alike in all clusters, so its scale cancels here.
    so_far = jnp.cumsum(increments - nx.peak(increments, 1)[:, None], axis=0)
    membership = nx.softmax(log_weights[None] + so_far, axis=1)
    return nx.total(by_cluster * jnp.moveaxis(membership, 1, 0)[:, :, None, None])


def _one_draw(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, exact: bool
) -> dict[str, Array]:
    filter_key, smooth_key = jax.random.split(key)
    membership, states = individuals.by_cluster(smooth_key, model, params, data, exact)
    emission = jnp.where(
        within(model.channel_states)[None, :, :, None],
        params.emission[:, :, : max(model.channel_states)],
        0,
    )
    read = states[:, :, np.array(model.channel_process), : emission.shape[2]]
    return {
        "cluster_probability": membership,
        "filtered": _filtered(filter_key, model, params, data, exact),
        "smoothed": nx.total(states),
        "symbols": jnp.einsum("mtdkn,mdkl->tdln", read, emission, precision="highest"),
    } | ({"moments": _moments(key, model, params, data, read)} if model.families else {})


def _moments(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, read: Float[Array, "M T D K N"]
) -> Float[Array, "2 T V N"]:
    """Return the mean and the mean square of a new reading, counted from its family's placeholder."""
    measured, parts = model.emissions.measured, []
    assert measured is not None and data.readings is not None
    for place, (channel, family) in enumerate(
        zip(measured.channels, measured.families, strict=True)
    ):
        mean, variance = family.moments(
            key, **measured.in_every_state(params, data.readings, place)
        )
        weights, gap = (
            jnp.moveaxis(read[:, :, channel, : mean.shape[1]], 0, 2),
            mean - family.placeholder,
        )
        both = jnp.stack([gap, variance + gap**2])
        parts.append(jnp.where(weights[None] > 0, weights[None] * both, 0).sum((2, 3)))
    return jnp.stack(parts, axis=2)


def _values(model: BaseModel, stem: str, axis: str, moments: np.ndarray) -> dict[str, tuple]:
    """Turn moments [N, 2, steps, V] into the variables of a mean and an SD."""
    first, second = moments.astype(float).swapaxes(0, 1)
    centres = [family.placeholder + family.zero for family in model.channel_families if family]
    axes = ("individual", axis, "measured_channel")
    return {
        f"{stem}_mean": (axes, first + centres),
        f"{stem}_sd": (axes, np.sqrt(abs(second - first**2))),
    }


@jax.jit(static_argnums=0)
def _most_likely(
    exact: bool, key: PRNGKeyArray, model: BaseModel, params: Any, data: Data
) -> tuple[Array, Array]:
    def of_tile(key: PRNGKeyArray, data: Data) -> tuple[Array, Array]:
        stack = clusters.stack_of_clusters(model, params, data)
        search = (
            viterbi.most_likely if exact else functools.partial(viterbi.locally_most_likely, key)
        )
        choice, paths = search(stack, clusters.log_weights(params, data))
        return choice, jnp.where(stack.at_risk[:, None], model.dynamics.process_paths(paths), -1)

    choice, paths = pointwise.over_tiles(of_tile, key, model, data, exact)
    return choice, jnp.moveaxis(paths, -1, 0)


def predict(
    model: BaseModel, params: Any, panel: Panel, horizon: int, num_draws: int | None, seed: int
) -> xr.Dataset:
    """Predict from draws [chain, draw, ...]. `cj.predict` describes the result."""
    horizon, data, steps = check_count("horizon", horizon, 0), panel.data(model), len(panel.times)
    num_draws = None if num_draws is None else check_count("num_draws", num_draws)
    columns = 2 * len(model.num_states) * max(model.num_states)
    columns += len(model.num_symbols) * max(*model.num_symbols, 2)
    machine.check_room(
        _BYTES_PER_PROBABILITY * columns * len(panel.ids) * (steps + horizon),
        f"Predicting {steps:,} steps and {horizon:,} more for {len(panel.ids):,} individuals",
        "Pass a smaller horizon= (--horizon), or fewer individuals at a time.",
    )
    mean = jax.tree.map(lambda x: x.mean((0, 1)), params)
    support.check_possible(model, panel, data, mean, "these parameters")
    found, how = individuals.average(
        _one_draw, model, params, panel.with_steps(steps + horizon).data(model), seed, num_draws
    )

    is_categorical = np.array(model.num_symbols) > 0
    observed = np.where(is_categorical, panel.observations, -1)[..., None]
    symbols = found["symbols"][:, :steps]
    symbols = np.where(observed < 0, symbols, observed == np.arange(symbols.shape[3]))
    variables: dict[str, tuple] = {
        "cluster_probability": (("individual", "cluster"), found["cluster_probability"]),
        "filtered": (_STATE_AXES, found["filtered"][:, :steps]),
        "smoothed": (_STATE_AXES, found["smoothed"][:, :steps]),
        "symbol_probability": (("individual", "step", "channel", "symbol"), symbols),
        "imputed": (
            ("individual", "step", "channel"),
            np.where(is_categorical, symbols.argmax(3), -1),
        ),
    }
    if model.families:
        variables |= _values(model, "value", "step", found["moments"][:, :, :steps])
    if horizon:
        ahead = (
            np.arange(len(observed))[:, None],
            np.maximum(data.lengths, 1)[:, None] + np.arange(horizon),
        )
        variables["state_forecast"] = (
            ("individual", "ahead", "process", "state"),
            found["smoothed"][ahead],
        )
        variables["symbol_forecast"] = (
            ("individual", "ahead", "channel", "symbol"),
            found["symbols"][ahead],
        )
        if model.families:
            later = found["moments"].swapaxes(1, 2)[ahead].swapaxes(1, 2)
            variables |= _values(model, "value_forecast", "ahead", later)
    if not is_categorical.any():
        variables = {k: x for k, x in variables.items() if "channel" not in x[0]}
    exact = pointwise.is_exact(model, data)
    choice, path = jax.device_get(_most_likely(exact, jax.random.key(seed), model, mean, data))
    variables |= {"path_cluster": (("individual",), choice), "path": (_STATE_AXES[:3], path)}
    decoding = "Viterbi's algorithm" + ("" if exact else " on one process at a time (approximate)")
    means, error, _ = scores.averaged(pointwise.in_parts(model, params, data, seed))
    variables["log_likelihood"] = (("individual",), means)
    result = named(
        model, panel, variables, method=how, path_method=decoding, log_likelihood_error=error
    )
    return on_the_grid(result, panel)
