"""The result of a fit, as labelled arrays."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.inference import individuals, pointwise, summary, verdict
from chmm_jax.inference.panel import Panel
from chmm_jax.inference.run import Run
from chmm_jax.inference.settings import Settings
from chmm_jax.model.structure import BaseModel


@dataclasses.dataclass(eq=False, repr=False)
class Result:
    """A posterior, with all that is needed to judge it and to repeat it.

    Attributes:
        model: the model that was fitted.
        panel: the data.
        settings: the options of the run, with the sampler and all counts decided.
        posterior: the draws, behind the axes `chain, draw`. Clusters are in order of falling weight.
        sample_stats: the sampler's statistics for each draw.
        log_likelihood: `observations` [chain, draw, individual] for some or all draws, and their
            `monte_carlo_variance` if they are estimates. Empty past 250,000 individuals.
        individuals: `cluster_probability` [individual, cluster] and `state_probability`
            [individual, step, process, state].
        history: why the sampler was chosen, the modes found, why it stopped, and its seconds.
    """

    model: BaseModel
    panel: Panel
    settings: Settings
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    log_likelihood: xr.Dataset
    individuals: xr.Dataset
    history: dict[str, Any]

    @property
    def params(self) -> Any:
        """The draws as a `Params` of NumPy arrays, with the axes `chain, draw` first."""
        return self.model.params_type(**{n: self.posterior[n].values for n in self.model.blocks})

    @functools.cached_property
    def _table(self) -> pd.DataFrame:
        return summary.table(self.model, self.posterior)

    @functools.cached_property
    def verdict(self) -> verdict.Verdict:
        """Whether the posterior can be trusted, and what to try where it cannot."""
        return verdict.judge(self, self._table)

    def summary(self) -> summary.Summary:
        """Return a data frame with a row for each estimated entry. It prints the verdict first."""
        return summary.Summary.of(self._table, self.verdict)

    def clusters(self) -> pd.DataFrame:
        """Return each individual's most probable cluster, and its probability of every cluster."""
        probabilities = self.individuals["cluster_probability"].values
        table = pd.DataFrame(probabilities, pd.Index(self.panel.ids, name="individual"))
        table = table.add_prefix("probability_")
        table.insert(0, "cluster", probabilities.argmax(1))
        return table

    def __repr__(self) -> str:
        size = f"{self.settings.num_chains} chains of {self.settings.num_samples} draws"
        state = "converged" if self.verdict.converged else "not converged"
        return f"{type(self).__name__}({self.settings.sampler}, {size}, {state})"


def labelled(
    model: BaseModel, panel: Panel, variables: dict[str, tuple], **attrs: Any
) -> xr.Dataset:
    """Make a data set of `(axes, values)` pairs, with the user's names on the axes that have some."""
    dataset = xr.Dataset(variables, attrs=attrs)
    processes = panel.process_names(model)
    names = {
        "process": processes,
        "source": processes,
        "channel": panel.channels,
        "individual": panel.ids,
    }
    return dataset.assign_coords(
        {axis: np.array(names.get(str(axis), range(size))) for axis, size in dataset.sizes.items()}
    )


def fields_of(run: Run) -> dict[str, Any]:
    """Return the fields of the result of a finished run."""
    model, panel, seed = run.model, run.panel, run.settings.seed
    label = functools.partial(labelled, model, panel)
    params, statistics = run.draws()
    if "diverging" in statistics:
        statistics["diverging"] = statistics["diverging"] > 0
    draw = ("chain", "draw")

    log_likelihood = xr.Dataset()
    if (scores := pointwise.log_likelihoods(model, params, run.data, seed)) is not None:
        log_likelihood = label({"observations": ((*draw, "individual"), scores.values)})
        log_likelihood = log_likelihood.assign_coords(draw=scores.draws)
        if scores.variance is not None:
            log_likelihood = log_likelihood.assign_coords(
                monte_carlo_variance=("individual", scores.variance)
            )

    marginals, how = individuals.average(individuals.marginals, model, params, run.data, seed)
    probabilities = {
        "cluster_probability": (("individual", "cluster"), marginals.clusters.T),
        "state_probability": (
            ("individual", "step", "process", "state"),
            np.moveaxis(marginals.states, -1, 0),
        ),
    }
    assert run.progress is not None
    return {
        "model": model,
        "panel": panel,
        "settings": run.settings,
        "posterior": label(
            {n: ((*draw, *b.axes), getattr(params, n)) for n, b in model.blocks.items()}
        ),
        "sample_stats": label({name: (draw, values) for name, values in statistics.items()}),
        "log_likelihood": log_likelihood,
        "individuals": label(probabilities, method=how),
        "history": {
            "reason": run.reason,
            "modes": [list(mode) for mode in run.modes],
            "ending": run.ending,
            "seconds": run.progress.seconds,
        },
    }
