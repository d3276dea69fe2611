"""What a fit stores, and the arrays that are computed from that once.

A fit is three classes, each of which extends the one before:

- `Result`, here. The other files of this folder read it.
- `interpretation.Interpreted` adds the tables, the verdict and the answers that those files make.
- `workflow.fitted.Fit` adds what needs files or new data.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import pointwise, replication, units
from chmm_jax.posterior.draws import pooled, spaced, taken
from chmm_jax.posterior.jackknife import Jackknife
from chmm_jax.posterior.population import Population
from chmm_jax.results import descriptions, effect, endings, quantities, summary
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
    def params(self) -> AnyParams:
        """The draws as a `Params` of NumPy arrays, with the axes `chain, draw` first.

        Use them with this fit's `model`, which knows where its covariates are centred.
        """
        return self.model.params_of({n: self.posterior[n].values for n in self.model.blocks})

    @functools.cached_property
    def state_names(self) -> list[tuple[str, ...]]:
        """For each process, what every output calls its states.

        A state is named after the result that it shows. If the fit has found that in some cluster
        it mostly shows another, it is called "state" and its number, and the verdict says so. Two or three
        states that only measurements show are "low", "middle" and "high".
        """
        return descriptions.state_names(self.model, self.panel, pooled(self.params))

    @functools.cached_property
    def testing_channels(self) -> list[int]:
        """The channels that have a sensitivity and a specificity, or an accuracy."""
        return descriptions.testing_channels(self.model, self.panel, pooled(self.params))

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

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something from the draws once, since several outputs ask for the same."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _drawn_once(self, key: Hashable, compute: Callable[[], Drawn]) -> Drawn:
        """Fits that differ only in their `interval` share the draws."""
        return self.once(key, compute)._replace(probability=self.interval)

    def _jackknife(self) -> Jackknife:
        chains, draws = self.params.weights.shape[:2]
        if "observations" in self.log_likelihood:
            known = draws * np.arange(chains)[:, None] + self.log_likelihood["draw"].values
            values = self.log_likelihood["observations"].values
            params = taken(pooled(self.params), known.ravel())
            by_unit = units.log_likelihoods(
                self.model, self.panel, params, values.reshape(known.size, -1)
            )
            return Jackknife.of(known.ravel(), by_unit)
        known = spaced(chains * draws, _DRAWS_OF_A_HUGE_STUDY)
        params = taken(pooled(self.params), known)
        data, seed = self.panel.data(self.model), self.settings.seed
        return Jackknife.of(
            known, pointwise.in_groups(self.model, params, data, seed, units.factors(self.panel))
        )

    @property
    def sample(self) -> Sample:
        """All the draws, with what gives their reported intervals."""
        return Sample(pooled(self.params), self.once("jackknife", self._jackknife), self.interval)

    def population(self, num_draws: int | None = None, seed: int = 0) -> tuple[Sample, Population]:
        """Return some of the draws, and the expected course of the study's own individuals at each."""
        sample, (population,) = self.once(
            ("population", num_draws, seed),
            lambda: effect.populations(self.model, [self.panel], self.sample, num_draws, seed),
        )
        return sample._replace(probability=self.interval), population

    @functools.cached_property
    def parameter_table(self) -> pd.DataFrame:
        """The rows of `summary`, with their descriptions."""
        described = descriptions.of_parameters(self.model, self.panel, self.state_names)
        return summary.table(self.model, self.posterior).assign(description=described)

    @property
    def typical_ess(self) -> float:
        """The median bulk ESS of the parameters; one if there are too few draws to tell."""
        return float(max(np.nan_to_num(self.parameter_table["ess_bulk"].median()), 1))

    @functools.cached_property
    def binned(self) -> Panel:
        """The panel as the predictive check has it: on a grid, and with measured channels cut into thirds."""
        return retiming.on_grid(bins.binned(retiming.exact_results_on_the_grid(self.panel)))

    @property
    def mode_table(self) -> pd.DataFrame:
        """The rows of `modes`."""
        sizes = quantities.cluster_sizes(self.model, self.panel, pooled(self.params))
        sizes = sizes.reshape(self.params.weights.shape)
        return mode_shares.table(self.history.get("search"), mode_shares.mode_of_draws(self), sizes)

    @property
    def drawn_quantities(self) -> Drawn:
        """The draws behind `quantities`."""
        return self._drawn_once(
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
        return self._drawn_once(
            ("effect", *options),
            lambda: effect.drawn(self.model, self.panel, self.sample, *options),
        )

    def drawn_incidence(self, num_draws: int | None = None, seed: int = 0) -> Drawn:
        """Return the draws behind `incidence`."""
        endings.check_has_causes(self.model)
        membership = self.individuals["cluster_probability"].values
        return self._drawn_once(
            ("incidence", num_draws, seed),
            lambda: endings.incidence(
                self.model, self.panel, *self.population(num_draws, seed), membership
            ),
        )

    def replicated(self, num_draws: int = 200, seed: int = 0) -> xr.Dataset:
        """Return the data set of `predictive_check`, which the caller must not change."""

        def check() -> xr.Dataset:
            params = jax.tree.map(lambda x: x[None], self.sample.thinned(num_draws).params)
            return replication.predictive_check(self.model, params, self.panel, num_draws, seed)

        return self.once(("check", num_draws, seed), check)
