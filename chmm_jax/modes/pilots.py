"""Groups peaks into modes and weighs them, by short runs of the sampler.

Many peaks are only bumps on one mode, which a chain crosses unaided. A pilot run from the highest
peak shows which others it reaches. Those form one mode with it, and the next run starts from the
heaviest that is left. Bridge sampling then gives each mode's mass.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from chmm_jax.chains import placement
from chmm_jax.chains.driver import Driver
from chmm_jax.chains.hmc import EnsembleHmc
from chmm_jax.kernels import approximations
from chmm_jax.kernels.ensemble import HISTORY, Chain, History
from chmm_jax.kernels.hamiltonian import NormalApproximation
from chmm_jax.model import space
from chmm_jax.modes import starts
from chmm_jax.modes.log_posterior import LogPosterior
from chmm_jax.modes.peaks import Mode, Peak, mode_of

_CHAINS, _ITERATIONS, _MOST_PILOTS = 4, 240, 6
_MOST_OF_THE_WAY, _OFTEN = 0.7, 0.01
"""A run has reached a peak if over a hundredth of its draws went most of the way to it."""

_TAIL = 0.025
"""Two runs are in one mode if their tails of this share overlap, along the line between them."""

_LAPLACE_DOUBT = 6.0
"""A peak whose estimated log-mass is further than this below the best gets no pilot run."""


def bridged(own: np.ndarray, proposed: np.ndarray) -> float:
    """Return a log-mass by optimal bridge sampling (Meng and Wong 1996).

    The arguments hold the target's log-density less a normalised proposal's, at equally many draws
    from the target and from the proposal.
    """

    def excess(log_mass: float) -> float:
        return expit(proposed - log_mass).sum() - expit(log_mass - own).sum()

    both = np.concatenate([own, proposed[np.isfinite(proposed)]])
    return brentq(excess, both.min() - 50, both.max() + 50)


def _log_mass(
    posterior: LogPosterior, normal: NormalApproximation, draws: History, rng: np.random.Generator
) -> float:
    """Weigh the mode of some draws, which must have had no part in fitting `normal`."""
    noise = rng.normal(size=draws.position.shape)
    values = posterior.evaluate(np.asarray(normal.mean + noise @ normal.root.T))[0]
    own = np.asarray(draws.logdensity + (draws.position**2).sum(1) / 2)
    return bridged(own, values + (noise**2).sum(1) / 2) + float(normal.log_determinant)


def _history_of(chains: list[Chain], first: int, stop: int) -> History:
    """Join the iterations from `first` to before `stop`, as far as they are remembered."""
    rows = np.arange(max(first, stop - HISTORY), stop) % HISTORY
    histories = (chain.history for chain in chains)
    return jax.tree.map(lambda *leaves: np.concatenate([x[rows] for x in leaves]), *histories)


def _piloted(
    posterior: LogPosterior,
    sampler: EnsembleHmc,
    peak: Peak,
    known: list[Mode],
    rng: np.random.Generator,
) -> Mode:
    """Make a pilot run. One that is in a `known` mode by half way stops there, and is not weighed."""
    sampler = dataclasses.replace(sampler, num_warmup=_ITERATIONS, is_corrected=False)
    driver = Driver(sampler, posterior.data, _CHAINS, int(rng.integers(2**31)), placement.local())
    progress = driver.start(starts.in_modes(sampler.model, [mode := mode_of(peak)], _CHAINS, rng))
    normal, draws = mode.approximation, []
    assert normal is not None
    for first, stop in itertools.pairwise(sampler.window_ends):
        driver.advance_to(progress, stop, _ITERATIONS)
        window = _history_of(driver.executor.fetch(progress.states), first, stop)
        draws.append(normal.mean + window.position @ normal.root.T)
        normal = jax.tree.map(
            lambda x: x[0, 0].astype(float), progress.tuning.ensemble.approximations
        )
        if _ITERATIONS / 2 <= stop < _ITERATIONS:
            so_far = Mode([peak], normal, np.nan, np.concatenate(draws[1:]))
            if any(_overlap(sampler, other, so_far) for other in known):
                return so_far
    # The last window leaves the approximation as it was, so its draws are fresh.
    return Mode(
        [peak], normal, _log_mass(posterior, normal, window, rng), np.concatenate(draws[1:])
    )


def _reaches(mode: Mode, peak: Peak) -> bool:
    """Say whether the pilot run of `mode` came to `peak`, measured along the line to it."""
    assert mode.approximation is not None and mode.draws is not None
    origin, whiten = mode.peaks[0].coordinates, mode.approximation.inverse_root.T
    way = (peak.coordinates - origin) @ whiten
    progress = (mode.draws - origin) @ whiten @ way
    return bool((progress >= _MOST_OF_THE_WAY * (way @ way)).mean() >= _OFTEN)


def _overlap(sampler: EnsembleHmc, first: Mode, second: Mode) -> bool:
    """Say whether the draws of two pilot runs overlap on the line that best tells them apart."""
    assert first.approximation and first.draws is not None
    assert second.approximation and second.draws is not None
    for order in approximations.cluster_orders(sampler.model, sampler.movable, 2):
        mean, root = approximations.renumbered(second.approximation, sampler.model, order)
        pooled = first.approximation.covariance + root @ root.T
        line = np.linalg.solve(pooled, mean - first.approximation.mean)
        nearest = np.quantile(space.renumbered(sampler.model, second.draws, order) @ line, _TAIL)
        if nearest < np.quantile(first.draws @ line, 1 - _TAIL):
            return True
    return False


def modes_of(
    posterior: LogPosterior,
    sampler: EnsembleHmc,
    peaks: list[Peak],
    weigh: Callable[[Peak], Peak],
    rng: np.random.Generator,
) -> list[Mode]:
    """Group peaks, highest first, into modes.

    `weigh` gives a peak its normal approximation. That takes three gradients for each parameter,
    so it is skipped for the peaks that a pilot run reaches.
    """
    weigh, numbered_like = functools.cache(weigh), posterior.matching.numbered_like
    top, rest = weigh(peaks[0]), peaks[1:]
    if all(weigh(peak).log_mass < top.log_mass - _LAPLACE_DOUBT for peak in rest):
        return [mode_of(weigh(peak)) for peak in peaks]
    modes: list[Mode] = []
    start, heaviest = top, top.log_mass
    for remaining in reversed(range(_MOST_PILOTS)):
        mode = _piloted(posterior, sampler, start, modes, rng)
        alike = {peak: numbered_like(peak, start) for peak in rest}
        reached = [peak for peak in rest if _reaches(mode, alike[peak])]
        mode.peaks += [alike[peak] for peak in reached]
        rest = sorted((p for p in rest if p not in reached), key=lambda p: -weigh(p).log_mass)
        # A run from a minor peak may end up in a known mode, although that mode's run never reached it.
        if known := next((other for other in modes if _overlap(sampler, other, mode)), None):
            known.peaks += [numbered_like(peak, known.peaks[0]) for peak in mode.peaks]
        else:
            modes.append(mode)
        heaviest = max(heaviest, start.log_mass)
        if not (rest and remaining) or weigh(rest[0]).log_mass < heaviest - _LAPLACE_DOUBT:
            break
        start = weigh(rest.pop(0))
    # Laplace's estimate errs about equally at every peak. So the peaks without a pilot run get the
    # correction that the pilot runs found for the heaviest.
    shift = max(mode.log_mass for mode in modes) - heaviest
    left = [mode_of(weigh(peak)) for peak in rest]
    return modes + [dataclasses.replace(mode, log_mass=mode.log_mass + shift) for mode in left]
