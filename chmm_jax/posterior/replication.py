"""Data simulated from the posterior, and the predictive check made of them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax
from jaxtyping import Float

from chmm_jax.errors import check_count
from chmm_jax.model.data import Data
from chmm_jax.model.families.continuous import LogNormal
from chmm_jax.model.inputs import readings
from chmm_jax.model.simulation import simulate_like, with_zeros
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.panel import bins
from chmm_jax.panel.naming import named
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import follow_up, statistics
from chmm_jax.posterior.draws import keys_for, pooled, spaced
from chmm_jax.posterior.statistics import Statistics
from chmm_jax.runtime import compiling

_MOST_INDIVIDUALS = 20_000
_AXES = {
    "": ("step", "channel", "symbol"),
    "_change": ("channel", "from_symbol", "to_symbol"),
    "_correlation": ("channel", "other_channel"),
}
"""How the variables of each field of `Statistics` end, and their axes."""

_OTHER_AXES = {
    "course": ("draw", "cluster", "step", "process", "state"),
    "moves": ("draw", "cluster", "process", "from_state", "to_state"),
    "typical": ("draw", "cluster", "step", "measured_channel"),
    "threshold": ("channel", "cut"),
    "observed_distribution": ("channel", "cut"),
    "replicated_distribution": ("draw", "channel", "cut"),
}


def new_individuals(
    panel: Panel, count: int | None, steps: int | None, rng: np.random.Generator
) -> Panel:
    """Return a panel without results, whose covariates are those of random individuals."""
    count = len(panel.ids) if count is None else check_count("num_individuals", count)
    steps = len(panel.times) if steps is None else check_count("num_steps", steps)
    rows = np.resize(rng.permutation(len(panel.ids)), count)
    panel = panel.with_steps(steps)
    return dataclasses.replace(
        panel,
        observations=np.full((count, steps, len(panel.channels)), -1, np.int8),
        ids=tuple(str(number) for number in range(1, count + 1)),
        covariates={name: values[rows] for name, values in panel.covariates.items()},
        values=None
        if panel.values is None
        else np.full((count, steps, len(panel.channels)), np.nan),
        labels=None,
        notes=("These data are simulated.",),
        warnings=(),
    )


def filled(model: BaseModel, panel: Panel, simulated: np.ndarray) -> Panel:
    """Return `panel` with the results that `simulate_like` drew for it."""
    if not model.families:
        return dataclasses.replace(panel, observations=simulated)
    symbols, values = readings.split(
        model, with_zeros(model, simulated), np.zeros(simulated.shape, bool)
    )
    return dataclasses.replace(panel, observations=symbols.astype(np.int8), values=values)


class _Study(NamedTuple):
    """The real study's results [T, D, N], with measured ones in thirds; and the cuts, less each `zero`."""

    symbols: Any
    thirds: Any
    percentiles: Any


def _typical(
    model: BaseModel, values: Float[Array, "T D N"], labels: Array
) -> Float[Array, "M T V"]:
    """Return each cluster's mean of each measured channel; for a log-normal one, the geometric mean."""
    member, means = jax.nn.one_hot(labels, model.num_clusters, dtype=values.dtype), []
    for channel in model.measured_channels:
        is_log = isinstance(model.channel_families[channel], LogNormal)
        mean = (
            nx.matmul(jnp.log(values[:, channel]) if is_log else values[:, channel], member)
            / member.sum(0)[None]
        )
        means.append((jnp.exp(mean) if is_log else mean).T)
    return jnp.stack(means, axis=2)


@functools.partial(compiling.light_jit, static_argnums=(0,))
def _replicate(
    symbol_count: int,
    model: BaseModel,
    data: Data,
    study: _Study,
    plan: follow_up.Plan,
    keys: Array,
    draws: Any,
) -> tuple[Statistics, tuple[Statistics, dict[str, Array]]]:
    """Return the statistics of the data, and at each draw those of a new study and of its hidden states."""
    clusters, processes, width = model.num_clusters, len(model.num_states), max(model.num_states)
    steps, process = len(data.symbols), nx.positions(processes, 1)

    def one(row: tuple[Array, Any]) -> tuple[Statistics, dict[str, Array]]:
        drawn, states, labels = simulate_like(row[0], model, row[1], data)
        shown, found = drawn, {}
        if model.families:
            ranges = (drawn[..., None] > study.thirds[None, None]).sum(3)
            shown = jnp.where(np.equal(model.num_symbols, 0)[None, None], ranges, drawn.astype(int))
        paths, seen, values = (jnp.moveaxis(x, 0, -1) for x in (states, plan.seen(shown), drawn))
        if model.families:
            found["typical"] = _typical(model, values, labels)
            found["replicated_distribution"] = statistics.shares_below(
                values, seen >= 0, study.percentiles
            )
        where = labels, nx.positions(steps, 2), process, paths
        course = nx.tally((clusters, steps, processes, width), where, jnp.ones(paths.shape, bool))
        made = labels, process, paths[:-1], paths[1:]
        found["moves"] = nx.tally((clusters, processes, width, width), made, data.at_risk[1:, None])
        found["course"] = course / course.sum(3, keepdims=True)
        return statistics.of_study(seen, symbol_count), found

    return statistics.of_study(study.symbols, symbol_count), lax.map(one, (keys, draws))


def predictive_check(
    model: BaseModel, params: Any, panel: Panel, num_draws: int, seed: int
) -> xr.Dataset:
    """Simulate the study again at draws [chain, draw, ...]. `Fit.predictive_check` describes it."""
    params, rng, binned = pooled(params), np.random.default_rng(seed), bins.binned(panel)
    some = np.sort(rng.permutation(len(panel.ids))[:_MOST_INDIVIDUALS])
    observed, width = binned.observations[some], max(binned.num_symbols)
    zeros = np.array([family.zero if family else 0 for family in model.channel_families])
    thirds, percentiles = (bins.cuts(panel, shares) for shares in (bins.THIRDS, bins.PERCENTILES))
    study = _Study(
        np.moveaxis(observed, 0, -1), thirds - zeros[:, None], percentiles - zeros[:, None]
    )
    plan = follow_up.plan_of(model, params.emission.mean((0, 1)), observed, width, rng)
    chosen = spaced(len(params.weights), check_count("num_draws", num_draws))
    rows = keys_for(seed, len(chosen)), jax.tree.map(lambda x: x[chosen], params)
    real, (simulated, found) = jax.device_get(
        _replicate(width, model, panel.data(model).take(some), study, plan, *rows)
    )
    if panel.values is not None:
        found["typical"] = found["typical"] + zeros[model.measured_channels]
        below = (panel.values[some, ..., None] <= percentiles).sum((0, 1))
        found["observed_distribution"] = below / np.maximum((observed >= 0).sum((0, 1)), 1)[:, None]
        found["threshold"] = percentiles
    variables: dict[str, tuple] = {name: (_OTHER_AXES[name], x) for name, x in found.items()}
    variables["count"] = ("step", "channel"), (observed >= 0).sum(0)
    for (suffix, axes), seen, again in zip(_AXES.items(), real, simulated, strict=True):
        variables[f"observed{suffix}"] = axes, seen
        variables[f"replicated{suffix}"] = ("draw", *axes), again
    return named(model, panel, variables).assign_coords(time=("step", panel.times))
