"""Prediction for individuals, averaged over draws of the parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from chmm_jax.errors import InputError, check_count
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.timeline import at_steps
from chmm_jax.numerics import arrays as nx
from chmm_jax.panel import retiming, support
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import nearest_step, series_lengths
from chmm_jax.posterior import individuals, pointwise, reading_intervals, scores
from chmm_jax.posterior.at_one_draw import most_likely, states_and_results
from chmm_jax.posterior.naming import named, on_the_grid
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


class _Added(NamedTuple):
    """The steps [N, new] of a longer panel at which to read the states, and the risks."""

    states: np.ndarray
    risks: np.ndarray
    has_entered: np.ndarray
    has_ended: np.ndarray

    @property
    def is_known(self) -> np.ndarray:
        """Whether there are states: there are none before entry, and none after a cause."""
        return self.has_entered & ~self.has_ended


def _with_more_steps(
    panel: Panel, horizon: int, at: np.ndarray
) -> tuple[Panel, np.ndarray, _Added]:
    """Return a longer panel, the places of the old steps in it, and those of `horizon` and `at`."""
    timeline, later = panel.timeline, np.arange(1, horizon + 1)
    times = np.hstack(
        [timeline.end[:, None] + panel.step * later, np.tile(at, (len(panel.ids), 1))]
    )
    if panel.continuous_time:
        longer, own, states = retiming.with_times(panel, times)
        risks = states
    else:
        longer, own = panel.with_steps(panel.num_steps + horizon), np.arange(panel.num_steps)[None]
        states = risks = np.maximum(panel.lengths - 1, panel.entry_places)[:, None] + later
        if panel.causes:  # An end between two steps is followed by the later of them.
            last = np.maximum(
                nearest_step(np.asarray(panel.timing.end_time)),
                series_lengths(panel.observations) - 1,
            )
            states = last.astype(int)[:, None] + later
    has_ended = (timeline.cause > 0)[:, None] & (times >= timeline.end[:, None])
    return longer, own, _Added(states, risks, times >= timeline.entry[:, None], has_ended)


def _given_followed(found: dict[str, np.ndarray]) -> None:
    """Turn the chances of being followed and in a state into those given that one is followed, in place."""
    followed = found["smoothed"][:, :, 0].sum(2)[..., None, None]
    for name in {"smoothed", "symbols", "moments"} & set(found):
        with np.errstate(invalid="ignore"):  # Far enough ahead, nobody is left.
            found[name] = found[name] / followed


def _at_new_steps(
    model: BaseModel,
    panel: Panel,
    by_step: dict[str, np.ndarray],
    added: _Added,
    suffix: str,
    axis: str,
) -> dict[str, tuple]:
    """Name what was found at some added steps."""
    is_known = added.is_known[..., None, None]
    masked = {
        name: np.where(
            is_known, at_steps(x, added.risks if name == "risks" else added.states), np.nan
        )
        for name, x in by_step.items()
    }
    variables: dict[str, tuple] = {
        f"state_{suffix}": (("individual", axis, "process", "state"), masked["smoothed"]),
        f"symbol_{suffix}": (("individual", axis, "channel", "symbol"), masked["symbols"]),
    }
    if model.families:
        variables |= _values(model, f"value_{suffix}", axis, masked["moments"])
    if panel.end_cause is not None:
        mean, square = np.moveaxis(np.where(is_known, masked["risks"], 0).astype(float), 2, 0)
        causes = panel.end_cause[:, None, None] == np.arange(1, len(model.causes) + 1)
        happened = causes & added.has_ended[..., None]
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
    probability: float,
) -> xr.Dataset:
    """Predict from draws [chain, draw, ...]. `cj.predict` describes the result."""
    horizon, data, steps = check_count("horizon", horizon, 0), panel.data(model), panel.num_steps
    num_draws = None if num_draws is None else check_count("num_draws", num_draws)
    at = _checked_times(panel, at)
    columns = 2 * len(model.num_states) * max(model.num_states)
    columns += len(model.num_symbols) * max(*model.num_symbols, 2)
    columns *= 2 if model.measured_channels else 1
    machine.check_room(
        _BYTES_PER_PROBABILITY * columns * len(panel.ids) * (steps + horizon + len(at)),
        f"Predicting {steps:,} steps and {horizon + len(at):,} more for {len(panel.ids):,} individuals",
        "Pass a smaller horizon= (--horizon), or fewer individuals at a time.",
    )
    mean = jax.tree.map(lambda x: x.mean((0, 1)), params)
    support.check_possible(model, panel, data, mean, "these parameters")
    longer, own, added = _with_more_steps(panel, horizon, at)
    extended = longer.data(model)
    # Where states lie far apart, float32 leaves nothing of a mean square less a squared mean.
    with jax.enable_x64(bool(model.measured_channels or jax.enable_x64.value)):
        wide_params, wide_data = nx.widened((params, extended))
        at_model_steps, how = individuals.average(
            states_and_results, model, wide_params, wide_data, seed, num_draws
        )
        attrs: dict[str, Any] = {"method": how}
        ends = None
        if model.families and added.states.size:
            places = (
                added.states
                if extended.places is None
                else at_steps(extended.places.T, added.states)
            )
            places = np.where(added.is_known, places, -1)
            count = reading_intervals.num_readings(
                places.size * len(model.measured_channels), probability
            )
            ends = reading_intervals.quantiles(
                model, wide_params, wide_data, places, probability, count, num_draws, seed
            )
            attrs |= {"probability": probability, "readings_per_interval": count}
    membership, rows = at_model_steps.pop("cluster_probability"), np.arange(len(panel.ids))[:, None]
    by_step = {name: extended.at_given_steps(x, np.nan) for name, x in at_model_steps.items()}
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
            np.where(is_categorical & np.isfinite(symbols[..., 0]), symbols.argmax(3), -1),
        ),
    }
    if model.families:
        variables |= _values(model, "value", "step", found["moments"])
    for suffix, axis, part in (
        ("forecast", "ahead", slice(horizon)),
        ("at", "at", slice(horizon, None)),
    ):
        if (some := _Added(*(x[:, part] for x in added))).states.size:
            variables |= _at_new_steps(model, panel, by_step, some, suffix, axis)
            if ends is not None:
                axes = ("individual", axis, "measured_channel")
                for place, end in enumerate(("lower", "median", "upper")):
                    variables[f"value_{suffix}_{end}"] = axes, ends[:, part, :, place]
    if not is_categorical.any():
        variables = {k: x for k, x in variables.items() if "channel" not in x[0]}
    if not (exact := pointwise.is_exact(model, data)):
        variables.pop("risk_forecast_sd", None)  # It would be mostly Monte Carlo error.
    choice, path = jax.device_get(most_likely(exact, jax.random.key(seed), model, mean, data))
    path = data.at_given_steps(path, -1)
    variables |= {"path_cluster": (("individual",), choice), "path": (_STATE_AXES[:3], path)}
    decoding = "Viterbi's algorithm" + ("" if exact else " on one process at a time (approximate)")
    means, error, _ = scores.averaged(pointwise.in_parts(model, params, data, seed))
    variables["log_likelihood"] = (("individual",), means)
    result = named(
        model, panel, variables, **attrs, path_method=decoding, log_likelihood_error=error
    )
    result = result.assign_coords(at=at) if len(at) else result
    if horizon and not data.has_plain_moves:
        result = result.assign_coords(forecast_from=("individual", panel.timeline.end))
    return on_the_grid(result, panel)
