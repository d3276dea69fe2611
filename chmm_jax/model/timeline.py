"""Each individual's entry, rows, covariates and end. Whatever concerns time reads them from here."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int, Shaped

from chmm_jax.numerics.arrays import AnyArray, Values, namespace

_DAYS_IN_A_UNIT = np.array([1 / 24, 1, 7, 365.25 / 12, 365.25])
_UNIT_RATIOS = np.unique(_DAYS_IN_A_UNIT[:, None] / _DAYS_IN_A_UNIT)
_CALENDAR_ERROR = 0.02
"""How far apart two definitions of one unit may be, as are months of 30 and of 30.44 days."""
_NEARLY_ALL, _TIE = 0.95, 1e-13


@dataclasses.dataclass(frozen=True)
class Timeline:
    """The model begins at `entry`, and the individual is at risk from there to `end`.

    A covariate holds its value from one row to the next, unless it rises with the clock, as age does.

    Attributes:
        times: those of the rows, and NaN where there is no row. On a grid every step is a row.
        end: when follow-up ended. Without causes, that is the time of the last result.
        cause: its number from 1, or 0 if follow-up simply stopped.
        covariates: by name, one value [N] for each individual, or one [N, T] for each row.
        rising: for those that rise with the clock, how much they do in one unit of time.
    """

    times: Float[np.ndarray, "N T"]
    entry: Float[np.ndarray, " N"]
    end: Float[np.ndarray, " N"]
    cause: Int[np.ndarray, " N"]
    covariates: Mapping[str, np.ndarray]
    rising: Mapping[str, float]

    def rows_at(self, times: Float[np.ndarray, "N new"]) -> Int[np.ndarray, "N new"]:
        """Return the last row that is not after each time, or else the first row."""
        exists, steps = np.isfinite(self.times), np.arange(self.times.shape[1])
        latest = np.nan_to_num(np.fmax.accumulate(self.times, axis=1), nan=-np.inf)
        # Rounding may put a row just after the time that it is at.
        order = np.argsort(np.hstack([latest, times + _TIE * abs(times)]), axis=1, kind="stable")
        passed = np.take_along_axis((order < len(steps)).cumsum(1), order.argsort(1), 1)
        rows = np.maximum.accumulate(np.where(exists, steps, exists.argmax(1)[:, None]), axis=1)
        return np.take_along_axis(rows, np.maximum(passed[:, len(steps) :] - 1, 0), 1)

    def covariates_at(self, times: Float[np.ndarray, "N new"]) -> dict[str, np.ndarray]:
        """Return the covariates at any times. Those that never change stay [N].

        A time of NaN stands for the one before it, or for entry.
        """
        found = dict(self.covariates)
        if changing := [name for name, x in found.items() if x.ndim == 2 or name in self.rising]:
            if np.isnan(times).any():
                before = np.fmax(np.fmax.accumulate(times, axis=1), self.entry[:, None])
                times = np.where(np.isnan(times), before, times)
            rows = self.rows_at(times)
            elapsed = np.nan_to_num(times - np.take_along_axis(self.times, rows, 1))
        for name in changing:
            if found[name].ndim == 1:  # One value of a covariate that rises is that at entry.
                since_entry = times - self.entry[:, None]
                found[name] = found[name][:, None] + self.rising[name] * since_entry
            elif name in self.rising:
                found[name] = at_steps(found[name], rows) + self.rising[name] * elapsed
            else:
                found[name] = at_steps(found[name], rows)
        return found

    def until(self, time: float) -> "Timeline":
        """Return the timeline without the rows after `time`."""
        return dataclasses.replace(self, times=np.where(self.times <= time, self.times, np.nan))


def at_steps(
    array: Shaped[Values, "N T ..."], steps: Int[AnyArray, "N new"], blank: float | None = None
) -> Shaped[Values, "N new ..."]:
    """Take each individual's own steps of an array. With a `blank`, a step of −1 gets that."""
    xp = namespace(array, steps)
    taken = xp.asarray(array)[np.arange(len(steps))[:, None], steps]
    if blank is None:
        return taken
    is_blank = (steps < 0).reshape(steps.shape + (1,) * (array.ndim - 2))
    return xp.where(is_blank, blank, taken)


def _resolution(values: Float[np.ndarray, " row"]) -> float:
    """Return the last decimal place that the values use."""
    units = 10.0 ** -np.arange(6)
    return next((x for x in units if np.allclose(values / x, np.round(values / x), 0, 1e-4)), 1e-6)


def rise_with_the_clock(
    individual: Int[np.ndarray, " row"],
    time: Float[np.ndarray, " row"],
    values: Float[np.ndarray, " row"],
) -> float:
    """Return how much a covariate rises in one unit of time if it follows the clock, as age does; or else 0.

    It may be in another unit, as years beside days, and may be rounded.
    """
    order = np.lexsort((time, individual))
    individual, time, values = individual[order], time[order], values[order].astype(float)
    first = np.searchsorted(individual, individual)
    is_later = time > time[first]
    elapsed, rise = (time - time[first])[is_later], (values - values[first])[is_later]
    if len(np.unique(values)) < 3 or not rise.any() or (slope := rise @ elapsed) <= 0:
        return 0.0
    slope /= elapsed @ elapsed
    ratio = float(_UNIT_RATIOS[abs(np.log(_UNIT_RATIOS / slope)).argmin()])
    if np.allclose(rise, slope * elapsed, 1e-9, 0):
        return float(f"{slope:.12g}") * bool(abs(slope / ratio - 1) <= _CALENDAR_ERROR)
    resolution, expected = _resolution(values), ratio * elapsed
    agrees = abs(rise - expected) < resolution + _CALENDAR_ERROR * expected
    # A value that hardly changes also stays within one rounding of a clock that hardly moves.
    is_telling = np.maximum(rise, expected) > 1.5 * resolution
    if not is_telling.any() or abs(np.log(slope / ratio)) >= 0.2:
        return 0.0
    return ratio * bool(min(agrees.mean(), agrees[is_telling].mean()) >= _NEARLY_ALL)
