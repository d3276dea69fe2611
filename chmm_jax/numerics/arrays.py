"""Numerical primitives over a short axis, for arrays whose long axes come last.

Short axes are unrolled. XLA then fuses a whole sum or draw into one loop that is vectorised along
the individuals, where a reduction would end the fusion and go through memory.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from chmm_jax.numerics.fences import materialise

AnyArray = Array | np.ndarray

Values = TypeVar("Values", Array, np.ndarray)
"""For a function that returns the kind of array that it was given."""

_LONGEST_UNROLLED, _SMALL_TABLE = 16, 2**12


def namespace(*arrays: object) -> ModuleType:
    """Return NumPy, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def numpy_unless_traced(*trees: PyTree) -> ModuleType:
    """Return NumPy, which compiles nothing, unless one of the leaves is traced."""
    return jnp if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees)) else np


def take_along(array: AnyArray, indices: AnyArray, axis: int) -> AnyArray:
    """`take_along_axis` in NumPy or JAX, for indices that are known to be in range."""
    if isinstance(array, np.ndarray) and isinstance(indices, np.ndarray):
        return np.take_along_axis(array, indices, axis)
    unsigned = jnp.asarray(indices, jnp.uint32)
    return jnp.take_along_axis(array, unsigned, axis, mode="promise_in_bounds")


def replaced(array: AnyArray, part: tuple, values: AnyArray) -> AnyArray:
    """Return a copy of `array`, with `values` at the index `part`."""
    if namespace(array, values) is jnp:
        return jnp.asarray(array).at[part].set(values)
    copy = np.array(array)
    copy[part] = values
    return copy


def log_of_number(number: float | Array) -> float | Array:
    """Return the logarithm. That of a plain number is plain too, and so changes no array's precision."""
    return jnp.log(number) if isinstance(number, jax.Array) else math.log(number)


def slices(array: Array, axis: int = 0) -> list[Array]:
    """Split `array` into its entries along `axis`."""
    return [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]


def _reduce(pairwise: Callable, whole: Callable, array: Array, axis: int) -> Array:
    if array.shape[axis] > _LONGEST_UNROLLED:
        return whole(array, axis)
    return functools.reduce(pairwise, slices(array, axis))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def total(array: Array, axis: int = 0) -> Array:
    """Sum over a short axis. Its backward pass is a broadcast, and not a sum of padded slices."""
    return _reduce(lax.add, jnp.sum, array, axis)


total.defjvp(lambda axis, values, slopes: (total(*values, axis), slopes[0].sum(axis)))


def product(array: Array, axis: int = 0) -> Array:
    """Multiply over a short axis."""
    return _reduce(lax.mul, jnp.prod, array, axis)


def peak(logs: Array, axis: int = 0) -> Array:
    """Return the maximum over a short axis, as a constant to subtract; zero if all are −inf."""
    top = _reduce(lax.max, jnp.max, lax.stop_gradient(logs), axis)
    return jnp.where(top == -jnp.inf, 0, top)


def scaled_exp(logs: Array, axis: int = 0) -> tuple[Array, Array]:
    """Return weights whose largest is one, and the logarithm of the factor taken out."""
    top = peak(logs, axis)
    return jnp.exp(logs - jnp.expand_dims(top, axis)), top


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def floored(logs: Array, floor: float) -> Array:
    """Put a floor under logarithms, so low that nothing there has any weight or needs a derivative."""
    return jnp.maximum(logs, floor)


floored.defjvp(lambda floor, values, slopes: (floored(*values, floor), slopes[0]))


def nonzero(divisor: Array) -> Array:
    """Replace zeros by one, for quotients whose numerator is zero there too."""
    return jnp.where(divisor == 0, 1, divisor)


def log(probabilities: Array) -> Array:
    """Return logarithms whose gradient at an exact zero is zero and not NaN."""
    return jnp.where(probabilities == 0, -jnp.inf, jnp.log(nonzero(probabilities)))


def normalise(weights: Array, axis: int = 0) -> tuple[Array, Array]:
    """Return probabilities and the sum that was divided out. All zeros stay zeros."""
    mass = total(weights, axis)
    return divide(weights, jnp.expand_dims(mass, axis)), mass


