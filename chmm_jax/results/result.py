"""The result of a fit, as labelled arrays."""

import dataclasses
import functools
import platform
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.errors import check_count
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.naming import named, on_the_grid, probability_table
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import individuals, pointwise, replication
from chmm_jax.posterior.draws import pooled, spaced
from chmm_jax.results import quantities, state_names, summary, verdict
from chmm_jax.runtime import threads
from chmm_jax.sampling import mode_shares
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings


@dataclasses.dataclass(eq=False, repr=False)
class Result:
    """A posterior, with all that is needed to judge it and to repeat it.

    Attributes:
        model: the model that was fitted.
        panel: the data.
        settings: the options of the run, with the sampler and all counts decided.
        posterior: the draws, behind the axes `chain, draw`. Clusters are in order of falling
            weight, except that those named by known labels keep their numbers.
        sample_stats: the sampler's statistics for each draw.
        log_likelihood: `observations` [chain, draw, individual] for some or all draws, and their
            `monte_carlo_variance` if they are estimates. Empty past 250,000 individuals.
        individuals: `cluster_probability` [individual, cluster] and `state_probability`
            [individual, step, process, state]. If the chains averaged them, their Monte Carlo
            standard errors have the same names with `_mcse`.
        history: why the sampler was chosen, where it ran, what the search found, why it stopped, its
            seconds, and the versions that ran.

    Example:
        >>> import chmm_jax as cj
        >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
        >>> fit.summary().index[0]
        'weights[0]'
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
        """The draws as a `Params` of NumPy arrays, with the axes `chain, draw` first.

        Use them with this fit's `model`, which knows where its covariates are centred.
        """
        return self.model.params_type(**{n: self.posterior[n].values for n in self.model.blocks})

    @functools.cached_property
    def _table(self) -> pd.DataFrame:
        return summary.table(self.model, self.posterior)

    @functools.cached_property
    def verdict(self) -> verdict.Verdict:
        """Whether the posterior can be trusted, and what to try where it cannot."""
        return verdict.judge(self, self._table)

    @functools.cached_property
    def state_names(self) -> list[tuple[str, ...]]:
        """For each process, what every output calls its states.

        A state is named after the result that it shows. If the fit has found that in some cluster
        it mostly shows another, it is called "state" and its number, and the verdict says so.
        """
        return state_names.of_fit(self.model, self.panel, self.params)

    def _once(self, function: Callable, **options: Any) -> Any:
        """Compute something from the draws once, since several plots ask for the same."""
        known, key = self.__dict__.setdefault("_known", {}), (function, *options.items())
        if key not in known:
            known[key] = function(model=self.model, panel=self.panel, params=self.params, **options)
        return known[key]

    def summary(self) -> summary.Summary:
        """Return a data frame with a row for each estimated entry. It prints the verdict first.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> list(fit.summary())[:5]
            ['mean', 'sd', 'q5', 'median', 'q95']
        """
        return summary.Summary.of(self._table, self.verdict)

    def modes(self) -> pd.DataFrame:
        """Return a row for each mode that the search found, heaviest first.

        The columns are the `logdensity` of its peak, the `num_starts` that led to it, and its
        `estimated_share` of the posterior. With the sampler hmc they are also its `share` of the
        draws, that share's `share_mcse`, and each cluster's mean size in those draws, which is NaN
        if it has none. `sample_stats["mode"]` says which draws they are.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> list(fit.modes())[:3]
            ['logdensity', 'num_starts', 'estimated_share']
        """
        sizes = quantities.cluster_sizes(self.model, self.panel, pooled(self.params))
        sizes = sizes.reshape(self.params.weights.shape)
        return mode_shares.table(self.history.get("search"), mode_shares.mode_of_draws(self), sizes)

    def clusters(self) -> pd.DataFrame:
        """Return each individual's most probable cluster, and its probability of every cluster.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> list(fit.clusters())
            ['cluster', 'probability_0', 'probability_1']
        """
        return probability_table(self.individuals["cluster_probability"])

    def states(self) -> pd.DataFrame:
        """Return the most probable state of each individual, time and process, and all probabilities.

        The column `extrapolated` marks the times before an individual's first result and after the last.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> list(fit.states().index.names)
            ['individual', 'time', 'process']
        """
        probabilities = on_the_grid(self.individuals["state_probability"], self.panel)
        return probability_table(probabilities, self.state_names)

    def latent_draws(self, num_draws: int | None = None, seed: int = 0) -> xr.Dataset:
        """Draw everyone's cluster and states at each posterior draw, or at `num_draws` of each chain.

        Returns `labels` [chain, draw, individual] and `states` [chain, draw, individual, step,
        process]. The attribute `method` says whether they are exact, as for `individuals`.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.latent_draws(num_draws=2)["labels"].dims
            ('chain', 'draw', 'individual')
        """
        total = self.posterior.sizes["draw"]
        draws = spaced(total, total if num_draws is None else check_count("num_draws", num_draws))
        params, axes = (
            jax.tree.map(lambda x: x[:, draws], self.params),
            ("chain", "draw", "individual"),
        )
        data, limit = self.panel.data(self.model), self.settings.max_gigabytes
        labels, states, how = individuals.latent_draws(self.model, params, data, seed, limit)
        variables = {"labels": (axes, labels), "states": ((*axes, "step", "process"), states)}
        dataset = named(self.model, self.panel, variables, method=how)
        return on_the_grid(dataset, self.panel).assign_coords(draw=draws)

    def quantities(self, probability: float = 0.9) -> pd.DataFrame:
        """Return the quantities that studies report, each with its mean, median and interval.

        The column `quantity` is one of: cluster_size, initial_probability, transition_probability,
        mean_time, sensitivity, specificity, coupling_odds_ratio, and membership_, initial_ and
        transition_odds_ratio for one unit of a covariate. For a covariate of more than two values,
        the same names with `_per_sd` are for one standard deviation, which is in the column `sd`.
        Transition probabilities and times hold with the other processes in state 0 and the covariates
        at their centres.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> sizes = fit.quantities().query("quantity == 'cluster_size'")
            >>> round(float(sizes["mean"].sum()), 3)
            1.0
        """
        return self._once(quantities.table, probability=probability).copy(deep=True)

    def predictive_check(self, num_draws: int = 200, seed: int = 0) -> xr.Dataset:
        """Simulate the study again from the posterior, with the same visits missing.

        Returns each symbol's share [step, channel, symbol], `observed` and `replicated` for each draw
        (NaN where `count` is zero), and each cluster's `course`: the share of its simulated members in
        each state (NaN for a draw with no member). At most 20,000 random individuals take part.

        If a result shows an absorbing state and ends follow-up, as a death does, it also ends a simulated
        individual's. One who outlives the real one goes on with the visits of another who was followed.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.predictive_check()["replicated"].dims
            ('draw', 'step', 'channel', 'symbol')
        """
        return self._once(replication.predictive_check, num_draws=num_draws, seed=seed).copy(
            deep=True
        )

    def __repr__(self) -> str:
        size = f"{self.settings.num_chains} chains of {self.settings.num_samples} draws"
        state = "converged" if self.verdict.converged else "not converged"
        return f"{type(self).__name__}({self.settings.sampler}, {size}, {state})"


def _of_individuals(run: Run, params: Any) -> tuple[dict[str, tuple], str]:
    """Return the variables of `Result.individuals`, and how they were computed."""
    if run.averages is None:
        probabilities, how = individuals.average(
            individuals.marginals, run.model, params, run.data, run.settings.seed
        )
        arrays = {"": probabilities}
    else:
        arrays = {"": run.averages.probabilities, "_mcse": run.averages.errors}
        how = f"averages over {run.averages.num_sweeps} sweeps of the chains"
    axes = {
        "cluster": ("individual", "cluster"),
        "state": ("individual", "step", "process", "state"),
    }
    return {
        f"{name}_probability{suffix}": (axes[name], values)
        for suffix, both in arrays.items()
        for name, values in zip(axes, both, strict=True)
    }, how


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
            time=("step", panel.times)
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
                jax.default_backend(): str(params.weights.dtype),
            },
        },
    }
