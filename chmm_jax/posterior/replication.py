"""Data simulated from the posterior, and the predictive check made of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax

from chmm_jax.errors import check_count
from chmm_jax.model.data import Data
from chmm_jax.model.simulation import simulate_like
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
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
        labels=None,
        notes=("These data are simulated.",),
        warnings=(),
    )


@compiling.light_jit
def _replicate(
    model: BaseModel, data: Data, plan: follow_up.Plan, keys: Array, draws: Any
) -> tuple[Statistics, tuple[Statistics, Array, Array]]:
    """Return the statistics of the data, and at each draw those of a new study and of its hidden states."""
    clusters, processes, width = model.num_clusters, len(model.num_states), max(model.num_states)
    steps, process = len(data.symbols), nx.positions(processes, 1)

    def one(row: tuple[Array, Any]) -> tuple[Statistics, Array, Array]:
        observations, states, labels = simulate_like(row[0], model, row[1], data)
        paths, seen = (jnp.moveaxis(x, 0, -1) for x in (states, plan.seen(observations)))
        where = labels, nx.positions(steps, 2), process, paths
        course = nx.tally((clusters, steps, processes, width), where, jnp.ones(paths.shape, bool))
        made = labels, process, paths[:-1], paths[1:]
        moves = nx.tally((clusters, processes, width, width), made, data.at_risk[1:, None])
        shown = statistics.of_study(seen, max(model.num_symbols))
        return shown, course / course.sum(3, keepdims=True), moves

    return statistics.of_study(data.symbols, max(model.num_symbols)), lax.map(one, (keys, draws))


def predictive_check(
    model: BaseModel, params: Any, panel: Panel, num_draws: int, seed: int
) -> xr.Dataset:
    """Simulate the study again at draws [chain, draw, ...]. `Fit.predictive_check` describes it."""
    data, params = panel.data(model), pooled(params)
    rng = np.random.default_rng(seed)
    data = data.take(np.sort(rng.permutation(len(panel.ids))[:_MOST_INDIVIDUALS]))
    observed = np.moveaxis(data.symbols, -1, 0)
    plan = follow_up.plan_of(model, params.emission.mean((0, 1)), observed, rng)
    chosen = spaced(len(params.weights), check_count("num_draws", num_draws))
    keys = keys_for(seed, len(chosen))
    real, (simulated, course, moves) = jax.device_get(
        _replicate(model, data, plan, keys, jax.tree.map(lambda x: x[chosen], params))
    )
    variables: dict[str, tuple] = {
        "count": (("step", "channel"), (observed >= 0).sum(0)),
        "course": (("draw", "cluster", "step", "process", "state"), course),
        "moves": (("draw", "cluster", "process", "from_state", "to_state"), moves),
    }
    for (suffix, axes), seen, again in zip(_AXES.items(), real, simulated, strict=True):
        variables[f"observed{suffix}"] = axes, seen
        variables[f"replicated{suffix}"] = ("draw", *axes), again
    return named(model, panel, variables).assign_coords(time=("step", panel.times))
