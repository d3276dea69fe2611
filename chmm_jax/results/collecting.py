"""From a finished run, or from draws alone, to a `Result`."""

import functools
import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import individuals, pointwise
from chmm_jax.posterior.naming import named, time_of_steps
from chmm_jax.results.result import Result
from chmm_jax.runtime import threads
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings

_DRAW, _DRAWS_FOR_MEMBERSHIP = ("chain", "draw"), 50


def _of_individuals(run: Run, params: AnyParams) -> tuple[dict[str, tuple], str]:
    """Return the variables of `Result.individuals`, and how they were computed."""
    if run.averages is None:
        probabilities, how = individuals.average(
            individuals.marginals, run.model, params, run.data, run.settings.seed
        )
        arrays = {"": probabilities}
    else:
        arrays = {"": run.averages.probabilities, "_mcse": run.averages.errors}
        how = f"averages over {run.averages.num_sweeps} sweeps of the chains"
    variables: dict[str, tuple] = {}
    for suffix, (clusters, states) in arrays.items():
        variables[f"cluster_probability{suffix}"] = ("individual", "cluster"), clusters
        variables[f"state_probability{suffix}"] = (
            ("individual", "step", "process", "state"),
            run.data.at_given_steps(states, np.nan),
        )
    return variables, how


def _posterior(model: BaseModel, panel: Panel, params: AnyParams) -> xr.Dataset:
    blocks = model.blocks.items()
    return named(model, panel, {n: ((*_DRAW, *b.axes), getattr(params, n)) for n, b in blocks})


def _log_likelihood(
    model: BaseModel, panel: Panel, params: AnyParams, data: Data, seed: int
) -> xr.Dataset:
    if (scores := pointwise.log_likelihoods(model, params, data, seed)) is None:
        return xr.Dataset()
    found = named(model, panel, {"observations": ((*_DRAW, "individual"), scores.values)})
    found = found.assign_coords(draw=scores.draws)
    if scores.variance is None:
        return found
    return found.assign_coords(monte_carlo_variance=("individual", scores.variance))


def of_draws(model: BaseModel, panel: Panel, settings: Settings, params: AnyParams) -> Result:
    """Return as much of a result as the claims of its answers need, from draws [chain, draw, ...]."""
    data, seed = panel.data(model).checked_only_if(model.may_underflow), settings.seed
    membership = np.ones((len(panel.ids), 1))
    if model.num_clusters > 1:
        (membership, _), _ = individuals.average(
            individuals.marginals, model, params, data, seed, _DRAWS_FOR_MEMBERSHIP
        )
    return Result(
        model,
        panel,
        settings,
        posterior=_posterior(model, panel, params),
        sample_stats=xr.Dataset(),
        log_likelihood=_log_likelihood(model, panel, params, data, seed),
        individuals=xr.Dataset({"cluster_probability": (("individual", "cluster"), membership)}),
        history={},
    )


def fields_of(run: Run) -> dict[str, Any]:
    """Return the fields of the result of a finished run."""
    model, panel, seed = run.model, run.panel, run.settings.seed
    name_axes = functools.partial(named, model, panel)
    params, statistics = run.draws()
    if "diverging" in statistics:
        statistics["diverging"] = statistics["diverging"] > 0
    if "mode" in statistics:
        statistics["mode"] = statistics["mode"].astype(np.int32)
    modes = run.search["modes"] if run.search else []
    top = max((mode["logdensity"] for mode in modes), default=0)

    with threads.meanwhile(lambda: _of_individuals(run, params)) as averaged:
        log_likelihood = _log_likelihood(model, panel, params, run.data, seed)

    probabilities, how = averaged.result()
    assert run.progress is not None
    return {
        "model": model,
        "panel": panel,
        "settings": run.settings,
        "posterior": _posterior(model, panel, params),
        "sample_stats": name_axes({name: (_DRAW, values) for name, values in statistics.items()}),
        "log_likelihood": log_likelihood,
        "individuals": name_axes(probabilities, method=how).assign_coords(
            time=time_of_steps(panel)
        ),
        "history": {
            "reason": run.reason,
            "placement": str(run.placement),
            "modes": sorted([top - mode["logdensity"], mode["num_starts"]] for mode in modes),
            "search": run.search,
            "ending": run.ending,
            "seconds": run.progress.seconds,
            "versions": {name: version(name) for name in ("chmm-jax", "jax", "blackjax", "numpy")}
            | {
                "Python": platform.python_version(),
                run.placement.devices[0].platform: str(params.weights.dtype),
            },
        },
    }
