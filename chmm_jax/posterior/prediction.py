"""Prediction for individuals, averaged over draws of the parameters."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from chmm_jax.errors import InputError, check_count
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import support, timeline
from chmm_jax.panel.naming import named, on_the_grid
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import individuals, pointwise, scores
from chmm_jax.posterior.at_one_draw import most_likely, states_and_results
from chmm_jax.runtime import machine

_STATE_AXES = ("individual", "step", "process", "state")
_BYTES_PER_PROBABILITY = 16  # a running sum, the result and its copies


def _values(model: BaseModel, stem: str, axis: str, moments: np.ndarray) -> dict[str, tuple]:
    """Turn moments [N, steps, 2, V] into the variables of a mean and an SD."""
    first, second = np.moveaxis(moments.astype(float), 2, 0)
    centres = [family.placeholder + family.zero for family in model.channel_families if family]
    axes = ("individual", axis, "measured_channel")
    return {
        f"{stem}_mean": (axes, first + centres),
        f"{stem}_sd": (axes, np.sqrt(abs(second - first**2))),
    }


def _checked_times(panel: Panel, times: Any) -> np.ndarray:
    if times is None:
        return np.zeros(0)
    if not panel.continuous_time:
        raise InputError(
            "Only a fit in continuous time predicts at any time. On a grid every step is predicted: leave "
            "out at= (--at), and pass horizon= (--horizon) for later steps."
        )
    wanted = np.atleast_1d(times)
    if (
        wanted.ndim > 1
        or wanted.dtype.kind not in "iuf"
        or not (np.isfinite(wanted) & (wanted >= panel.times[0])).all()
    ):
        raise InputError(f"at is {times!r}. Pass a list of times from {panel.times[0]:g} on.")
    return wanted.astype(float)


def _with_more_steps(
    panel: Panel, horizon: int, at: np.ndarray
) -> tuple[Panel, np.ndarray, np.ndarray]:
    """Return a longer panel, the places of the old steps in it, and those of `horizon` and `at`."""
    if not panel.continuous_time:
        ahead = np.maximum(panel.lengths, 1)[:, None] + np.arange(horizon)
        return panel.with_steps(panel.num_steps + horizon), np.arange(panel.num_steps)[None], ahead
    ahead = timeline.last_known(panel)[:, None] + panel.step * np.arange(1, horizon + 1)
    return timeline.with_times(
        panel, np.hstack([ahead, np.broadcast_to(at, (len(ahead), len(at)))])
    )


def _given_followed(found: dict[str, np.ndarray]) -> None:
    """Turn the chances of being followed and in a state into those given that one is followed, in place."""
    followed = found["smoothed"][:, :, 0].sum(2)[..., None, None]
    for name in {"smoothed", "symbols", "moments"} & set(found):
        with np.errstate(invalid="ignore"):  # Far enough ahead, nobody is left.
            found[name] = found[name] / followed


def _at_new_steps(
    model: BaseModel,
    panel: Panel,
    found: dict[str, np.ndarray],
    is_known: np.ndarray,
    suffix: str,
    axis: str,
) -> dict[str, tuple]:
    """Name what was `found` at some added steps. Where `is_known` is false there are no states."""
    masked = {name: np.where(is_known[..., None, None], x, np.nan) for name, x in found.items()}
    variables: dict[str, tuple] = {
        f"state_{suffix}": (("individual", axis, "process", "state"), masked["smoothed"]),
        f"symbol_{suffix}": (("individual", axis, "channel", "symbol"), masked["symbols"]),
    }
    if model.families:
        variables |= _values(model, f"value_{suffix}", axis, masked["moments"])
    if panel.end_cause is not None:
        mean, square = np.moveaxis(
            np.where(is_known[..., None, None], found["risks"], 0).astype(float), 2, 0
        )
        happened = (panel.end_cause[:, None] == np.arange(1, len(model.causes) + 1))[
            :, None
        ] & ~is_known[..., None]
        axes = ("individual", axis, "cause")
        variables[f"risk_{suffix}"] = axes, mean + happened
        variables[f"risk_{suffix}_sd"] = axes, np.sqrt(abs(square - mean**2))
    return variables


def predict(
    model: BaseModel,
    params: Any,
    panel: Panel,
    horizon: int,
    at: Any,
    num_draws: int | None,
    seed: int,
) -> xr.Dataset:
    """Predict from draws [chain, draw, ...]. `cj.predict` describes the result."""
    horizon, data, steps = check_count("horizon", horizon, 0), panel.data(model), panel.num_steps
    num_draws = None if num_draws is None else check_count("num_draws", num_draws)
    at = _checked_times(panel, at)
    columns = 2 * len(model.num_states) * max(model.num_states)
    columns += len(model.num_symbols) * max(*model.num_symbols, 2)
    machine.check_room(
        _BYTES_PER_PROBABILITY * columns * len(panel.ids) * (steps + horizon + len(at)),
        f"Predicting {steps:,} steps and {horizon + len(at):,} more for {len(panel.ids):,} individuals",
        "Pass a smaller horizon= (--horizon), or fewer individuals at a time.",
    )
    mean = jax.tree.map(lambda x: x.mean((0, 1)), params)
    support.check_possible(model, panel, data, mean, "these parameters")
    longer, own, added = _with_more_steps(panel, horizon, at)
    by_step, how = individuals.average(
        states_and_results, model, params, longer.data(model), seed, num_draws
    )
    membership, rows = by_step.pop("cluster_probability"), np.arange(len(panel.ids))[:, None]
    if model.causes:
        _given_followed(by_step)
    found = {
        name: x[rows, own] if model.continuous_time else x[:, :steps] for name, x in by_step.items()
    }
    is_categorical = np.array(model.num_symbols) > 0
    observed = np.where(is_categorical, panel.observations, -1)[..., None]
    symbols = np.where(
        observed < 0, found["symbols"], observed == np.arange(found["symbols"].shape[3])
    )
    variables: dict[str, tuple] = {
        "cluster_probability": (("individual", "cluster"), membership),
        "filtered": (_STATE_AXES, found["filtered"]),
        "smoothed": (_STATE_AXES, found["smoothed"]),
        "symbol_probability": (("individual", "step", "channel", "symbol"), symbols),
        "imputed": (
            ("individual", "step", "channel"),
            np.where(is_categorical, symbols.argmax(3), -1),
        ),
    }
    if model.families:
        variables |= _values(model, "value", "step", found["moments"])
    is_known = np.ones(added.shape, bool)
    is_known[:, horizon:] = at >= np.fmin.reduce(panel.step_times, axis=1)[:, None]
    if panel.end_cause is not None:
        is_known &= (panel.end_cause == 0)[:, None] | (added < longer.lengths[:, None] - 1)
    for suffix, axis, part in (
        ("forecast", "ahead", slice(horizon)),
        ("at", "at", slice(horizon, None)),
    ):
        if added[:, part].size:
            found = {name: x[rows, added[:, part]] for name, x in by_step.items()}
            variables |= _at_new_steps(model, panel, found, is_known[:, part], suffix, axis)
    if not is_categorical.any():
        variables = {k: x for k, x in variables.items() if "channel" not in x[0]}
    if not (exact := pointwise.is_exact(model, data)):
        variables.pop("risk_forecast_sd", None)  # It would be mostly Monte Carlo error.
    choice, path = jax.device_get(most_likely(exact, jax.random.key(seed), model, mean, data))
    variables |= {"path_cluster": (("individual",), choice), "path": (_STATE_AXES[:3], path)}
    decoding = "Viterbi's algorithm" + ("" if exact else " on one process at a time (approximate)")
    means, error, _ = scores.averaged(pointwise.in_parts(model, params, data, seed))
    variables["log_likelihood"] = (("individual",), means)
    result = named(
        model, panel, variables, method=how, path_method=decoding, log_likelihood_error=error
    )
    result = result.assign_coords(at=at) if len(at) else result
    if horizon and not data.has_plain_moves:
        result = result.assign_coords(forecast_from=("individual", timeline.last_known(panel)))
    return on_the_grid(result, panel)
