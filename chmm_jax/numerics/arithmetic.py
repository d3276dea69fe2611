"""Two ways to hold probabilities, so that a forward or backward pass is written once for both.

`SCALED` holds them as they are, and the passes divide by their sum at each step. That is the faster
way, but float32 loses whatever is 10³⁸ times less likely than the likeliest. `LOGS` holds their
logarithms and loses nothing. `MAX_PLUS` takes the largest of them in place of each sum, which turns the
forward algorithm into Viterbi's.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, linalg

_TERMS_AT_ONCE = 16


@dataclasses.dataclass(frozen=True)
class Scaled:
    """Probabilities as they are.

    Attributes:
        rounds_up: how many times the smallest float every weight gains. Each of up to 4,096 terms of a
            weight, and each of its factors, may have lost that float. So `ROUNDED_UP` gives an upper bound on
            the likelihood, which `underflow` uses as a check. `ABOVE_ZERO` only keeps it from vanishing.
    """

    rounds_up: int = 0
    one = 1

    def from_logs(self, logs: Array) -> Array:
        return jnp.exp(logs)

    def to_logs(self, values: Array) -> Array:
        return nx.log(values)

    def from_probabilities(self, values: Array) -> Array:
        return values

    def to_probabilities(self, values: Array) -> Array:
        return values

    def add(self, *terms: Array) -> Array:
        return sum(terms[1:], terms[0])

    def times(self, left: Array, right: Array) -> Array:
        return left * right

    def over(self, numerator: Array, divisor: Array) -> Array:
        return nx.divide(numerator, divisor)

    def total(self, values: Array, axis: int = 0) -> Array:
        return nx.total(values, axis)

    def product(self, values: Array, axis: int = 0) -> Array:
        return nx.product(values, axis)

    def rounded(self, weights: Array) -> Array:
        """Return weights that are about to be added up."""
        return (
            weights + self.rounds_up * jnp.finfo(weights.dtype).tiny if self.rounds_up else weights
        )

    def normalise(self, weights: Array, axis: int = 0) -> tuple[Array, Array]:
        """Return probabilities and the sum that was divided out. All zeros stay zeros."""
        return nx.normalise(self.rounded(weights), axis)

    def softmax(self, logits: Array, axis: int = 0) -> Array:
        return nx.softmax(logits, axis)

    def matmul(self, matrices: Array, columns: Array) -> Array:
        """Multiply [M, I, J] by [M, J, N]."""
        return linalg.small_product(matrices, columns)

    def draw(self, uniform: Array, weights: Array, axis: int = 0) -> Array:
        return nx.categorical(uniform, weights, axis)


@dataclasses.dataclass(frozen=True)
class Logs:
    """Logarithms of probabilities, with the methods of `Scaled`."""

    one = 0

    def from_logs(self, logs: Array) -> Array:
        return logs

    def to_logs(self, values: Array) -> Array:
        return values

    def from_probabilities(self, values: Array) -> Array:
        return nx.log(values)

    def to_probabilities(self, values: Array) -> Array:
        return jnp.exp(values)

    def add(self, *terms: Array) -> Array:
        return self.total(jnp.stack(jnp.broadcast_arrays(*terms)))

    def times(self, left: Array, right: Array) -> Array:
        return left + right

    def over(self, numerator: Array, divisor: Array) -> Array:
        return numerator - jnp.where(divisor == -jnp.inf, 0, divisor)

    def total(self, values: Array, axis: int = 0) -> Array:
        return fences.materialise(nx.log_total(values, axis))

    def product(self, values: Array, axis: int = 0) -> Array:
        return nx.total(values, axis)

    def rounded(self, weights: Array) -> Array:
        return weights

    def normalise(self, weights: Array, axis: int = 0) -> tuple[Array, Array]:
        mass = self.total(weights, axis)
        return self.over(weights, jnp.expand_dims(mass, axis)), mass

    def softmax(self, logits: Array, axis: int = 0) -> Array:
        return self.normalise(logits, axis)[0]

    def matmul(self, matrices: Array, columns: Array) -> Array:
        """Add a few terms at a time, so that no array has all of the axes I, J and N."""
        left, right = jnp.moveaxis(matrices, 2, 0)[..., None], columns.swapaxes(0, 1)[:, :, None]

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def sum_of(factors: tuple[Array, Array]) -> Array:
            return self.total(factors[0] + factors[1])

        def in_batches(terms: Array) -> Array:
            padding = [(0, -len(terms) % _TERMS_AT_ONCE)] + [(0, 0)] * 3
            terms = jnp.pad(terms, padding, constant_values=-jnp.inf)
            return terms.reshape(-1, _TERMS_AT_ONCE, *terms.shape[1:])

        def add(so_far: Array, factors: tuple[Array, Array]) -> tuple[Array, None]:
            return self.total(jnp.stack([so_far, sum_of(factors)])), None

        if len(left) <= _TERMS_AT_ONCE:
            return sum_of((left, right))
        nothing = jnp.full((*matrices.shape[:2], columns.shape[2]), -jnp.inf, columns.dtype)
        batches = in_batches(left), in_batches(right)
        return jax.checkpoint(lambda rows: lax.scan(add, nothing, rows)[0])(batches)

    def draw(self, uniform: Array, weights: Array, axis: int = 0) -> Array:
        return nx.categorical(uniform, nx.scaled_exp(weights, axis)[0], axis)


@dataclasses.dataclass(frozen=True)
class MaxPlus(Logs):
    """Logarithms of probabilities, whose total is the largest of them."""

    def total(self, values: Array, axis: int = 0) -> Array:
        return values.max(axis)


Arithmetic = Scaled | Logs
SCALED, ABOVE_ZERO, ROUNDED_UP, LOGS = Scaled(), Scaled(1), Scaled(2**13), Logs()
MAX_PLUS = MaxPlus()
