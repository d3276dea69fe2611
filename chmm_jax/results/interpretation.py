"""The methods of a fit that turn its draws into conclusions."""

import functools
from collections.abc import Mapping
from typing import Any

import pandas as pd

from chmm_jax.results import membership, methods, prior_sensitivity, scenarios
from chmm_jax.results.answers import (
    accuracy,
    conclusions,
    covariates,
    endings,
    links,
    subgroups,
    treatment,
    trust,
)
from chmm_jax.results.answers.overview import Answers
from chmm_jax.results.finding import Finding
from chmm_jax.results.intervals import Drawn
from chmm_jax.results.result import Result


class Interpreted(Result):
    """A `Result` that also gives answers, scenarios, and checks of its clusters and priors."""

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

    def _further_findings(self) -> list[Finding]:
        return [*super()._further_findings(), *conclusions.findings(self, self._conclusions)]

    def answers(self, interval: float | None = None) -> Answers:
        """Say in sentences what any treatment does, which subgroups and links there are, and what to trust.

        `interval` is the probability of the intervals; by default the fit's.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> print(fit.answers().trust[0])
            The computation did not converge. Do not rely on any of these answers.
        """
        if interval is not None:
            return self.with_interval(interval).answers()
        clusters = self.distinct_clusters
        return Answers(
            tuple(subgroups.sentences(self, clusters)),
            tuple(links.sentences(self)),
            tuple(accuracy.sentences(self, clusters)),
            tuple(trust.sentences(self, clusters, self.tested_conclusions)),
            tuple(endings.sentences(self, clusters)),
            tuple(treatment.sentences(self)),
            self.interval,
            tuple(covariates.sentences(self)),
        )

    def methods(self) -> str:
        """Return a paragraph of methods for a paper: the model, its priors, the sampling and the estimates.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.methods().startswith("We fitted a mixture of 2")
            True
        """
        return methods.paragraph(self)

    def scenario(
        self,
        at: Mapping[str, Any] | None = None,
        against: Mapping[str, Any] | None = None,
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
        settings = {"at": {} if at is None else at} | (
            {} if against is None else {"against": against}
        )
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
        """Return the mean of each covariate at step 0, or each category's share, in each cluster's members.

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
        return self._at_its_level(
            ("members", num_draws, seed),
            lambda: membership.covariates(
                self.model, self.panel, self.sample.thinned(num_draws), seed
            ),
        ).summarised(probability)

    def prior_sensitivity(self) -> pd.DataFrame:
        """Return how far each estimated row of `quantities` leans on the priors, with no new fit.

        `prior` names the prior that it follows most surely, and `sensitivity` is its power-scaling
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
