"""The result of a fit, as labelled arrays."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.errors import check_count
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import individuals, pointwise, replication
from chmm_jax.posterior.draws import pooled, spaced
from chmm_jax.posterior.jackknife import Jackknife
from chmm_jax.posterior.naming import named, on_the_grid, probability_table
from chmm_jax.posterior.population import Cohort, Population
from chmm_jax.results import (
    descriptions,
    effect,
    endings,
    misfit,
    quantities,
    state_names,
    summary,
    verdict,
)
from chmm_jax.results.finding import Finding
from chmm_jax.results.intervals import Drawn, Sample
from chmm_jax.sampling import mode_shares
from chmm_jax.sampling.settings import Settings

T = TypeVar("T")
_DRAWS_OF_A_HUGE_STUDY = 200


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
        return dataclasses.replace(judged, findings=(*judged.findings, *self._further_findings()))

    def _further_findings(self) -> list[Finding]:
        return list(misfit.findings(self.model, self.binned, self.predictive_check()))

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

    @property
    def interval(self) -> float:
        """The probability of the reported intervals."""
        return self.settings.interval

    def with_interval(self, interval: float | None) -> Self:
        """Return the same fit with intervals of another probability, in its tables, plots and report.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.interval, fit.with_interval(0.95).interval
            (0.9, 0.95)
        """
        if interval is None:
            return self
        other = dataclasses.replace(
            self, settings=dataclasses.replace(self.settings, interval=interval)
        )
        other._known = self._known
        return other

    @functools.cached_property
    def _known(self) -> dict[Hashable, Any]:
        return {}

    def _once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something from the draws once, since several outputs ask for the same."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _at_its_level(self, key: Hashable, compute: Callable[[], Drawn]) -> Drawn:
        return self._once(key, compute)._replace(probability=self.interval)

    def _jackknife(self) -> Jackknife:
        chains, draws = self.params.weights.shape[:2]
        if "observations" in self.log_likelihood:
            known = draws * np.arange(chains)[:, None] + self.log_likelihood["draw"].values
            values = self.log_likelihood["observations"].values
            return Jackknife.of(known.ravel(), values.reshape(known.size, -1))
        known = spaced(chains * draws, _DRAWS_OF_A_HUGE_STUDY)
        params = jax.tree.map(lambda x: x[known], pooled(self.params))
        data, seed = self.panel.data(self.model), self.settings.seed
        return Jackknife.of(known, pointwise.in_groups(self.model, params, data, seed))

    @property
    def sample(self) -> Sample:
        """All the draws, with what gives their reported intervals."""
        return Sample(pooled(self.params), self._once("jackknife", self._jackknife), self.interval)

    def population(self, num_draws: int | None = None, seed: int = 0) -> tuple[Sample, Population]:
        """Return some of the draws, and the expected course of the study's own individuals at each."""

        def followed() -> tuple[Sample, Population]:
            cohort = Cohort.of(self.model, self.panel, seed)
            sample = self.sample.thinned(cohort.usual_num_draws if num_draws is None else num_draws)
            return sample, cohort.followed(sample.params, seed)

        sample, population = self._once(("population", num_draws, seed), followed)
        return sample._replace(probability=self.interval), population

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
        endings.check_has_causes(self.model)
        membership = self.individuals["cluster_probability"].values
        return self._at_its_level(
            ("incidence", num_draws, seed),
            lambda: endings.incidence(
                self.model, self.panel, *self.population(num_draws, seed), membership
            ),
        ).summarised(probability)

    @property
    def drawn_quantities(self) -> Drawn:
        """The draws behind `quantities`."""
        return self._at_its_level(
            "quantities", lambda: quantities.drawn(self.model, self.panel, self.sample)
        )

    def drawn_effect(
        self,
        treatment: str | None = None,
        horizon: int | None = None,
        num_draws: int | None = None,
        seed: int = 0,
    ) -> Drawn:
        """Return the draws behind `effect`."""
        options = self.model.treatment if treatment is None else treatment, horizon, num_draws, seed
        return self._at_its_level(
            ("effect", *options),
            lambda: effect.drawn(self.model, self.panel, self.sample, *options),
        )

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

        def check() -> xr.Dataset:
            params = jax.tree.map(lambda x: x[None], self.sample.thinned(num_draws).params)
            return replication.predictive_check(self.model, params, self.panel, num_draws, seed)

        return self._once(("check", num_draws, seed), check).copy(deep=True)

    def __repr__(self) -> str:
        size = f"{self.settings.num_chains} chains of {self.settings.num_samples} draws"
        state = "converged" if self._verdict_on_sampling.converged else "not converged"
        return f"{type(self).__name__}({self.settings.sampler}, {size}, {state})"
