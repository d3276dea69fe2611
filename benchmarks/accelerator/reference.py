"""The posterior at some draws, as the CPU computes it in float64."""

from typing import NamedTuple

import jax
import numpy as np

import chmm_jax as cj
from benchmarks.accelerator import figures
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.inputs import Observations
from chmm_jax.runtime import compiling

_BATCH = 250


class Values(NamedTuple):
    """All have the axes [chain, draw] first."""

    coordinates: np.ndarray
    logdensity: np.ndarray
    gradient: np.ndarray
    log_prior: np.ndarray


@compiling.Program
def _at_a_batch(model: BaseModel, layout: Layout, draws: AnyParams) -> Values:
    def at(params: AnyParams) -> Values:
        point = target.unconstrain(model, params)
        value, gradient = jax.value_and_grad(target.logdensity(model, layout))(point)
        return Values(point, value, gradient, target.logprior(model)(point))

    return jax.lax.map(at, draws)


def at_draws(model: BaseModel, data: Observations, draws: AnyParams, **others: object) -> Values:
    """Evaluate draws [chain, draw]. `data` and `others` are as in `cj.prepare`."""
    shape = draws.weights.shape[:2]
    count = shape[0] * shape[1]
    pooled = jax.tree.map(lambda x: np.asarray(x, float).reshape(count, *x.shape[2:]), draws)
    rows = np.resize(np.arange(count), (-(-count // _BATCH), _BATCH))
    with figures.on_the_cpu_in_float64():
        layout = target.for_chains(model, cj.prepare(model, data, **others))
        batches = (jax.tree.map(lambda x, some=some: x[some], pooled) for some in rows)
        parts = [jax.device_get(_at_a_batch(model, layout, batch)) for batch in batches]
    return jax.tree.map(
        lambda *x: np.concatenate(x)[:count].reshape(shape + x[0].shape[1:]), *parts
    )
