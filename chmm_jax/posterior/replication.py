"""Data simulated from the posterior, and the predictive check made of them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from chmm_jax.errors import check_count
from chmm_jax.latent.unconditional import Ends
from chmm_jax.model.data import Data
from chmm_jax.model.families.continuous import LogNormal
from chmm_jax.model.simulation import Simulation, simulate_like
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.arms import Arms, arms_of
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import series_lengths
from chmm_jax.posterior import aalen_johansen, follow_up, statistics
from chmm_jax.posterior.draws import keys_for, pooled, spaced
from chmm_jax.posterior.naming import named
from chmm_jax.posterior.new_panels import end_times
from chmm_jax.posterior.statistics import Layout, Statistics
from chmm_jax.runtime import compiling

_MOST_INDIVIDUALS, _MOST_IN_CONTINUOUS_TIME = 20_000, 3000
_AXES = {
    "": ("step", "channel", "symbol"),
    "_change": ("channel", "from_symbol", "to_symbol"),
    "_correlation": ("channel", "other_channel"),
    "_agreement": ("channel",),
    "_between": ("channel",),
    "_arm": ("arm", "step", "channel", "symbol"),
}
"""How the variables of each field of `Statistics` end, and their axes."""

_OTHER_AXES = {
    "course": ("draw", "cluster", "step", "process", "state"),
    "moves": ("draw", "cluster", "process", "from_state", "to_state"),
    "typical": ("draw", "cluster", "step", "measured_channel"),
    "threshold": ("channel", "cut"),
    "observed_distribution": ("channel", "cut"),
    "replicated_distribution": ("draw", "channel", "cut"),
    "observed_incidence": ("step", "cause"),
    "replicated_incidence": ("draw", "step", "cause"),
    "observed_arm_incidence": ("arm", "step", "cause"),
    "replicated_arm_incidence": ("draw", "arm", "step", "cause"),
    "arm_size": ("arm",),
    "arm_count": ("arm", "step", "channel"),
    "count": ("step", "channel"),
}


class _Study(NamedTuple):
    """The real study, and the individuals to simulate.

    Attributes:
        symbols: its results [T, D, N], with measured ones in thirds.
        thirds, percentiles: the cuts, less each family's `zero`.
        places, planned_places: the reported time [T, N] of each real step, and of each simulated one.
        arms: [N], each individual's arm.
        has_entered: [time, N], whether each individual has by each reported time.
        is_moving: [time − 1, N], whether each real individual's results go on after each reported time.
        planned: the data of the simulated individuals.
        regular: those of the same individuals at the reported times; None if they are `planned`.
    """

    symbols: Any
    thirds: Any
    percentiles: Any
    places: Any
    planned_places: Any
    arms: Any
    has_entered: Any
    is_moving: Any
    planned: Data
    regular: Data | None


def _is_followed(ends: Ends | None, shape: tuple[int, ...]) -> Bool[Array, "T N"]:
    return jnp.ones(shape, bool) if ends is None else ends.step[None] >= nx.positions(shape[0], 1)


def _typical(
    model: BaseModel, values: Float[Array, "T D N"], labels: Array, is_followed: Bool[Array, "T N"]
) -> Float[Array, "M T V"]:
    """Return each cluster's mean of each measured channel; for a log-normal one, the geometric mean."""
    member, means = jax.nn.one_hot(labels, model.num_clusters, dtype=values.dtype), []
    for channel in model.measured_channels:
        is_log = isinstance(model.channel_families[channel], LogNormal)
        own = jnp.where(
            is_followed, jnp.log(values[:, channel]) if is_log else values[:, channel], 0
        )
        mean = nx.matmul(own, member) / nx.matmul(is_followed.astype(values.dtype), member)
        means.append((jnp.exp(mean) if is_log else mean).T)
    return jnp.stack(means, axis=2)


def _courses(
    model: BaseModel, simulated: Simulation, ends: Ends | None, study: _Study
) -> dict[str, Array]:
    """Describe each cluster at the reported times, among those who have entered and have not ended."""
    clusters, processes, width = model.num_clusters, len(model.num_states), max(model.num_states)
    (values, paths), labels = (jnp.moveaxis(x, 0, -1) for x in simulated[:2]), simulated.labels
    is_followed = _is_followed(ends, paths[:, 0].shape) & study.has_entered
    process = nx.positions(processes, 1)
    where = labels, nx.positions(len(paths), 2), process, paths
    course = nx.tally((clusters, len(paths), processes, width), where, is_followed[:, None])
    made = labels, process, paths[:-1], paths[1:]
    is_made = study.is_moving & is_followed[:-1] & is_followed[1:]
    return {
        "course": course / course.sum(3, keepdims=True),
        "moves": nx.tally((clusters, processes, width, width), made, is_made[:, None]),
    } | ({"typical": _typical(model, values, labels, is_followed)} if model.families else {})


