"""A whole run: start the chains, sample until the counts or the targets are met, and relabel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from chmm_jax.inference import (
    diagnostics,
    hosts,
    methods,
    placement,
    plan,
    relabel,
    scaling,
    starts,
    support,
)
from chmm_jax.inference.driver import Driver, Progress
from chmm_jax.inference.panel import Panel
from chmm_jax.inference.settings import Settings
from chmm_jax.model import space
from chmm_jax.model.checks import checked_params
from chmm_jax.model.structure import BaseModel

_MOST_DRAWS = 4000
"""A run of open length thins each chain to keep at most this many draws."""

_SD_ERROR = 0.13

Observer = Callable[[str, "Run"], None]


class Run:
    """One fit in progress. Making one checks the input, and runs no sampler.

    Attributes:
        settings: with the sampler and the warm-up decided.
        reason: why that sampler runs.
        placement: where it runs.
        progress: the chains, once started. Set it and `modes` before `sample` to resume a run.
        modes: what the search for starting points found.
        ending: why sampling ended: "counts", "converged", "modes" or "budget".
    """

    def __init__(
        self,
        model: BaseModel,
        panel: Panel,
        settings: Settings,
        initial_params: Any = None,
        devices: Any = None,
        split: str = "auto",
    ) -> None:
        if initial_params is not None:
            scaling.check_centred(model, "initial_params")
        model = scaling.resolved(model, panel)
        self.model, self.panel, self.data = model, panel, panel.data(model)
        self.settings, self.reason, self._sampler_data = plan.decide(model, self.data, settings)
        self.placement = placement.choose(devices, split, settings.num_chains, len(panel.ids))
        self.num_warmup = self.settings.num_warmup or 0
        self.method = methods.method_of(model, self.settings)
        self.is_nuts = isinstance(self.method, methods.Nuts)
        self.initial_params = (
            None if initial_params is None else checked_params(model, initial_params)
        )
        support.check_possible(model, panel, self.data, self.initial_params)
        self.progress: Progress | None = None
        self.modes: list[starts.Mode] = []
        self.ending = ""

    @functools.cached_property
    def driver(self) -> Driver:
        """The driver of this run's chains."""
        chains = [self._sampler_data] * self.settings.num_chains
        return Driver(self.method, chains, self.settings.seed, self.placement)

    def find_starts(self, counted: np.ndarray) -> starts.Starts:
        """Return the chains' starting points, from the individuals in the mask `counted`."""
        num_chains = self.settings.num_chains
        if self.initial_params is not None:
            return starts.given(self.model, self.initial_params, num_chains, self.is_nuts)
        seed, num_starts = self.settings.seed, self.settings.num_starts
        return starts.find(
            self.model, self.data, seed, num_chains, num_starts, self.is_nuts, counted
        )

    def sample(self, observe: Observer = lambda stage, run: None) -> None:
        """Sample to the end, and call `observe` with the stage's name between chunks."""
        settings, driver = self.settings, self.driver
        if self.progress is None:
            observe("finding starting points", self)
            with driver.compiling():
                coordinates, covariances, self.modes = self.find_starts(
                    np.ones(len(self.panel.ids), bool)
                )
                observe("compiling", self)
            self.progress = driver.start(*hosts.agreed((coordinates, covariances)))
            self.progress.thin = settings.thin
            first = settings.num_samples or (750 if self.is_nuts else 1000)
            self.progress.goal = self.num_warmup + first * settings.thin
        progress = self.progress
        while not self.ending:
            if progress.iteration < progress.goal:
                driver.advance(progress, self.num_warmup)
                observe("warming up" if progress.iteration < self.num_warmup else "sampling", self)
            self.ending = self._ending(progress)
        kept = progress.kept().shape[1]
        self.settings = dataclasses.replace(settings, num_samples=kept, thin=progress.thin)

    def _ending(self, progress: Progress) -> str:
        """Say why the run ends here; or return nothing, with the goal moved on if it was met."""
        at_goal, made = progress.iteration >= progress.goal, progress.iteration - self.num_warmup
        if self.settings.num_samples is not None:
            return "counts" if at_goal else ""
        while made // progress.thin > _MOST_DRAWS:
            progress.halve()
        out_of_time = progress.seconds > self.settings.max_seconds and made >= 20 * progress.thin
        if not (at_goal or out_of_time):
            return ""
        values = space.flatten(self.model, self.draws()[0])
        rhat, ess = diagnostics.rhat_and_ess(values)
        if diagnostics.meets_targets(rhat, ess, self.settings.target_ess):
            # One excursion into a heavy tail can inflate an SD long after R-hat and ESS look fine.
            # Some tails have no SD at all, so this is only worth a few times the target.
            ample = out_of_time or ess.min() >= 8 * self.settings.target_ess
            if ample or diagnostics.relative_error_of_sd(values).max() < _SD_ERROR:
                return "converged"
        if (
            made >= (1000 if self.is_nuts else 20_000)
            and diagnostics.in_different_modes(values).any()
        ):
            return "modes"
        if out_of_time:
            return "budget"
        shortfall = max(self.settings.target_ess / max(ess.min(), 1), (rhat.max() - 1) / 0.01)
        factor = np.clip(np.nan_to_num(1.2 * shortfall, nan=2), 1.5, 2)
        progress.goal = self.num_warmup + int(factor * made) // progress.thin * progress.thin
        return ""

    def release(self) -> None:
        """Free the devices of a finished run's states and data. Its draws stay."""
        assert self.progress is not None
        self.progress.states = None
        del self.driver

    def draws(self) -> tuple[Any, dict[str, np.ndarray]]:
        """Return the relabelled parameters and the statistics, with axes [chain, draw] first."""
        assert self.progress is not None
        records, size = self.progress.kept(), space.num_estimated(self.model)
        if not np.isfinite(records[..., :size]).all():
            raise FloatingPointError(
                "A chain reached parameters that are not finite. Enable float64 with "
                "JAX_ENABLE_X64=1, or use priors with lighter tails."
            )
        params = space.unflatten(self.model, records[..., :size])
        params = relabel.relabel(self.model, params, self.data.labels)
        statistics = np.moveaxis(records[..., size:], -1, 0)
        return params, dict(zip(self.method.statistics, statistics, strict=True))
