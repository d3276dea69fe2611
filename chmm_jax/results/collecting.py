"""From a finished run to the fields of its `Result`."""

import functools
import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from chmm_jax.model.params import AnyParams
from chmm_jax.posterior import individuals, pointwise
from chmm_jax.posterior.naming import named, time_of_steps
from chmm_jax.runtime import threads
from chmm_jax.sampling.run import Run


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


def fields_of(run: Run) -> dict[str, Any]:
    """Return the fields of the result of a finished run."""
    model, panel, seed = run.model, run.panel, run.settings.seed
    name_axes = functools.partial(named, model, panel)
    params, statistics = run.draws()
    if "diverging" in statistics:
        statistics["diverging"] = statistics["diverging"] > 0
    if "mode" in statistics:
        statistics["mode"] = statistics["mode"].astype(np.int32)
    draw, modes = ("chain", "draw"), run.search["modes"] if run.search else []
    top = max((mode["logdensity"] for mode in modes), default=0)

    with threads.meanwhile(lambda: _of_individuals(run, params)) as averaged:
        scores = pointwise.log_likelihoods(model, params, run.data, seed)

    log_likelihood = xr.Dataset()
    if scores is not None:
        log_likelihood = name_axes({"observations": ((*draw, "individual"), scores.values)})
        log_likelihood = log_likelihood.assign_coords(draw=scores.draws)
        if scores.variance is not None:
            log_likelihood = log_likelihood.assign_coords(
                monte_carlo_variance=("individual", scores.variance)
            )

    probabilities, how = averaged.result()
    assert run.progress is not None
    return {
        "model": model,
        "panel": panel,
        "settings": run.settings,
        "posterior": name_axes(
            {n: ((*draw, *b.axes), getattr(params, n)) for n, b in model.blocks.items()}
        ),
        "sample_stats": name_axes({name: (draw, values) for name, values in statistics.items()}),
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
