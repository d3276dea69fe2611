"""The forward algorithm, for every layout of the data.

A step multiplies some vectors by the evidence of their visits, rescales them, and moves them on to the next
visits. A layout says only which vectors go together in a step, and where their parents are. The derivative is
that of the loops in `numerics.loops`, whose backward pass is here the one of Baum and Welch.

Vectors are scaled by powers of two, whose exponents add up exactly. A running sum of logarithms would round
each term to the precision of the total, which in float32 costs whole nats over a long series.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from chmm_jax.latent.joint import LOG_ZERO
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, precision
from chmm_jax.numerics.arithmetic import LOGS, Arithmetic

LOG_2 = math.log(2)


class Scales(NamedTuple):
    """The powers of two that belong to a vector.

    Attributes:
        factor: brings the vector's sum near one.
        exponent: of what all has then been taken out.
        of_evidence: the part of that exponent which brought each visit's largest evidence near one.
        least: the smallest exponent of any one step's sum, or zero.
    """

    factor: Array
    exponent: Array
    of_evidence: Array
    least: Array


class Evidence(NamedTuple):
    """The probability of a visit's results in each state, over two to the power of `exponent`."""

    values: Array
    exponent: Array


class Vectors(NamedTuple):
    """Probabilities of states and data, as an arithmetic holds them. The scales lack the states' axis."""

    values: Array
    scales: Scales

    @classmethod
    def unscaled(cls, arithmetic: Arithmetic, values: Array, axis: int) -> "Vectors":
        zeros = jnp.zeros_like(values.sum(axis))
        return cls(values, Scales(zeros + arithmetic.one, zeros, zeros, zeros))

    def normalised(self, arithmetic: Arithmetic, axis: int) -> Array:
        return arithmetic.times(self.values, jnp.expand_dims(self.scales.factor, axis))


class ByCluster(NamedTuple):
    """Equation 13 of the paper: each individual's log-likelihood in each cluster.

    Attributes:
        log_scale: the part of it that brought each visit's largest evidence near one.
        least_mixing: what `underflow.Attempt` asks for.
    """

    log_likelihood: Float[Array, "M N"]
    log_scale: Float[Array, "M N"]
    least_mixing: Callable[[], Float[Array, ""]]

    @classmethod
    def of(cls, log_masses: Array, scales: Scales, least_move: Callable[[], Array]) -> "ByCluster":
        """Take the log-sums of the last vectors once normalised, and the smallest chance of any move."""
        _, exponent, of_evidence, least = scales
        return cls(
            log_masses + LOG_2 * exponent,
            LOG_2 * of_evidence,
            lambda: jnp.exp2(least.min()) * least_move(),
        )


@dataclasses.dataclass(frozen=True)
class Tile(abc.ABC):
    """Distinct individuals that go through the forward algorithm together.

    Attributes:
        data: theirs, or at least what acts on their clusters.
        counts: how many individuals each stands for. It is zero in a place that is only filled up.
        suits_vmap: whether several chains are faster side by side than one after another.
    """

    data: Data
    counts: Int[Array | np.ndarray, " N"]
    suits_vmap: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def num_steps(self) -> int:
        """The most steps that a series may take."""

    @abc.abstractmethod
    def by_cluster(self, arithmetic: Arithmetic, model: BaseModel, params: AnyParams) -> ByCluster:
        """Run the forward algorithm."""

    @abc.abstractmethod
    def gradient_seconds(self, model: BaseModel) -> float:
        """Estimate one gradient on one CPU core."""


def without_peaks(logs: Float[Array, "factor state ..."]) -> tuple[Array, Float[Array, "..."]]:
    """Take a power of two out of a product of exponentials, so that it cannot underflow in all states.

    Returns the logarithms of what is left, and the exponent.
    """
    peaks = fences.materialise(nx.peak(logs := fences.materialise(logs), 1))
    top = nx.total(peaks)
    exponent = jnp.round(top / LOG_2)
    # The rest is beyond ±1 only by the rounding error of a huge number.
    rest = jnp.clip(top - exponent * LOG_2, -1, 1) / len(logs)
    left = logs - peaks[:, None] + rest[None, None]
    return left, jnp.where(top < LOG_ZERO / 2, -jnp.inf, exponent)


def weighed(arithmetic: Arithmetic, predicted: Array, evidence: Array) -> Array:
    """Equation 3 of the paper, but for its normalising constant."""
    weights = arithmetic.times(predicted, evidence)
    # A state that cannot be reached has no bearing, and its cotangent could overflow.
    return weights if arithmetic is LOGS else jnp.where(weights == 0, 0, weights)


def _factor(arithmetic: Arithmetic, values: Array, axis: int) -> tuple[Array, Array]:
    """Return the inverse of a power of two near each vector's sum, and that power's exponent."""
    values = lax.stop_gradient(values)
    if arithmetic is LOGS:
        exponent = jnp.round(nx.peak(values, axis) / LOG_2)
        return -LOG_2 * exponent, exponent
    _, exponent = precision.power_of_two(values.sum(axis) if axis == -1 else nx.total(values, axis))
    return precision.two_to_the(-exponent, values.dtype), exponent


def step(
    arithmetic: Arithmetic,
    evidence_of: Callable[[PyTree], Evidence],
    predict: Callable[[PyTree, Array], Array],
    axis: int,
) -> Callable[[tuple[Array, Scales], PyTree, PyTree], tuple[Array, Scales]]:
    """Return the step from some vectors, their results and their move to the vectors that they predict.

    Args:
        arithmetic: how the vectors are held.
        evidence_of: a function of the results.
        predict: a function of the move and the filtered vectors.
        axis: that of the states.
    """

    def onward(parent: tuple[Array, Scales], results: PyTree, move: PyTree) -> tuple[Array, Scales]:
        (values, own_exponent), scales = evidence_of(results), parent[1]
        weights = weighed(arithmetic, Vectors(*parent).normalised(arithmetic, axis), values)
        predicted = arithmetic.rounded(predict(move, weights))
        factor, exponent = _factor(arithmetic, predicted, axis)
        return predicted, Scales(
            factor,
            scales.exponent + own_exponent + exponent,
            scales.of_evidence + own_exponent,
            jnp.minimum(scales.least, exponent),
        )

    return onward