def divide(numerator: Array, divisor: Array) -> Array:
    """Divide probabilities, with 0 / 0 = 0."""
    return _quotient(numerator, nonzero(divisor))


@jax.custom_jvp
def _quotient(numerator: Array, divisor: Array) -> Array:
    """Divide. JAX's own derivative squares the divisor, which overflows for one below 10⁻¹⁹."""
    return numerator / divisor


@_quotient.defjvp
def _quotient_jvp(values: tuple[Array, Array], slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = _quotient(*values)
    return quotient, (slopes[0] - quotient * slopes[1]) / values[1]


def softmax(logits: Array, axis: int = 0) -> Array:
    """Softmax that gives zeros where every logit is −inf."""
    return normalise(scaled_exp(logits, axis)[0], axis)[0]


def log_total(logs: Array, axis: int = 0) -> Array:
    """Log-sum-exp over a short axis, with a finite gradient where it is −inf."""
    weights, top = scaled_exp(logs, axis)
    return top + log(total(weights, axis))


def log_product(factors: Array | Sequence[Array]) -> Array:
    """Return the logarithm of a product of factors above 10⁻⁹, with one logarithm for every four."""
    factors = factors if isinstance(factors, Sequence) else slices(factors)
    logs = [
        jnp.log(functools.reduce(lax.mul, factors[i : i + 4])) for i in range(0, len(factors), 4)
    ]
    return materialise(functools.reduce(lax.add, logs))


def log_softmax(logits: Array, axis: int = 0) -> Array:
    """Log-softmax that gives −inf where every logit is −inf."""
    weights, top = scaled_exp(logits, axis)
    return logits - jnp.expand_dims(top + jnp.log(nonzero(total(weights, axis))), axis)


def log_softmax_change(logits: Array, reference: Array | None, axis: int = 0) -> Array:
    """Return the log-softmax of `logits` less that of `reference`, if there is one.

    The error shrinks with the change. A sum of millions of these is therefore still right in float32,
    where the difference of two sums of millions of log-probabilities is not.
    """
    if reference is None:
        return log_softmax(logits, axis)
    possible = reference > -jnp.inf
    shift = jnp.where(possible, logits - jnp.where(possible, reference, 0), 0)
    near = jnp.expand_dims(peak(jnp.abs(shift), axis) < 30, axis)
    shares, small = softmax(reference, axis), jnp.where(near, shift, 0)
    # Subtract the mean shift. The term of a nearly certain outcome is then tiny, and so is its rounding
    # error, which the caller multiplies by that outcome's large count.
    small -= jnp.expand_dims(total(shares * small, axis), axis)
    close = small - jnp.expand_dims(jnp.log1p(total(shares * jnp.expm1(small), axis)), axis)
    far = shift - jnp.expand_dims(log_total(logits, axis) - log_total(reference, axis), axis)
    return jnp.where(possible, jnp.where(near, close, far), -jnp.inf)


def matmul(left: AnyArray, right: AnyArray) -> Array:
    """Matrix product at full precision, which is not the default on a GPU."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def widened(tree: PyTree) -> PyTree:
    """Cast the floats of a tree to float64. Call it under `jax.enable_x64`."""
    return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, tree)


def positions(size: int, trailing: int) -> np.ndarray:
    """Return 0 … size − 1 on a leading axis, followed by `trailing` axes of length one."""
    return np.arange(size, dtype=np.int32).reshape(size, *(1,) * trailing)


def broadcast_sum(terms: list) -> Array:
    """Add arrays of different ranks, aligned on their last axes."""
    rank = max(term.ndim for term in terms)
    return functools.reduce(operator.add, [term[(None,) * (rank - term.ndim)] for term in terms])


def lookup(table: Array, *indices: AnyArray | int, store: bool = True) -> Array:
    """Return `table[indices]` for indices that broadcast and are known to be in range.

    One flat, unsigned index avoids the bounds checks and transposes of general indexing. With
    `store=False` the look-up may fuse into a sum that the caller materialises.
    """
    fixed, drawn = [np.zeros((), np.uint32)], []
    for axis, index in enumerate(indices):
        stride = np.uint32(math.prod(table.shape[axis + 1 :]))
        if isinstance(index, int | np.ndarray):
            fixed.append(np.asarray(index, np.uint32) * stride)
        else:
            drawn.append(index.astype(jnp.uint32) * stride)
    flat = broadcast_sum([materialise(broadcast_sum(drawn)), *fixed] if drawn else fixed)
    values = jnp.ravel(table).at[flat].get(mode="promise_in_bounds")
    return materialise(values) if store else values


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """Take one entry of `axis` for each element; `index` broadcasts against the other axes."""
    index = index[(None,) * (array.ndim - 1 - index.ndim)]
    # Selecting reads all the entries, which costs little only if the array is a small table.
    if array.shape[axis] > _LONGEST_UNROLLED * (2 if array.size <= _SMALL_TABLE else 1):
        others = np.indices(array.shape[:axis] + array.shape[axis + 1 :], sparse=True)
        return lookup(array, *others[:axis], index, *others[axis:])
    first, *rest = slices(array, axis)
    chosen = jnp.broadcast_to(first, jnp.broadcast_shapes(first.shape, index.shape))
    for position, candidate in enumerate(rest, 1):
        chosen = jnp.where(index == position, candidate, chosen)
    return chosen


def uniforms(rng_key: PRNGKeyArray, shape: Sequence[int], dtype: jnp.dtype) -> Array:
    """Draw uniforms on [0, 1) in bulk."""
    return materialise(jax.random.uniform(rng_key, (math.prod(shape),), dtype).reshape(shape))


def categorical(uniform: Array, weights: Array, axis: int = 0) -> Array:
    """Draw from unnormalised `weights` by inverting their CDF at `uniform`.

    An entry of weight zero is never drawn, whatever the rounding, unless all are zero; then the
    result is 0.
    """
    if weights.shape[axis] > _LONGEST_UNROLLED:
        return _categorical_in_groups(uniform, jnp.moveaxis(weights, axis, 0))
    return materialise(_invert_cdf(uniform * total(weights, axis), weights, axis)[0])


def _invert_cdf(threshold: Array, weights: Array, axis: int = 0) -> tuple[Array, Array]:
    """Return the last possible entry that starts at or below `threshold`, and where it starts."""
    below, *rest = slices(weights, axis)
    index, start = jnp.zeros(threshold.shape, jnp.int32), jnp.zeros_like(threshold)
    for position, weight in enumerate(rest, 1):
        reached = (below <= threshold) & (weight > 0)
        index, start = jnp.where(reached, position, index), jnp.where(reached, below, start)
        below = below + weight
    return index, start


def _categorical_in_groups(uniform: Array, weights: Array) -> Array:
    """Draw from a long axis by choosing one of a few groups, then a group within that, and so on."""
    threshold, index = None, jnp.int32(0)
    while len(weights) > 1:
        size = -(-len(weights) // _LONGEST_UNROLLED)
        groups = -(-len(weights) // size)
        padding = [(0, groups * size - len(weights))] + [(0, 0)] * (weights.ndim - 1)
        grouped = jnp.pad(weights, padding).reshape(groups, size, *weights.shape[1:])
        masses = materialise(total(grouped, 1))
        threshold = uniform * total(masses) if threshold is None else threshold
        group, start = _invert_cdf(threshold, masses)
        threshold, index = threshold - start, index + group * size
        weights = lookup(grouped, group, *np.indices(grouped.shape[1:], sparse=True))
    return materialise(index)


def tally(shape: tuple[int, ...], indices: tuple, counted: AnyArray) -> Array:
    """Count the combinations of `indices` where `counted`; all of them broadcast."""
    flat = jnp.zeros((), jnp.int32)
    for size, index in zip(shape, indices, strict=True):
        flat = broadcast_sum([flat * size, index.astype(jnp.int32)])
    size = math.prod(shape)
    flat = jnp.where(counted[(None,) * (flat.ndim - counted.ndim)], flat, size)
    # The fence comes before the flattening. Otherwise XLA recovers each index by a slow division.
    flat = materialise(flat.astype(jnp.uint32)).ravel()
    counts = jnp.zeros(size + 1, jnp.int32).at[flat].add(1, mode="promise_in_bounds")
    return counts[:size].reshape(shape)
