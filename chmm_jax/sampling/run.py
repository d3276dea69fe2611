"""A whole run: start the chains, sample until the counts or the targets are met, and relabel."""

import contextlib
import copy
import dataclasses
import functools
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from chmm_jax.chains import methods, placement, tallies
from chmm_jax.chains.driver import Driver, Progress
from chmm_jax.chains.registry import HMC, PROCESS_GIBBS
from chmm_jax.likelihood import collapsed
from chmm_jax.model import space
from chmm_jax.model.checks import checked_params
from chmm_jax.model.priors import hashable
from chmm_jax.model.structure import BaseModel
from chmm_jax.modes import starts
from chmm_jax.modes.survey import Survey, survey
from chmm_jax.panel import scaling, support
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import diagnostics, relabel
from chmm_jax.runtime import hosts
from chmm_jax.sampling import mode_shares, plan
from chmm_jax.sampling.settings import Settings

_MOST_DRAWS = 4000
"""A run of open length thins each chain to keep at most this many draws."""

Observer = Callable[[str, "Run"], None]


class Run:
    """One fit in progress. Making one checks the input, and runs no sampler.

    Attributes:
        requested: the settings as they were given.
        settings: with the sampler and the warm-up decided.
        sampler, reason: the sampler, and why it runs.
        method: the sampler as the driver runs it.
        placement: where it runs.
        progress: the chains, once started. To resume a run, call `keep_order` and set this and
            `search` before `sample`.
        search: what the search for modes found, as plain data; None if there was none.
        averages: each individual's probabilities, once the run has ended, if its chains kept them.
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
        given = panel.resolve_names(model)
        model = scaling.resolved(given, panel)
        panel = panel.with_rises_of(model)
        initial_params = scaling.from_the_same_origins(initial_params, given, model)
        self.model, self.panel, self.data = (
            model,
            panel,
            panel.data(model).checked_only_if(model.may_underflow),
        )
        self.requested, self._included = settings, np.ones(len(panel.ids), bool)
        self._plan(settings)
        self.placement = placement.choose(devices, split, settings.num_chains, len(panel.ids))
        self.initial_params = (
            None if initial_params is None else checked_params(model, initial_params)
        )
        if initial_params is not None:
            space.check_has_coordinates(model, initial_params)
        support.check_possible(model, panel, self.data, self.initial_params)
        self.progress: Progress | None = None
        self.search: dict[str, Any] | None = None
        self.averages: tallies.Averages | None = None
        self.ending, self._is_on_course, self._needs_exact_data = "", False, False

    def _plan(self, settings: Settings) -> None:
        self.settings, self.reason, self.sampler, self._problem = plan.decide(
            self.model, self.data, settings
        )
        self.num_warmup = self.settings.num_warmup or 0
        self.method = self.sampler.method(self._problem, self.num_warmup)
        self._relabelled: tuple[Any, Any] = None, None

    def follow(self, sampler: str, num_warmup: int) -> None:
        """Take over what an earlier plan decided, wherever this run's options leave it open."""
        asked = self.requested
        sampler = sampler if asked.sampler == "auto" else asked.sampler
        num_warmup = num_warmup if asked.num_warmup is None else asked.num_warmup
        if (sampler, num_warmup) != (self.settings.sampler, self.num_warmup):
            self._plan(dataclasses.replace(self.settings, sampler=sampler, num_warmup=num_warmup))
            if asked.sampler == "auto":
                self.reason = f"auto chose {sampler} when the run began."

    def without(self, left_out: np.ndarray) -> "Run":
        """Return this run, not yet started, with the individuals in a mask counting for nothing.

        No shape changes, so both runs share their compilations.
        """
        other = copy.copy(self)
        other._included = ~left_out
        other.keep_no_tallies()
        return other

    @functools.cached_property
    def driver(self) -> Driver:
        """The driver of this run's chains."""
        data = self.sampler.chain_data(
            self._problem, self._included, self.placement.split == "individuals"
        )
        data = collapsed.exact(data) if self._needs_exact_data else data
        chains = [data] * self.settings.num_chains
        return Driver(self.method, chains, self.settings.seed, self.placement)

    def survey(self, when_traced: Callable[[], Any] = lambda: None) -> Survey:
        """Search for the modes."""
        # These equal the run's own method where they can, so that they share its compilation.
        pilot = HMC.method(self._problem, self.num_warmup)
        sweep = PROCESS_GIBBS.method(self._problem, PROCESS_GIBBS.default_warmup(self._problem))
        rng = np.random.default_rng([self.settings.seed, 0])
        merged = self._problem.merged if self._included.all() else ()
        most_starts = self.settings.num_starts
        return survey(
            pilot, sweep, self.data, self._included, rng, most_starts, merged, when_traced
        )

    def find_starts(self, when_traced: Callable[[], Any]) -> starts.Starts:
        """Return the chains' starting points, and record the search that found them."""
        num_chains = self.settings.num_chains
        if self.initial_params is not None:
            return starts.at_params(self.method, self.initial_params, num_chains)
        found, rng = self.survey(when_traced), np.random.default_rng([self.settings.seed, 1])
        self.search = found.record(self.model)
        return starts.at_modes(self.method, found, num_chains, rng)

    def keep_order(self, state_order: methods.StateOrder) -> None:
        """Hold the chains to an order of the states."""
        if state_order:
            self._switch_to(self.method.with_order(state_order))

    def keep_no_tallies(self) -> None:
        """Leave each individual's probabilities until after the run."""
        self._switch_to(self.method.without_tallies())

    def _switch_to(self, method: methods.Method) -> None:
        self.method = method
        self.__dict__.pop("driver", None)

    def _start(self, observe: Observer) -> Progress:
        observe("searching for modes", self)
        must_wait = self.method.needs_order  # Only the search can give the order.
        with contextlib.ExitStack() as background:
            coordinates, guides, state_order = self.find_starts(
                lambda: must_wait or background.enter_context(self.driver.compiling())
            )
            observe("compiling", self)
        findings = hosts.agreed_bytes(json.dumps([self.search, state_order]).encode())
        self.search, state_order = json.loads(findings)
        self.keep_order(hashable(state_order))
        progress = self.driver.start(coordinates, guides)
        first = self.settings.num_samples or self.sampler.first_draws(self._problem)
        progress.thin = self.settings.thin
        progress.goal = self.num_warmup + first * self.settings.thin
        return progress

    def sample(self, observe: Observer = lambda stage, run: None) -> None:
        """Sample to the end, and call `observe` with the stage's name between chunks."""
        progress = self.progress = self.progress or self._start(observe)
        while not self.ending:
            if progress.iteration < progress.goal:
                self._leave_rough_data_if_asked(progress)
                self.driver.advance(progress, self.num_warmup)
                observe("warming up" if progress.iteration < self.num_warmup else "sampling", self)
            self.ending = self._ending(progress)
        kept = progress.kept().shape[1]
        self.settings = dataclasses.replace(self.settings, num_samples=kept, thin=progress.thin)
        if self.method.keeps_tallies:
            counts = [chain.tally for chain in self.driver.executor.fetch(progress.states)]
            params, steps = self.draws()[0], len(self.data.symbols)
            self.averages = tallies.averages(counts, self.model, self.data.labels, params, steps)

    def _leave_rough_data_if_asked(self, progress: Progress) -> None:
        """The chains' states hold that decision, so a resumed run makes it too."""
        if self.model.continuous_time and not self._needs_exact_data:
            states = self.driver.executor.fetch(progress.states)
            if self.method.needs_exact_data(states):
                self._needs_exact_data = True
                self._switch_to(self.method)

    def _ending(self, progress: Progress) -> str:
        """Say why the run ends here; or return nothing, with the goal moved on if it was met."""
        at_goal, made = progress.iteration >= progress.goal, progress.iteration - self.num_warmup
        if self.settings.num_samples is not None:
            return "counts" if at_goal else ""
        while made // progress.thin > _MOST_DRAWS:
            progress.halve()
        out_of_time = progress.seconds > self.settings.max_seconds and made >= 20 * progress.thin
        has_grace = self._is_on_course and progress.seconds < self.settings.latest_seconds
        if not at_goal and (has_grace or not out_of_time):
            return ""
        (params, statistics), target = self.draws(), self.settings.target_ess
        values = space.flatten(self.model, params)
        if "mode" in statistics:
            values = np.dstack([values, mode_shares.indicators(self.search, statistics["mode"])])
        rhat, ess = diagnostics.rhat_and_ess(values)
        ess = np.minimum(ess, diagnostics.tail_ess(values))
        if diagnostics.meet_targets(values, rhat, ess, target).all():
            most = self.sampler.draws_for_steady_sds(self._problem)
            if out_of_time or made >= most or diagnostics.are_sds_steady(values):
                return "converged"
            progress.goal = self.num_warmup + min(made * 3 // 2, most)
            return ""
        is_stuck = diagnostics.in_different_modes(values) | (np.ptp(values, axis=(0, 1)) == 0)
        if made >= self.sampler.patience and is_stuck.any():
            return "modes"
        shortfall = max(target / max(ess.min(), 1), (rhat.max() - 1) / 0.01)
        if out_of_time:
            self._is_on_course = progress.seconds * shortfall < self.settings.latest_seconds
            if not (self._is_on_course and at_goal):
                return "" if self._is_on_course else "budget"
        # The shortfall is a noisy estimate, so the run goes only part of the way before it asks again.
        factor = np.clip(np.nan_to_num(shortfall**0.5, nan=2), 1.12, 1.5)
        progress.goal = self.num_warmup + int(factor * made) // progress.thin * progress.thin
        return ""

    def release(self) -> None:
        """Free the devices of a finished run's states and data. Its draws stay."""
        assert self.progress is not None
        self.progress.states = None
        self.__dict__.pop("driver", None)

    def draws(self) -> tuple[Any, dict[str, np.ndarray]]:
        """Return the relabelled parameters and the statistics, with axes [chain, draw] first."""
        assert self.progress is not None
        records, size = self.progress.kept(), space.num_estimated(self.model)
        if self._relabelled[0] != (moment := (records.shape, self.progress.thin)):
            if not np.isfinite(records[..., :size]).all() or (records == -np.inf).any():
                raise FloatingPointError(
                    "A chain reached parameters or a density that are not finite. Enable float64 with "
                    "JAX_ENABLE_X64=1, or use priors with lighter tails."
                )
            params = space.unflatten(self.model, records[..., :size])
            search = self.search or {}
            peak = np.array(search["peak"]) if "peak" in search else None
            self._relabelled = moment, relabel.toward(peak, self.model, params, self.data.labels)
        statistics = np.moveaxis(records[..., size:], -1, 0)
        return self._relabelled[1], dict(zip(self.method.statistics, statistics, strict=True))
