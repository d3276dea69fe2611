"""Prediction for individuals, averaged over draws of the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from chmm_jax.errors import check_count
from chmm_jax.latent import ending_process, joint, joint_pass, particle_filter, particles, viterbi
from chmm_jax.likelihood import integrated
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.timeline import at_steps
from chmm_jax.numerics import arrays as nx
from chmm_jax.panel import support
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import endings, individuals, pointwise, readings, scores, time_axis
from chmm_jax.posterior.naming import named, on_the_grid
from chmm_jax.runtime import machine

_BYTES_PER_PROBABILITY = 16  # a running sum, the result and its copies

ByStep = dict[str, Float[np.ndarray, "N step ..."]]
"""The averages of `_at_one_draw`."""


def _filtered(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, exact: bool
) -> Array:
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


def _at_one_draw(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, exact: bool
) -> tuple[Float[Array, "M N"], dict[str, Array]]:
    """Return the clusters' probabilities, and arrays [T, ..., N].

    The smoothed states, the symbols and the moments are multiplied by the chance of still being followed.
    """
    membership, outlook = endings.outlook_throughout(key, model, params, data, exact)
    moments = readings.moments(key, model, params, data, outlook.states).sum(1)
    return membership, {
        "filtered": _filtered(jax.random.split(key)[0], model, params, data, exact),
        "smoothed": nx.total(outlook.states),
        "symbols": nx.total(readings.shares(model, params, data, outlook.states)),
        "moments": moments[:, :, np.array(model.measured_channels, int)].swapaxes(0, 1),
        "risks": endings.risk_moments(outlook),
    } | _given_uncertain_results(model, params, data, outlook.states)


def _given_uncertain_results(
    model: BaseModel, params: AnyParams, data: Data, states: Float[Array, "M T C K N"]
) -> dict[str, Array]:
    """Return the chance [T, D, L, N] of each symbol that an uncertain result may be."""
    if data.possible is None:
        return {}
    each = nx.positions(model.emissions.block.shape[3], 1)[None, None]
    may_be = (jnp.asarray(data.possible)[:, :, None] >> each) & 1 == 1
    chances = nx.normalise(
        jnp.where(may_be[:, :, None, :, None], model.emissions.chances(params, data), 0), 3
    )[0]
    read = jnp.moveaxis(states[:, :, np.array(model.channel_process)], 0, 3)
    return {"uncertain": (read[:, :, :, None] * chances).sum((2, 4))}


@jax.jit(static_argnums=0)
def _most_likely(
    exact: bool, key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data
) -> tuple[Array, Array]:
    def of_tile(key: PRNGKeyArray, data: Data) -> tuple[Array, Array]:
        stack = clusters.stack_of_clusters(model, params, data)
        log_weights = clusters.log_weights(params, data)
        if exact:
            best = viterbi.most_likely(stack, log_weights)
        else:
            best = viterbi.locally_most_likely(key, ending_process.widened(stack), log_weights)
        paths = model.dynamics.process_paths(best.paths[:, : len(model.latent_states)])
        return best.choice, data.while_followed(jnp.where(stack.at_risk[:, None], paths, -1))

    choice, paths = pointwise.over_tiles(of_tile, key, model, data, exact)
    return choice, jnp.moveaxis(paths, -1, 0)


def _check_room(model: BaseModel, panel: Panel, more_steps: int) -> None:
    columns = 2 * len(model.num_states) * max(model.num_states)
    columns += len(model.num_symbols) * max(*model.num_symbols, 2)
    columns *= 2 if model.measured_channels else 1  # for float64
    count, steps = len(panel.ids), panel.num_steps
    machine.check_room(
        _BYTES_PER_PROBABILITY * columns * count * (steps + more_steps),
        f"Predicting {steps:,} steps and {more_steps:,} more for {count:,} individuals",
        "Pass a smaller horizon= (--horizon), or fewer individuals at a time.",
    )


def _given_followed(data: Data, averages: ByStep) -> ByStep:
    """Take the averages to the steps as they were given, and condition on still being followed."""
    found = {name: data.at_given_steps(x, np.nan) for name, x in averages.items()}
    followed = found["smoothed"][:, :, 0].sum(2)[..., None, None]
    with np.errstate(invalid="ignore"):  # Far enough ahead, nobody is left.
        for name in ("smoothed", "symbols", "moments"):
            found[name] /= followed
    return found


def _mean_and_sd(moments: Float[np.ndarray, "N step 2 ..."]) -> tuple[np.ndarray, np.ndarray]:
    mean, square = np.moveaxis(moments.astype(float), 2, 0)
    return mean, np.sqrt(abs(square - mean**2))


def _values(model: BaseModel, stem: str, axis: str, moments: np.ndarray) -> dict[str, tuple]:
    mean, sd = _mean_and_sd(moments)
    axes = ("individual", axis, "measured_channel")
    origins = readings.origins(model)[model.measured_channels]
    return {f"{stem}_mean": (axes, mean + origins), f"{stem}_sd": (axes, sd)}


def _at_own_steps(model: BaseModel, panel: Panel, found: ByStep) -> dict[str, tuple]:
    """Name what was found at the panel's steps. A result that was observed is certain."""
    is_categorical = np.array(model.num_symbols) > 0
    observed = np.where(is_categorical, panel.observations, -1)[..., None]
    is_shown = observed == np.arange(found["symbols"].shape[3])
    symbols = np.where(observed < 0, found["symbols"], is_shown)
    for channel, uncertain in enumerate(panel.uncertain):
        for code, _ in enumerate(uncertain, model.num_symbols[channel]):
            cells = panel.observations[..., channel] == code
            symbols[cells, channel] = found["uncertain"][cells, channel]
    imputed = np.where(is_categorical & np.isfinite(symbols[..., 0]), symbols.argmax(3), -1)
    return {
        "filtered": (("individual", "step", "process", "state"), found["filtered"]),
        "smoothed": (("individual", "step", "process", "state"), found["smoothed"]),
        "symbol_probability": (("individual", "step", "channel", "symbol"), symbols),
        "imputed": (("individual", "step", "channel"), imputed),
    } | _values(model, "value", "step", found["moments"])