@functools.partial(compiling.light_jit, static_argnums=(0,))
def _replicate(
    layout: Layout, model: BaseModel, study: _Study, plan: follow_up.Plan, keys: Array, draws: Any
) -> tuple[Statistics, tuple[Statistics, dict[str, Array], Ends | None]]:
    """Return the data's statistics; and at each draw a new study's, with its courses and endings."""

    def one(row: tuple[Array, Any]) -> tuple[Statistics, dict[str, Array], Ends | None]:
        simulated, ends = regular = simulate_like(row[0], model, row[1], study.planned)
        if study.regular is not None:
            regular = simulate_like(jax.random.fold_in(row[0], 3), model, row[1], study.regular)
        shown = simulated.observations
        found = _courses(model, regular[0], regular[1], study)
        if model.families:
            ranges = (shown[..., None] > study.thirds[None, None]).sum(3)
            shown = jnp.where(np.equal(model.num_symbols, 0)[None, None], ranges, shown.astype(int))
        seen, values = (jnp.moveaxis(x, 0, -1) for x in (plan.seen(shown), simulated.observations))
        seen = jnp.where(_is_followed(ends, seen[:, 0].shape)[:, None], seen, -1)
        if model.families:
            found["replicated_distribution"] = statistics.shares_below(
                values, seen >= 0, study.percentiles
            )
        return statistics.of_study(layout, seen, study.planned_places, study.arms), found, ends

    real = statistics.of_study(layout, study.symbols, study.places, study.arms)
    return real, lax.map(one, (keys, draws))


def _incidence(
    panel: Panel, times: Float[np.ndarray, "draw N"], causes: Int[np.ndarray, "draw N"]
) -> tuple[Float[np.ndarray, "time J"], Float[np.ndarray, "draw time J"]]:
    """Return the Aalen-Johansen estimates of the data, and of the studies with these ends."""
    again = [aalen_johansen.of_panel(panel, x) for x in zip(times, causes, strict=True)]
    return aalen_johansen.of_panel(panel), np.array(again)


def _endings(panel: Panel, planned: Panel, ends: Ends, arms: Arms | None) -> dict[str, np.ndarray]:
    """Return the incidence among everyone, and within each arm."""
    times, causes, found = end_times(planned, ends), np.asarray(ends.cause), {}
    found["observed_incidence"], found["replicated_incidence"] = _incidence(panel, times, causes)
    if arms is not None:
        members = (np.flatnonzero(arms.of_individual == arm) for arm in range(len(arms.names)))
        each = [_incidence(retiming.of_some(panel, x), times[:, x], causes[:, x]) for x in members]
        found["observed_arm_incidence"] = np.stack([real for real, _ in each])
        found["replicated_arm_incidence"] = np.stack([again for _, again in each], axis=1)
    return found


def predictive_check(
    model: BaseModel, params: Any, panel: Panel, num_draws: int, seed: int
) -> xr.Dataset:
    """Simulate the study again at draws [chain, draw, ...]. `Fit.predictive_check` describes it."""
    params, rng, binned = pooled(params), np.random.default_rng(seed), bins.binned(panel)
    thirds, percentiles = (bins.cuts(panel, shares) for shares in (bins.THIRDS, bins.PERCENTILES))
    most = _MOST_IN_CONTINUOUS_TIME if model.continuous_time else _MOST_INDIVIDUALS
    some = np.sort(rng.permutation(len(panel.ids))[:most])
    panel = retiming.of_some(panel, some)
    observed = binned.observations[some]
    width = max(binned.num_symbols)
    zeros = model.channel_zeros
    planned, plan = follow_up.plan_of(
        model, params.emission.mean((0, 1)), panel, observed, width, rng
    )
    places = retiming.reporting_steps(panel)
    arms = arms_of(model, panel)
    arm = arms.of_individual if arms else np.zeros(len(some), int)
    layout = Layout(width, len(panel.times), int(arm.max()) + 1, panel.unordered_channels)
    has_plain_moves = not (model.continuous_time or model.causes)
    study = _Study(
        np.moveaxis(observed, 0, -1),
        thirds - zeros[:, None],
        percentiles - zeros[:, None],
        places.T,
        retiming.reporting_steps(planned).T,
        arm,
        np.arange(len(panel.times))[:, None] >= panel.entry_places,
        np.arange(1, len(panel.times))[:, None]
        < series_lengths(retiming.on_grid(panel).observations),
        planned.data(model),
        None if has_plain_moves else retiming.followed_throughout(model, panel),
    )
    chosen = spaced(len(params.weights), check_count("num_draws", num_draws))
    rows = keys_for(seed, len(chosen)), jax.tree.map(lambda x: x[chosen], params)
    real, (simulated, found, ends) = jax.device_get(_replicate(layout, model, study, plan, *rows))
    if panel.values is not None:
        found["typical"] = found["typical"] + zeros[model.measured_channels]
        below = (panel.values[..., None] <= percentiles).sum((0, 1))
        found["observed_distribution"] = below / np.maximum((observed >= 0).sum((0, 1)), 1)[:, None]
        found["threshold"] = percentiles
    found |= {} if ends is None else _endings(panel, planned, ends, arms)
    counts = np.zeros((layout.num_arms, layout.num_times, len(panel.channels)), int)
    np.add.at(counts, (arm[:, None], places), observed >= 0)
    found["count"] = counts.sum(0)
    found |= {"arm_count": counts, "arm_size": np.bincount(arm)} if arms else {}
    variables: dict[str, tuple] = {name: (_OTHER_AXES[name], x) for name, x in found.items()}
    for (suffix, axes), seen, again in zip(_AXES.items(), real, simulated, strict=True):
        if seen is not None:
            variables[f"observed{suffix}"] = axes, seen
            variables[f"replicated{suffix}"] = ("draw", *axes), again
    check = named(model, panel, variables).assign_coords(time=("step", panel.times))
    if arms is None:
        return check
    return check.assign_coords(arm=list(arms.names)).assign_attrs(arm_covariate=arms.covariate)
