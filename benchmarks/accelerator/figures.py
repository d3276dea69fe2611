"""How far a result lies from the CPU's in float64, and how far it may."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

from chmm_jax.posterior import diagnostics

_FALSE_ALARM = 1e-6
_LARGEST_ERROR = 0.15
"""In posterior SDs. Draws whose mean is less certain than this could hardly show a fault."""


class Figure(NamedTuple):
    """A measurement. One with a limit is a check, which NaN fails."""

    name: str
    value: float
    limit: float | None = None

    @property
    def passes(self) -> bool:
        return self.limit is None or bool(self.value <= self.limit)

    def __str__(self) -> str:
        bound = "" if self.limit is None else f" (at most {self.limit:.3g})"
        return f"{self.name}: {self.value:.3g}{bound}{'' if self.passes else ' FAILED'}"


@contextlib.contextmanager
def on_the_cpu_in_float64() -> Iterator[None]:
    with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64():
        yield


def to_rounding(name: str, found: np.ndarray, expected: np.ndarray, limit: float) -> Figure:
    """Return the largest difference of two arrays."""
    return Figure(
        f"{name}, largest error", np.abs(np.asarray(found, float) - expected).max(), limit
    )


def _in_standard_errors(name: str, differences: np.ndarray, errors: np.ndarray) -> Figure:
    limit = stats.norm.isf(_FALSE_ALARM / (2 * differences.size))
    return Figure(f"{name}, in standard errors", np.abs(differences / errors).max(), limit)


def of_shares(name: str, found: np.ndarray, expected: np.ndarray, count: int) -> Figure:
    """Compare the shares of events in two sets of `count` independent draws."""
    angles = [2 * np.arcsin(np.sqrt(shares)) for shares in (found, expected)]
    return _in_standard_errors(name, angles[0] - angles[1], np.sqrt(2 / count))


def of_draws(coordinates: np.ndarray, gradients: np.ndarray) -> list[Figure]:
    """Hold draws [chain, draw, d] to the density whose logarithm has these gradients there.

    By Stein's identities, each entry of the gradient has a mean of zero, and a covariance of −1 with its own
    coordinate. For a normal density, the first measures a shift and the second a wrong variance. So the CPU
    need not sample. They are taken in standardised coordinates, and say nothing of a mode that is missed.
    """
    centred = coordinates - coordinates.mean((0, 1))
    root = np.linalg.cholesky(np.cov(centred.reshape(-1, centred.shape[2]).T))
    places, slopes = centred @ np.linalg.inv(root).T, gradients @ root
    vanishing = {"shift": slopes, "spread": places * slopes + 1}
    error = diagnostics.standard_error(places).max()
    return [
        *(
            _in_standard_errors(name, values.mean((0, 1)), diagnostics.standard_error(values))
            for name, values in vanishing.items()
        ),
        Figure("Monte Carlo error, in posterior SDs", error, _LARGEST_ERROR),
    ]
