"""A finished fit, and what can be done with it: `Fit`, `predict` and `load`."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import pandas as pd
import xarray as xr

from chmm_jax.errors import InputError, check_probability, never_traced
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.options import takes_options
from chmm_jax.panel.inputs import Covariates, Ends, Inputs, Labels, Observations, Times
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.recoding import named_like, reading_only, recoded
from chmm_jax.posterior import prediction, readings, scores
from chmm_jax.posterior.draws import checked_draws
from chmm_jax.results import endings, result, summary
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.results.power import Power
from chmm_jax.sampling import mode_shares
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage import output, posterior_file
from chmm_jax.tables.reading import is_frame, read_panel
from chmm_jax.workflow.power import Options, of_fit


class Fit(Interpreted):
    __doc__ = result.Result.__doc__  # This class adds the methods that need files or other layers.

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write one netCDF file, which `cj.load` and `arviz.from_netcdf` open.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.save("copy.nc")
            >>> cj.load("copy.nc").model == fit.model
            True
        """
        posterior_file.save(self, path, overwrite)

    def report(
        self, path: str | os.PathLike, *, overwrite: bool = False, interval: float | None = None
    ) -> None:
        """Write the report, one HTML file that works offline. By default it has the fit's `interval`.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.report("report.html")
        """
        from chmm_jax.report import page  # Matplotlib is slow to load.

        output.check_targets([Path(path)], self.panel, overwrite, (output.REPORT,))
        output.write_text(Path(path), page.render(self.with_interval(interval)))

    def report_files(
        self,
        folder: str | os.PathLike,
        *,
        format: str = "pdf",
        overwrite: bool = False,
        interval: float | None = None,
    ) -> list[Path]:
        """Write the report's figures, its tables as CSV and its methods as text, and return their paths.

        The `format` of the figures is "pdf", "svg" or "png". If a file exists already, nothing is written
        unless `overwrite` is set.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.report_files("paper", format="svg")[0].name
            'methods.txt'
        """
        from chmm_jax.report import page  # Matplotlib is slow to load.

        return page.write_files(self.with_interval(interval), Path(folder), format, overwrite)

    def predict(
        self,
        data: Observations | str | os.PathLike | None = None,
        *,
        horizon: int = 0,
        covariates: Covariates | None = None,
        labels: Labels | None = None,
        num_draws: int | None = None,
        seed: int = 0,
        at: Sequence[float] | None = None,
        times: Times | None = None,
        end_time: Ends | None = None,
        end_cause: Ends | None = None,
        probability: float | None = None,
    ) -> xr.Dataset:
        """Predict for the fitted individuals, or for new ones, averaging over the posterior.

        `data` is a file or a data frame, which is read and coded like the fit's own; a panel from
        `read_panel(..., like=fit.panel)`; or an array [N, T, D]. `cj.predict` describes the other
        arguments and the result.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.predict(horizon=1, num_draws=10)["state_forecast"].dims
            ('individual', 'ahead', 'process', 'state')
        """
        probability = self.interval if probability is None else probability
        check_probability("probability", probability)
        panel = self._coded(Inputs(data, covariates, labels, times, end_time, end_cause))
        return prediction.predict(
            self.model, self.params, panel, horizon, at, num_draws, seed, probability
        )

    def _coded(self, inputs: Inputs) -> Panel:
        """Bring new data into the fit's coding. Those that say nothing of their ends are still followed."""
        data = inputs.observations
        if isinstance(data, str | os.PathLike) or is_frame(data):
            like = reading_only(self.panel, self.model, inputs.covariate_names)
            panel = inputs._replace(observations=read_panel(data, like=like)).panel(self.model)
        elif data is None or isinstance(data, Panel):
            data = self.panel if data is None else recoded(data, self.panel)
            panel = inputs._replace(observations=data).panel(self.model)
        else:
            panel = named_like(inputs.still_followed(self.model).panel(self.model), self.panel)
        readings.refuse_far(self.model, self.params, panel, self.panel)
        return panel

    def risk(
        self,
        horizon: float | None = None,
        data: Observations | str | os.PathLike | None = None,
        *,
        at: float | None = None,
        covariates: Covariates | None = None,
        labels: Labels | None = None,
        times: Times | None = None,
        end_time: Ends | None = None,
        end_cause: Ends | None = None,
        num_draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return each individual's chance of each cause within a horizon, given its history.

        Args:
            horizon: in the table's units of time; by default about a third of the median follow-up.
            data: new individuals, as for `predict`; by default the fitted ones.
            at: a time from which to look ahead, with nothing that was learnt after it. By default each
                individual's own end of follow-up.
            covariates, labels, times, end_time, end_cause, num_draws, seed: as in `cj.predict`.

        Returns:
            A row for each `individual` who was still followed then, and each `cause`: its `risk` between the
            times `since` and `until`. `sd` is its posterior SD, and is left out where the joint state is too
            large for exact passes.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("trial")  # a run whose follow-up ends in death
            >>> list(fit.risk(horizon=90, num_draws=10))
            ['individual', 'cause', 'since', 'until', 'risk', 'sd']
        """
        endings.check_has_causes(self.model)
        panel = self._coded(Inputs(data, covariates, labels, times, end_time, end_cause))
        horizon = endings.usual_horizon(self.panel) if horizon is None else horizon
        return endings.risks(self.model, panel, self.params, horizon, at, num_draws, seed)

    @takes_options(Options)
    def power(
        self, individuals: int | Sequence[int], *, progress: bool = True, **options: object
    ) -> Power:
        """Simulate and fit many trials like this study, and say how often they find each thing.

        They have its arms, covariates, visits, missing results and ends of follow-up. The result is a
        `Power`. For a study that has no data yet, use `cj.power`.

        Args:
            progress: whether to show progress and the time that is left, on standard error.
            {options}

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.power(30, trials=2, progress=False).table["question"].unique().tolist()
            ['link', 'subgroups']
        """
        return of_fit(self, progress, options | {"individuals": individuals})

    def _score(self, criterion: Callable[..., scores.Score]) -> scores.Score:
        if "observations" not in self.log_likelihood:
            raise InputError(
                "This fit has too many individuals to keep their log-likelihoods. "
                "Score it with cj.kfold, or fit a sample of the individuals."
            )
        values = self.log_likelihood["observations"].values
        noise = self.log_likelihood.get("monte_carlo_variance")
        search = self.history.get("search")
        draws = summary.draws_of(self.model, self.posterior)
        usable = mode_shares.in_one_mode(
            draws, mode_shares.levels_of(self), mode_shares.mode_of_draws(self), search
        )
        usable = usable[:, self.log_likelihood["draw"].values]
        variance = None if noise is None else noise.values
        score = criterion(values[usable], variance, scores.Weights.of(self.panel))
        return dataclasses.replace(
            score,
            r_hat=scores.likelihood_rhat(values),
            other_modes=float(1 - usable.mean()),
            search_converged=search is None or search["converged"],
        )

    def loo(self) -> scores.Score:
        """Leave out each individual in turn, by Pareto-smoothed importance sampling.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.loo().pointwise.shape == (len(fit.panel.ids),)
            True
        """
        return self._score(scores.loo)

    def waic(self) -> scores.Score:
        """Return the widely applicable information criterion, on the scale of `loo`.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.waic().criterion
            'waic'
        """
        return self._score(scores.waic)


@never_traced("cj.smooth with cj.cluster_hmm, on a draw from cj.sample_posterior")
def predict(
    model: BaseModel,
    params: AnyParams,
    data: Observations,
    *,
    horizon: int = 0,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    num_draws: int | None = None,
    seed: int = 0,
    at: Sequence[float] | None = None,
    times: Times | None = None,
    end_time: Ends | None = None,
    end_cause: Ends | None = None,
    probability: float = Settings.interval,
) -> xr.Dataset:
    """Predict from one value of the parameters, or average over draws of them.

    Args:
        model: a `Model` or a `JointModel`.
        params: its parameters, with or without leading axes of draws.
        data: a `Panel`, or integers [N, T, D] with −1 for missing.
        horizon: how many steps to forecast after each individual's last observation. With causes
            they count from its end of follow-up. Covariates keep their last value, unless they rise
            with the clock.
        covariates, labels: as in `cj.fit`.
        num_draws: how many draws to average over; by default 50 to 1,000, fewer if each is slow.
        seed: matters only for the intervals, and where the joint state is too large for exact passes.
        at: in continuous time, any times at which to predict too.
        times, end_time, end_cause: beside an array, as in `cj.prepare`. Without ends, everyone counts as
            followed up to the last result.
        probability: that a new reading lies within its interval.

    Returns:
        A data set whose attribute `method` says how it was computed, with
        `cluster_probability` [individual, cluster];
        `filtered` and `smoothed` [individual, step, process, state];
        `symbol_probability` [individual, step, channel, symbol] and its mode `imputed`;
        `state_forecast` and `symbol_forecast`, with the axis `ahead` for `step`;
        for measured channels, `value_mean` and `value_sd` [individual, step, measured_channel] of a new
        reading, and `value_forecast_mean`, `_sd`, `_lower`, `_median` and `_upper`, of which the last
        three are quantiles of `readings_per_interval` simulated readings;
        `log_likelihood` [individual], the log of the likelihood's mean over draws;
        and `path` [individual, step, process] and `path_cluster`, which are jointly most likely at
        the mean of the draws; the attribute `path_method` says if that is approximate. `path` is −1
        after the last observation. The coordinate `extrapolated` [individual, step] marks the steps
        before an individual's first result and after the last.

        With `at` there are `state_at`, `symbol_at` and `value_at_mean` and its four companions, with the
        axis `at`. They are NaN before an individual's entry, as all states are.

        With causes, later states are those of an individual who is still followed, and those ahead or `at`
        are NaN once it has ended. `risk_forecast` [individual, ahead, cause] and `risk_at` are the chance
        of having ended by each cause, with their `_sd`. The coordinate `followed` marks the steps that
        exist and lie within follow-up.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> cj.predict(model, params, observations, horizon=2)["state_forecast"].shape
        (20, 2, 1, 2)
    """
    check_probability("probability", probability)
    inputs = Inputs(data, covariates, labels, times, end_time, end_cause)
    panel = inputs.still_followed(model).panel(model)
    model = panel.resolve_names(model)
    draws = jax.tree.map(lambda x: x[None], checked_draws(model, params))
    readings.refuse_far(model, draws, panel)
    return prediction.predict(model, draws, panel, horizon, at, num_draws, seed, probability)


def load(path: str | os.PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, or a run folder of the command line.

    Example:
        >>> import chmm_jax as cj
        >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
        >>> fit.posterior["weights"].dims
        ('chain', 'draw', 'cluster')
    """
    return Fit(**vars(posterior_file.load(path)))
