"""A whole run: start the chains, sample until the counts or the targets are met, and relabel."""

import contextlib
import copy
import dataclasses
import functools
import json
from collections.abc import Callable

import numpy as np

from chmm_jax.chains import placement, tallies
from chmm_jax.chains.driver import Driver, Progress
from chmm_jax.chains.sampler import Starts
from chmm_jax.kernels import relabel
from chmm_jax.model import space
from chmm_jax.model.params import AnyParams
from chmm_jax.model.space import checked_params
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.symmetry import in_order
from chmm_jax.modes import search, starts
from chmm_jax.panel import scaling, support
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import diagnostics
from chmm_jax.runtime import hosts, threads
from chmm_jax.sampling import mode_shares, plan
from chmm_jax.sampling.settings import Settings

_MOST_DRAWS = 4000
"""A run of open length thins each chain to keep at most this many draws."""

_QUICK_DRAW_SECONDS = 0.05

Observer = Callable[[str, "Run"], None]


class Run:
    """One fit in progress. Making one checks the input, and runs no sampler.

    Attributes:
        requested: the settings as they were given.
        settings: with the sampler, the number of chains and the warm-up decided.
        sampler, reason: the sampler, and why it runs.
        placement: where it runs.
        progress: the chains, once started. To resume a run, set this and `search` before `sample`.
        search: what the search for modes found, as plain data; None if there was none.
        averages: each individual's probabilities, once the run has ended, if its chains kept them.
        ending: why sampling ended: "counts", "converged", "modes" or "budget".
    """

    def __init__(
        self,
        model: BaseModel,
        panel: Panel,
        settings: Settings,
        initial_params: AnyParams | None = None,
        devices: placement.Devices = None,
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
        self._devices, self._split = devices, split
        self._plan(settings)
        self.initial_params = (
            None if initial_params is None else checked_params(model, initial_params)
        )
        if initial_params is not None:
            space.check_has_coordinates(model, initial_params)
        support.check_possible(model, panel, self.data, self.initial_params)
        self.progress: Progress | None = None
        self.search: dict | None = None
        self.averages: tallies.Averages | None = None
        self.ending = ""
        self._is_on_course = self._has_dropped_surrogate = False
        self._positions: list[AnyParams] = []

    def _plan(self, settings: Settings) -> None:
        self.settings, self.reason, self.sampler, self._fit_data, self.num_chains = plan.decide(
            self.model, self.data, settings
        )
        self.num_warmup = self.sampler.num_warmup
        individuals = len(self.panel.ids)
        self.placement = placement.choose(self._devices, self._split, self.num_chains, individuals)
        self._relabelled: dict[tuple, AnyParams] = {}

    @property
    def is_quick(self) -> bool:
        """Whether a few hundred effective draws take no longer than compiling does."""
        return self.sampler.seconds_per_effective_draw(self._fit_data) < _QUICK_DRAW_SECONDS

    def follow(self, sampler: str, num_chains: int, num_warmup: int) -> None:
        """Take over what an earlier plan decided, wherever this run's options leave it open."""
        asked = self.requested
        sampler = sampler if asked.sampler == "auto" else asked.sampler
        num_warmup = num_warmup if asked.num_warmup is None else asked.num_warmup
        earlier = dataclasses.replace(
            self.settings,
            sampler=sampler,
            num_chains=asked.num_chains or num_chains,
            num_warmup=num_warmup,
        )
        if earlier != self.settings:
            self._plan(earlier)
            if asked.sampler == "auto":
                self.reason = f"auto chose {sampler} when the run began."

    def without(self, left_out: np.ndarray) -> "Run":
        """Return this run, not yet started, with the individuals in a mask counting for nothing.

        No shape changes, so both runs share their compilations.
        """
        other = copy.copy(self)
        other._included = ~left_out
        other._relabelled = {}
        other.sampler = dataclasses.replace(self.sampler, keeps_tallies=False)
        other.__dict__.pop("driver", None)
        return other

    @functools.cached_property
    def driver(self) -> Driver:
        """The driver of this run's chains."""
        num_devices = len(self.placement.devices) if self.placement.split == "individuals" else 1
        data = self.sampler.chain_data(self._fit_data, self._included, num_devices)
        data = data.without_surrogate if self._has_dropped_surrogate else data
        return Driver(self.sampler, data, self.num_chains, self.settings.seed, self.placement)

    @threads.serial_blas
    def find_modes(self, when_traced: Callable[[], object] = lambda: None) -> search.Search:
        """Search for the modes."""
        rng = np.random.default_rng([self.settings.seed, 0])
        given = self.sampler, self._fit_data, self._included
        return search.search(search.Problem(*given, rng, self.settings.num_starts, when_traced))

    def begin_at(self, positions: list[AnyParams], record: dict | None) -> None:
        """Have the chains begin at `positions`, to which an earlier search with this `record` led."""
        self._positions, self.search = positions, record

    def _searched_peak(self) -> AnyParams | None:
        """Return the parameters at the highest peak, if a search has recorded them."""
        if not self.search or "peak" not in self.search:
            return None
        return space.unflatten(self.model, np.array(self.search["peak"]))

    def find_starts(self, when_traced: Callable[[], object]) -> Starts:
        """Return the chains' starting points, and record any search that found them."""
        model, num_chains = self.model, self.num_chains
        if self.initial_params is not None:
            given = in_order(model, self.initial_params)
            return starts.at_params(model, self._positions or [given] * num_chains, given)
        if self._positions:
            peak = self._searched_peak() or self._positions[0]
            return starts.at_params(model, self._positions, peak)
        found = self.find_modes(when_traced)
        self.search = search.record_of(found)
        rng = np.random.default_rng([self.settings.seed, 1])
        return starts.in_modes(model, found.modes, num_chains, rng)

    def _start(self, observe: Observer) -> Progress:
        observe("searching for modes", self)
        with contextlib.ExitStack() as background:
            found = self.find_starts(lambda: background.enter_context(self.driver.compiling()))
            observe("compiling", self)
        self.search = json.loads(hosts.agreed_bytes(json.dumps(self.search).encode()))
        progress = self.driver.start(found)
        usual = self.sampler.first_draws(self._fit_data) // plan.shortening(self.num_chains)
        first = self.settings.num_samples or usual
        progress.thin = self.settings.thin
        progress.goal = self.num_warmup + first * self.settings.thin
        return progress

    @threads.serial_blas
    def sample(self, observe: Observer = lambda stage, run: None) -> None:
        """Sample to the end, and call `observe` with the stage's name between chunks."""
        progress = self.progress = self.progress or self._start(observe)
        while not self.ending:
            if progress.iteration < progress.goal:
                self._drop_surrogate_if_asked(progress)
                self.driver.advance(progress, self.num_warmup)
                observe("warming up" if progress.iteration < self.num_warmup else "sampling", self)
            self.ending = self._ending(progress)
        kept = progress.kept().shape[1]
        self.settings = dataclasses.replace(self.settings, num_samples=kept, thin=progress.thin)
        if self.sampler.keeps_tallies:
            counts = [chain.tally for chain in self.driver.executor.fetch(progress.states)]
            params, steps = self.draws()[0], len(self.data.symbols)
            self.averages = tallies.averages(counts, self.model, self.data.labels, params, steps)

    def _drop_surrogate_if_asked(self, progress: Progress) -> None:
        """The chains' tuning holds that decision, so a resumed run makes it too."""
        if self.sampler.has_dropped_surrogate(progress.tuning) and not self._has_dropped_surrogate:
            self._has_dropped_surrogate = True
            del self.driver

    def _monitored(self) -> np.ndarray:
        """Return [chain, draw, entry]: all that must converge."""
        params, statistics = self.draws()
        values = np.asarray(space.flatten(self.model, params))
        if not self.sampler.jumps:
            return values
        return np.dstack([values, mode_shares.indicators(self.search, statistics["mode"])])

    def _ending(self, progress: Progress) -> str:
        """Say why the run ends here; or return nothing, with the goal moved on if it was met."""
        settings, at_goal = self.settings, progress.iteration >= progress.goal
        if settings.num_samples is not None:
            return "counts" if at_goal else ""
        made = progress.iteration - self.num_warmup
        while made // progress.thin > _MOST_DRAWS // plan.shortening(self.num_chains):
            progress.halve()
        out_of_time = progress.seconds > settings.max_seconds and made >= 20 * progress.thin
        has_grace = self._is_on_course and progress.seconds < settings.latest_seconds
        if not at_goal and (has_grace or not out_of_time):
            return ""
        values = self._monitored()
        rhat, ess = diagnostics.rhat_and_ess(values)
        ess = np.minimum(ess, diagnostics.tail_ess(values))
        if diagnostics.meet_targets(values, rhat, ess, settings.target_ess).all():
            return "converged"
        is_stuck = diagnostics.in_different_modes(values) | (np.ptp(values, axis=(0, 1)) == 0)
        if made >= self.sampler.patience and is_stuck.any():
            return "modes"
        shortfall = max(settings.target_ess / max(ess.min(), 1), (rhat.max() - 1) / 0.01)
        if out_of_time:
            self._is_on_course = progress.seconds * shortfall < settings.latest_seconds
            if not (self._is_on_course and at_goal):
                return "" if self._is_on_course else "budget"
        # The shortfall is a noisy estimate, so the run goes only part of the way before it asks again.
        factor = np.clip(np.nan_to_num(shortfall**0.5, nan=2), 1.12, 1.5)
        progress.goal = self.num_warmup + int(factor * made) // progress.thin * progress.thin
        return ""

    def release(self) -> None:
        """Free the devices of a finished run's states and data. Its draws stay."""
        assert self.progress is not None
        self.progress.states = self.progress.tuning = None
        self.__dict__.pop("driver", None)

    def draws(self) -> tuple[AnyParams, dict[str, np.ndarray]]:
        """Return the relabelled parameters and the statistics, with axes [chain, draw] first."""
        assert self.progress is not None
        records, size = self.progress.kept(), space.num_estimated(self.model)
        if (moment := (records.shape, self.progress.thin)) not in self._relabelled:
            if not np.isfinite(records[..., :size]).all() or (records == -np.inf).any():
                raise FloatingPointError(
                    "A chain reached parameters or a density that are not finite. Enable float64 with "
                    "JAX_ENABLE_X64=1, or use priors with lighter tails."
                )
            params = space.unflatten(self.model, records[..., :size])
            params = relabel.toward(self._searched_peak(), self.model, params, self.data.labels)
            self._relabelled = {moment: params}
        statistics = np.moveaxis(records[..., size:], -1, 0)
        return self._relabelled[moment], dict(zip(self.sampler.statistics, statistics, strict=True))
