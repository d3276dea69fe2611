"""The horseshoe of scale one: its density, and a coordinate in which that density is smooth.

The density is ∝ ∫ exp(−t) / (t + β²/2) dt. The trapezoidal rule in log t turns it into a mixture
of Cauchy densities that is good to a relative 1e-7 wherever |β| > 1e-5, and finite at the pole.

Leapfrog steps err each time they cross that pole, however small they are. `stretch` removes it: it
maps a Cauchy variable to a horseshoe one through their quantile functions. That map is a
least-squares fit, whose density is the horseshoe's to a relative 1e-6 wherever |β| > 1e-4.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

NODES = np.exp(np.arange(-40, 3.6, 0.5))
_WEIGHTS = NODES * np.exp(-NODES)
_KNOTS = np.exp(np.arange(-32, 9, 0.75))
_STEEPENING, _REACH = 1.0, 2.0


def _leading(constants: np.ndarray, like: Array) -> Array:
    return jnp.asarray(constants.astype(like.dtype)).reshape(-1, *(1,) * like.ndim)


def terms(value: Array) -> Array:
    """Return each node's share of the density, on a new leading axis."""
    return _leading(_WEIGHTS, value) / (_leading(NODES, value) + 0.5 * value[None] ** 2)


@functools.cache
def _fit() -> tuple[float, np.ndarray]:
    """Fit log(β / v) = a + Σ b_j log(v² + knot_j), where v is the Cauchy quantile of β's."""
    value, masses = np.exp(np.linspace(-18, 8, 600)), _WEIGHTS / np.sqrt(NODES)
    cauchy = np.tan(np.arctan(value[:, None] / np.sqrt(2 * NODES)) @ masses / masses.sum())
    basis = np.log((cauchy[:, None] ** 2 + _KNOTS) / (cauchy[:, None] ** 2 + 1))
    fitted = np.linalg.lstsq(
        np.c_[np.ones(len(value)), basis], np.log(value / cauchy), rcond=1e-11
    )[0]
    return float(fitted[0]), fitted[1:]


def stretch(coordinate: Array) -> tuple[Array, Array]:
    """Return β at `coordinate`, and the coordinate's log-density up to a constant."""
    # The map grows steeper away from zero, which shortens the tails of weakly informed coefficients.
    far = coordinate**2 / (coordinate**2 + _REACH**2)
    cauchy = coordinate * (1 + _STEEPENING * far)
    log_density = jnp.log1p(_STEEPENING * far * (3 - 2 * far)) - jnp.log1p(cauchy**2)
    offset, fitted = _fit()
    square, knots, powers = cauchy[None] ** 2, _leading(_KNOTS, cauchy), _leading(fitted, cauchy)
    log_ratio = offset + (powers * jnp.log((square + knots) / (square + 1))).sum(0)
    return cauchy * jnp.exp(log_ratio), log_density


def unstretch(value: Array) -> Array:
    """Invert `stretch` by Newton's method."""

    def newton(_: int, coordinate: Array) -> Array:
        reached, slope = jax.jvp(lambda x: stretch(x)[0], (coordinate,), (jnp.ones_like(value),))
        return coordinate - (reached - value) / slope

    return lax.fori_loop(0, 30, newton, value)
