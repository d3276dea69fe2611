"""The methods that give a fit's tables, verdict and answers. Each hands its work to a file of this folder."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import pandas as pd
import xarray as xr

from chmm_jax.errors import check_count
from chmm_jax.posterior import individuals
from chmm_jax.posterior.draws import spaced
from chmm_jax.posterior.naming import named, on_the_grid, probability_table
from chmm_jax.results import (
    cautions,
    convergence,
    curves,
    membership,
    methods,
    misfit,
    prior_sensitivity,
    scenarios,
    summary,
)
from chmm_jax.results.answers import conclusions, overview, subgroups
from chmm_jax.results.intervals import Drawn
from chmm_jax.results.result import Result
from chmm_jax.results.summary import Verdict


class Interpreted(Result):
    """A `Result` with the methods that users call."""

    @functools.cached_property
    def _convergence(self) -> Verdict:
        return convergence.judge(self)

    @functools.cached_property
    def verdict(self) -> Verdict:
        """Whether the posterior can be trusted and the model fits, and what to try where not."""
        findings = (
            *self._convergence.findings,
            *cautions.findings(self),
            *misfit.findings(self.model, self.binned, self.replicated()),
            *conclusions.findings(self, self._conclusions),
        )
        return dataclasses.replace(self._convergence, findings=findings)

    @functools.cached_property
    def distinct_clusters(self) -> list[int]:
        """The clusters that count as subgroups."""
        return subgroups.distinct(self) if self.model.num_clusters > 1 else [0]

    @functools.cached_property
    def _conclusions(self) -> list[Drawn]:
        return conclusions.of_answers(self, self.distinct_clusters)

    @functools.cached_property
    def tested_conclusions(self) -> pd.DataFrame:
        """How far the figures of the answers lean on the priors."""
        return conclusions.tested(self, self._conclusions)

    def answers(self, interval: float | None = None) -> overview.Answers:
        """Say in sentences what any treatment does, which subgroups and links there are, and what to trust.

        `interval` is the probability of the intervals; by default the fit's.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> print(fit.answers().trust[0])
            The computation did not converge. Do not rely on any of these answers.
        """
        return self.with_interval(interval)._answers

    @functools.cached_property
    def _answers(self) -> overview.Answers:
        return overview.of_fit(self, self.verdict, self.distinct_clusters, self.tested_conclusions)

    def methods(self) -> str:
        """Return a paragraph of methods for a paper: the model, its priors, the sampling and the estimates.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.methods().startswith("We fitted a mixture of 2")
            True
        """
        return methods.paragraph(self, self._convergence.converged)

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
        table = self.parameter_table.drop(columns=[] if described else "description")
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
        return self.mode_table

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
        params = jax.tree.map(lambda x: x[:, draws], self.params)
        axes = ("chain", "draw", "individual")
        data, limit = self.panel.data(self.model), self.settings.max_gigabytes
        labels, states, how = individuals.latent_draws(self.model, params, data, seed, limit)
        variables = {"labels": (axes, labels), "states": ((*axes, "step", "process"), states)}
        dataset = named(self.model, self.panel, variables, method=how)
        return on_the_grid(dataset, self.panel).assign_coords(draw=draws)

    def quantities(self, probability: float | None = None) -> pd.DataFrame:
        """Return the quantities that studies report, each with its mean, median and interval.

        `lower` and `upper` are the reported interval, which is widened where the individuals differ more
        than the model allows. `posterior_lower` and `posterior_upper` are the plain one. Their `probability`
        is by default the fit's `interval`.

        The column `quantity` is one of: cluster_size, initial_probability, transition_probability,
        mean_time, sensitivity and specificity (or accuracy, for levels with no order),
        coupling_odds_ratio, and membership_, initial_ and
        transition_odds_ratio for one unit of a covariate. For a covariate of more than two values,
        the same names with `_per_sd` are for one standard deviation, which is in the column `sd`.
        A measured channel has state_mean or state_median and its family's other quantities, and an
        emission_difference, emission_ratio or emission_odds_ratio for each covariate. A covariate of a
        categorical channel has an accuracy_odds_ratio for each state and `result`. A random effect has
        transition_, ending_, emission_ or accuracy_random_sd, on the scale of its linear predictor.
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

    def curves(self, probability: float | None = None) -> pd.DataFrame:
        """Return the effect of each covariate that acts through a spline, steps or another function.

        There is a row for each `covariate`, each `value` over its range, and each thing that it acts on, with
        the labels of `quantities`. The effect is against the covariate's centre, with the others at their
        reference. If it interacts with a categorical one, `setting` names each other level of that.

        Example:
            >>> import chmm_jax as cj
            >>> cj.load("run").curves()  # doctest: +ELLIPSIS
            Traceback (most recent call last):
            chmm_jax.errors.InputError: No covariate of this fit acts through a curve...
        """
        return self._drawn_once(
            "curves",
            lambda: curves.drawn(self.model, self.panel, self.sample, self.drawn_quantities),
        ).summarised(probability)

    def incidence(
        self, probability: float | None = None, num_draws: int | None = None, seed: int = 0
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
            >>> list(fit.incidence())[:7]
            ['cluster', 'cause', 'time', 'mean', 'lower', 'median', 'upper']
        """
        return self.drawn_incidence(num_draws, seed).summarised(probability)

    def effect(
        self,
        treatment: str | None = None,
        *,
        horizon: int | None = None,
        probability: float | None = None,
        num_draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return each result and ending under each arm, and the differences from the reference arm.

        Everyone's arm is set to each value in turn, and the figures are averaged over the study's own
        individuals. The contrast thus passes through every place where the arm acts in the model.

        Args:
            treatment: a covariate of the model; by default the model's `treatment`.
            horizon: the number of steps in the whole follow-up. By default it lasts while a quarter of the
                individuals, and at least ten, are followed.
            probability: of the intervals; by default the fit's `interval`.
            num_draws: how many posterior draws are used; by default 200 to 1,000.
            seed: matters only where `method` says that individuals were sampled or simulated.

        Returns:
            A row for each `quantity`, `time` and `arm`. The quantity is the `mean` of a measured `channel`,
            the `share` of a `level` of another, the `risk` of the cause in `level`, or `time_alive`, the
            mean time without an ending. Results are among those still followed. `setting` is "value", or
            "difference" for that arm less the one in `against`. If the individuals entered at different
            times, time counts from each one's entry.

            Rows whose `time` is NaN are for the whole follow-up, up to the time `until`. For a result that
            is the average of the times after entry. The intervals are as in `quantities`.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("trial")  # a run whose follow-up ends in death
            >>> whole = fit.effect("arm").query("setting == 'difference' and time.isna()")
            >>> whole["quantity"].unique().tolist()
            ['share', 'risk', 'time_alive']
        """
        return self.drawn_effect(treatment, horizon, num_draws, seed).summarised(probability)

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

        `moves` counts the moves of each cluster's simulated members, up to each one's last visit.

        The symbols of a measured channel are the thirds of its observed values. It also has `_distribution`,
        the share [channel, cut] of its values up to each `threshold`.

        With causes the endings are simulated too. `_incidence` [step, cause] is the Aalen-Johansen estimate,
        and `_arm_incidence` each arm's. In continuous time, at most 3,000 individuals are simulated at their
        own times, and each visit counts at the nearest of the panel's `times`.

        If a result shows an absorbing state and ends follow-up, as a death does, it also ends a simulated
        individual's. One who outlives the real one goes on with the visits of another who was followed.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.predictive_check()["replicated"].dims
            ('draw', 'step', 'channel', 'symbol')
        """
        return self.replicated(num_draws, seed).copy(deep=True)

    def scenario(
        self,
        at: scenarios.Setting | None = None,
        against: scenarios.Setting | None = None,
        *,
        start: Mapping[str, str] | None = None,
        horizon: int | None = None,
        average: bool = False,
        probability: float | None = None,
        num_draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return how the true states and the results develop at chosen values of the covariates.

        Args:
            at: by name, one value of a covariate, or one for each step. The others stay at their
                reference values. One that rises with the clock goes on rising from its last value, and by
                default starts at its mean at entry; the time column starts at the earliest entry.
            against: a second setting, such as the other arm of a trial.
            start: by name, the first state of some processes. The clusters are weighed accordingly.
            horizon: the number of steps; by default those of the panel.
            average: whether the covariates that are not set keep each individual's own values, and the
                figures are averaged over the individuals, as in `effect`. Time then counts from each entry,
                and there are no moves, no long run and no `start`.
            probability: of the intervals; by default the fit's `interval`.
            num_draws: how many posterior draws are used; by default 200 to 1,000.
            seed: matters only past 1,024 joint states, where individuals are simulated.

        Returns:
            A row for each quantity in each `cluster`, and in "all" together. The column `setting` is
            "at", "against", or "difference" for the first less the second. The `quantity` is one of:
            `cluster_size`; `prevalence`, the share in a state at each `time`; `time_in_state`, up to the
            horizon, in the table's units; `move_probability`, the share of the steps from a state that
            lead to `to_state`, up to the horizon; and `long_run_share`, of time in a state if the last
            covariates held for ever. `share` is that of each `level` of a `channel`, and `mean` that of
            a measured channel. The column `covariates` spells out the setting, and `method` says whether
            the figure is exact.

            With causes, the shares in the states are among those still followed, and the times count
            only while they are. `cumulative_incidence`, whose `state` is the cause, replaces the long run.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> table = fit.scenario(horizon=2).query("quantity == 'time_in_state' and cluster == 'all'")
            >>> table.groupby("process")["mean"].sum().round(3).tolist() == [2 * fit.panel.step] * 2
            True
        """
        settings = {"at": {} if at is None else at}
        if against is not None:
            settings["against"] = against
        options = start or {}, horizon, average, num_draws, seed
        found = scenarios.drawn(self.model, self.panel, self.sample, settings, *options)
        return found.summarised(probability)

    def separation(self) -> membership.Separation:
        """Return how surely the individuals can be assigned to clusters.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> entropy, table = fit.separation()
            >>> list(table)
            ['count', 'probability_0', 'probability_1']
        """
        return membership.separation(self.individuals["cluster_probability"].values)

    def cluster_covariates(
        self, probability: float | None = None, num_draws: int = 200, seed: int = 0
    ) -> pd.DataFrame:
        """Return the mean of each covariate at entry, or each category's share, in each cluster's members.

        Everyone's cluster is drawn anew at each posterior draw, so the intervals carry the doubt about
        membership. A draw in which a cluster is empty does not count for it, and a cluster that is always
        empty has NaN. For a covariate that is not among the model's `membership_covariates`, that doubt
        also pulls the clusters' means together.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> list(fit.cluster_covariates())[:7]
            ['covariate', 'level', 'cluster', 'mean', 'lower', 'median', 'upper']
        """
        return self._drawn_once(
            ("members", num_draws, seed),
            lambda: membership.covariates(
                self.model, self.panel, self.sample.thinned(num_draws), seed
            ),
        ).summarised(probability)

    def prior_sensitivity(self) -> pd.DataFrame:
        """Return how far each estimated row of `quantities` leans on the priors, with no new fit.

        `prior` names the prior with which it covaries most, and `sensitivity` is its power-scaling
        sensitivity to that prior (Kallioinen et al. 2024). It `leans` if that is 0.05 or more, and
        beyond Monte Carlo error. `weaker` and `stronger` are its `median` with the prior raised to the
        powers 0.8 and 1.25. A flat prior is the same at any power, so this cannot test one.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> list(fit.prior_sensitivity())[-6:]
            ['prior', 'sensitivity', 'leans', 'median', 'weaker', 'stronger']
        """
        drawn = self.drawn_quantities
        found = prior_sensitivity.table(
            self.model, self.panel, self.sample.params, drawn, self.typical_ess
        )
        return found.reset_index(drop=True)

    def __repr__(self) -> str:
        size = f"{self.settings.num_chains} chains of {self.settings.num_samples} draws"
        state = "converged" if self._convergence.converged else "not converged"
        return f"{type(self).__name__}({self.settings.sampler}, {size}, {state})"
