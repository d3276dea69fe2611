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
from chmm_jax.panel.naming import named
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import follow_up
from chmm_jax.posterior.draws import keys_for, pooled, spaced
from chmm_jax.runtime import compiling

_MOST_INDIVIDUALS = 20_000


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


def _shares(observations: Any, symbols: int) -> Any:
    """Return [T, D, L]: each symbol's share of the values that are not missing; NaN if none are."""
    counts = (observations[..., None] == np.arange(symbols)[None, None, None]).sum(0)
    with np.errstate(invalid="ignore"):
        return counts / counts.sum(2, keepdims=True)


@compiling.light_jit
def _replicate(
    model: BaseModel, data: Data, plan: follow_up.Plan, keys: Array, draws: Any
) -> tuple[Array, Array]:
    width = max(model.num_states)

    def one(row: tuple[Array, Any]) -> tuple[Array, Array]:
        simulated = simulate_like(row[0], model, row[1], data)
        member, state = (
            jax.nn.one_hot(simulated.labels, model.num_clusters),
            jax.nn.one_hot(simulated.states, width),
        )
        course = (
            jnp.einsum("nm,ntck->mtck", member, state, precision="highest")
            / member.sum(0)[:, None, None, None]
        )
        return _shares(plan.seen(simulated.observations), max(model.num_symbols)), course

    return lax.map(one, (keys, draws))


def predictive_check(
    model: BaseModel, params: Any, panel: Panel, num_draws: int, seed: int
) -> xr.Dataset:
    """Simulate the study again at draws [chain, draw, ...]. `Fit.predictive_check` describes it."""
    data, params = panel.data(model), pooled(params)
    rng = np.random.default_rng(seed)
    data = data.take(np.sort(rng.permutation(len(panel.ids))[:_MOST_INDIVIDUALS]))
    axes, observed = ("step", "channel", "symbol"), np.moveaxis(data.symbols, -1, 0)
    plan = follow_up.plan_of(model, params.emission.mean((0, 1)), observed, rng)
    chosen = spaced(len(params.weights), check_count("num_draws", num_draws))
    keys = keys_for(seed, len(chosen))
    shares, course = jax.device_get(
        _replicate(model, data, plan, keys, jax.tree.map(lambda x: x[chosen], params))
    )
    variables = {
        "observed": (axes, _shares(observed, max(model.num_symbols)).astype(shares.dtype)),
        "count": (axes[:2], (observed >= 0).sum(0)),
        "replicated": (("draw", *axes), shares),
        "course": (("draw", "cluster", "step", "process", "state"), course),
    }
    return named(model, panel, variables).assign_coords(time=("step", panel.times))