def _at_new_times(model: BaseModel, suffix: str, axis: str, found: ByStep) -> dict[str, tuple]:
    """Name what was found ahead, or at the times that the user gave."""
    variables: dict[str, tuple] = {
        f"state_{suffix}": (("individual", axis, "process", "state"), found["smoothed"]),
        f"symbol_{suffix}": (("individual", axis, "channel", "symbol"), found["symbols"]),
        **_values(model, f"value_{suffix}", axis, found["moments"]),
    }
    for stem, values in zip(("", "_sd"), _mean_and_sd(found["risks"]), strict=True):
        variables[f"risk_{suffix}{stem}"] = ("individual", axis, "cause"), values
    for place, end in enumerate(("lower", "median", "upper")):
        axes = ("individual", axis, "measured_channel")
        variables[f"value_{suffix}_{end}"] = axes, found["intervals"][..., place]
    return variables


def _ended_by(panel: Panel, times: Float[np.ndarray, "N new"]) -> Bool[np.ndarray, "N new J"]:
    """Mark the cause that had ended each individual's follow-up by some times."""
    is_cause = panel.timeline.cause[:, None] == np.arange(1, len(panel.causes) + 1)
    return (times >= panel.timeline.end[:, None])[..., None] & is_cause[:, None]


def predict(
    model: BaseModel,
    params: AnyParams,
    panel: Panel,
    horizon: int,
    at: ArrayLike | None,
    num_draws: int | None,
    seed: int,
    probability: float,
) -> xr.Dataset:
    """Predict from draws [chain, draw, ...]. `cj.predict` describes the result."""
    horizon, data = check_count("horizon", horizon, 0), panel.data(model)
    num_draws = None if num_draws is None else check_count("num_draws", num_draws)
    asked = np.zeros(0) if at is None else time_axis.of(panel).checked_times(at)
    _check_room(model, panel, horizon + len(asked))
    mean = jax.tree.map(lambda x: x.mean((0, 1)), params)
    support.check_possible(model, panel, data, mean, "these parameters")

    # Add steps for the new times. There are no states before entry, and none after a cause.
    ahead = panel.timeline.end[:, None] + panel.step * np.arange(1, horizon + 1)
    times = np.hstack([ahead, np.tile(asked, (len(panel.ids), 1))])
    extension, has_ended = time_axis.of(panel).extended(times), _ended_by(panel, times)
    has_states = (times >= panel.entries[:, None]) & ~has_ended.any(2)
    longer = integrated.as_new(model, extension.panel.data(model))
    steps = (
        extension.states
        if longer.places is None
        else at_steps(np.transpose(longer.places), extension.states)
    )

    with readings.precision(model):
        wide_params, wide_data = nx.widened((params, longer))
        (membership, averages), method = individuals.average(
            _at_one_draw, model, wide_params, wide_data, seed, num_draws
        )
        intervals, attrs = readings.intervals(
            model,
            wide_params,
            wide_data,
            np.where(has_states, steps, -1),
            probability,
            num_draws,
            seed,
        )
    found, is_known = _given_followed(longer, averages), has_states[..., None, None]
    new = {
        name: np.where(is_known, at_steps(x, extension.states), np.nan) for name, x in found.items()
    }
    new["risks"] = np.where(
        is_known, at_steps(found["risks"], extension.risks), has_ended[:, :, None]
    )
    new["intervals"] = intervals

    exact = pointwise.is_exact(model, data)
    choice, path = jax.device_get(_most_likely(exact, jax.random.key(seed), model, mean, data))
    log_likelihoods, error, _ = scores.averaged(pointwise.in_parts(model, params, data, seed))
    variables: dict[str, tuple] = {
        "cluster_probability": (("individual", "cluster"), membership),
        **_at_own_steps(model, panel, {name: x[extension.own] for name, x in found.items()}),
        **_at_new_times(model, "forecast", "ahead", {k: x[:, :horizon] for k, x in new.items()}),
        **_at_new_times(model, "at", "at", {k: x[:, horizon:] for k, x in new.items()}),
        "path_cluster": (("individual",), choice),
        "path": (("individual", "step", "process"), data.at_given_steps(path, -1)),
        "log_likelihood": (("individual",), log_likelihoods),
    }
    if not exact:
        del variables["risk_forecast_sd"]  # It would be mostly Monte Carlo error.
    variables = {
        name: (axes, values)
        for name, (axes, values) in variables.items()
        if values.size and (any(model.num_symbols) or "channel" not in axes)
    }
    decoding = "Viterbi's algorithm" + ("" if exact else " on one process at a time (approximate)")
    result = named(model, panel, variables, method=method, **attrs)
    result = result.assign_attrs(path_method=decoding, log_likelihood_error=error)
    if len(asked):
        result = result.assign_coords(at=asked)
    if horizon and not data.has_plain_moves:
        result = result.assign_coords(forecast_from=("individual", panel.timeline.end))
    return on_the_grid(result, panel)
