"""The result of a fit, as labelled arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.errors import check_count
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.naming import named, on_the_grid, probability_table
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import individuals, replication
from chmm_jax.posterior.draws import pooled, spaced
from chmm_jax.results import (
    descriptions,
    endings,
    misfit,
    quantities,
    state_names,
    summary,
    verdict,
)
from chmm_jax.results.quantities import Drawn
from chmm_jax.sampling import mode_shares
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

    @property
    def typical_ess(self) -> float:
        """The median bulk ESS of the parameters; one if there are too few draws to tell."""
        return float(max(np.nan_to_num(self._table["ess_bulk"].median()), 1))

    @functools.cached_property
    def binned(self) -> Panel:
        """The panel as the predictive check has it: on a grid, and with measured channels cut into thirds."""
        return retiming.on_grid(bins.binned(self.panel))

    @functools.cached_property
    def _descriptions(self) -> list[str]:
        return descriptions.of_parameters(self.model, self.panel, self.state_names)

    @functools.cached_property
    def _verdict_on_sampling(self) -> verdict.Verdict:
        return verdict.judge(self, self._table.set_axis(self._descriptions))

    @functools.cached_property
    def verdict(self) -> verdict.Verdict:
        """Whether the posterior can be trusted and the model fits, and what to try where not."""
        judged = self._verdict_on_sampling
        misses = misfit.findings(self.model, self.binned, self.predictive_check())
        return dataclasses.replace(judged, findings=(*judged.findings, *misses))

    @functools.cached_property
    def state_names(self) -> list[tuple[str, ...]]:
        """For each process, what every output calls its states.

        A state is named after the result that it shows. If the fit has found that in some cluster
        it mostly shows another, it is called "state" and its number, and the verdict says so. Two or three
        states that only measurements show are "low", "middle" and "high".
        """
        return state_names.of_fit(self.model, self.panel, self.params)

    @functools.cached_property
    def testing_channels(self) -> list[int]:
        """The channels that have a sensitivity and a specificity, or an accuracy."""
        return state_names.testing_channels(self.model, self.panel, self.params)

    def _once(self, function: Callable, **options: Any) -> Any:
        """Compute something from the draws once, since several plots ask for the same."""
        known, key = self.__dict__.setdefault("_known", {}), (function, *options.items())
        if key not in known:
            known[key] = function(model=self.model, panel=self.panel, params=self.params, **options)
        return known[key]

    def summary(self, described: bool = False) -> summary.Summary:
        """Return a data frame with a row for each estimated entry. It prints the verdict first.

        Its index numbers states and symbols. If `described`, a last column `description` says in words
        what each row is.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> list(fit.summary())[:5]
            ['mean', 'sd', 'q5', 'median', 'q95']
        """
        table = self._table.assign(description=self._descriptions) if described else self._table
        return summary.Summary.of(table, self.verdict)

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
        `name_k` is the name of the state whose probability is in `probability_k`. With causes the rows stop
        where follow-up does. In continuous time they are at each individual's own times.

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
        mean_time, sensitivity and specificity (or accuracy, for levels with no order),
        coupling_odds_ratio, and membership_, initial_ and
        transition_odds_ratio for one unit of a covariate. For a covariate of more than two values,
        the same names with `_per_sd` are for one standard deviation, which is in the column `sd`.
        A measured channel has state_mean or state_median and its family's other quantities, and an
        emission_difference or emission_ratio for each covariate.
        In continuous time the moves have a transition_rate for one unit of the table's time, and their ratios
        are named `_rate_ratio`. With causes there is a column `cause`, and the quantities
        ending_probability or ending_rate, hazard_ratio for a state, ending_hazard_ratio for a
        covariate, and cluster_hazard_ratio. A mean time then lasts until a move or an ending.
        Probabilities, rates and times hold with the other processes in state 0 and the covariates at
        their centres. The column `description` says in words what each row is.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> sizes = fit.quantities().query("quantity == 'cluster_size'")
            >>> round(float(sizes["mean"].sum()), 3)
            1.0
        """
        return self.drawn_quantities.summarised(probability)

    def incidence(
        self, probability: float = 0.9, num_draws: int = 200, seed: int = 0
    ) -> pd.DataFrame:
        """Return the share who have ended by each cause at each time, beside the Aalen-Johansen estimate.

        There is a row for each `cluster` and "all", each `cause` and each `time`. The model's share is
        averaged over everyone, each followed from its entry along its own covariates. In a large study a
        random sample may stand in: `method` says so, and `sampling_error` is the standard error that this
        gives the mean. The column `aalen_johansen` needs no model in "all". In a cluster it weighs each
        individual by its probability of belonging there.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("trial")  # a run whose follow-up ends in death
            >>> list(fit.incidence())[:8]
            ['cluster', 'cause', 'time', 'mean', 'lower', 'median', 'upper', 'aalen_johansen']
        """
        options = {"probability": probability, "num_draws": num_draws, "seed": seed}
        return self._once(self._incidence, **options).copy()

    def _incidence(self, **arguments: Any) -> pd.DataFrame:
        return endings.incidence(
            membership=self.individuals["cluster_probability"].values, **arguments
        )

    @property
    def drawn_quantities(self) -> "Drawn":
        """The draws behind `quantities`."""
        return self._once(quantities.drawn)

    def predictive_check(self, num_draws: int = 200, seed: int = 0) -> xr.Dataset:
        """Simulate the study again from the posterior, with the same visits missing.

        At most 20,000 random individuals take part. A statistic is NaN where there is nothing to count.
        These statistics are each returned as `observed`, and as `replicated` for each draw:

        - with no suffix, each symbol's share [step, channel, symbol] of the `count` results;
        - with `_change`, the share [channel, from_symbol, to_symbol] of each result at a channel's next
          visit;
        - with `_correlation`, that of two channels [channel, other_channel] at one visit, in whether they
          show their first symbol;
        - with `_agreement`, the correlation [channel] of a result in the first third of an individual's
          with one in the last third;
        - with `_between`, the share [channel] of the variance that lies between individuals' own averages;
        - with `_arm`, each symbol's share [arm, step, channel, symbol] of the `arm_count` results.

        The arms are the values of the attribute `arm_covariate`, with `arm_size` individuals each. That is
        the treatment, or else the model's first covariate that is fixed in time and has at most five values.

        `course` is the share of each cluster's simulated members in each state, and `moves` counts
        their moves up to each one's last visit.

        The symbols of a measured channel are the thirds of its observed values. It also has `_distribution`,
        the share [channel, cut] of its values up to each `threshold`, and each cluster's `typical` value.

        With causes the endings are simulated too. `course` is then among those who have not ended, and
        `_incidence` [step, cause] is the Aalen-Johansen estimate, and `_arm_incidence` each arm's. In
        continuous time, at most 3,000 individuals are simulated at their own times, and each visit counts at
        the nearest of the panel's `times`.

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
        state = "converged" if self._verdict_on_sampling.converged else "not converged"
        return f"{type(self).__name__}({self.settings.sampler}, {size}, {state})"
