"""Choosing among posterior draws, and computing something at each.

Draws go to a compiled program in batches of one size, with the number that count as an argument. So the
program does not depend on how many draws there are.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.space import checked_params
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.scaling import check_centred
from chmm_jax.runtime import batching, compiling, seeds, threads

Draws = TypeVar("Draws", bound=AnyParams)
Found = TypeVar("Found")


def spaced(total: int, count: float) -> Int[np.ndarray, " chosen"]:
    """Return up to `count` evenly spaced indices below `total`, and at least one."""
    return np.unique(np.linspace(0, total - 1, int(np.clip(count, 1, total))).round().astype(int))


def pooled(params: Draws) -> Draws:
    """Merge the chain and draw axes."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), params)


def taken(draws: Draws, indices: np.ndarray | int) -> Draws:
    """Return some of the draws [draw, ...]."""
    return jax.tree.map(lambda x: x[indices], draws)


def checked_draws(model: BaseModel, params: AnyParams) -> AnyParams:
    """Return a user's parameters, with any number of leading axes, as NumPy draws [draw, ...]."""
    if not isinstance(params, AnyParams):
        checked_params(model, params)
    dtype = jnp.result_type(float)
    params = jax.tree.map(
        lambda x: np.asarray(x, dtype), params, is_leaf=lambda x: x is not params and x is not None
    )
    extra = params.weights.ndim - 1  # the number of axes of draws
    if extra:
        check_centred(model, "Draws of the parameters")
    if params.emission is None and not any(model.num_symbols):
        nothing = np.zeros((*params.weights.shape[:-1], *model.blocks["emission"].shape), dtype)
        params = params._replace(emission=nothing)
    draws = jax.tree.map(lambda x: x.reshape(-1, *x.shape[extra:]), params)
    checked_params(model, taken(draws, 0))
    return draws


def batches(indices: np.ndarray, size: int) -> Int[np.ndarray, "batch size"]:
    """Cut indices into rows of one size. The last row is filled up with the first indices."""
    return np.resize(indices, (-(-len(indices) // size), size))


def without_underflow(compute: Callable[[Data], Found], data: Data) -> Found:
    """Return `compute(data)`, and compile its passes in logarithms only if a first try without them fails.

    Few fits need them, and they take two thirds of the time to compile.
    """
    found = compute(data.marked)
    is_doubtful = data.may_underflow and any(np.isnan(x).any() for x in jax.tree.leaves(found))
    return compute(data) if is_doubtful else found


def _batch(
    function: Callable,
    option: Hashable,
    is_summed: bool,
    model: BaseModel,
    data: PyTree,
    keys: Array,
    draws: AnyParams,
    count: Array,
) -> PyTree:
    """Stack or add up the results at the first `count` draws."""

    @jax.jit  # It is traced for its shapes and for the loop, but only once.
    def at(index: Array) -> PyTree:
        read = functools.partial(
            lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False
        )
        return function(seeds.key_of(read(keys)), model, jax.tree.map(read, draws), data, option)

    def add(index: Array, total: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, total, at(index))

    def put(index: Array, stacked: PyTree) -> PyTree:
        write = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(write, stacked, at(index))

    leading = () if is_summed else (len(keys),)
    zeros = jax.tree.map(lambda x: jnp.zeros(leading + x.shape, x.dtype), jax.eval_shape(at, count))
    return lax.fori_loop(jnp.zeros_like(count), count, add if is_summed else put, zeros)


class PerDraw:
    """A function of one draw, `function(key, model, params, data, option)`, to apply to draws [draw, ...].

    Args:
        option: a static argument.
        batch: how many draws one call of the compiled program takes.
        has_small_steps: as for `compiling.jitted`.
    """

    def __init__(
        self, function: Callable, option: Hashable, batch: int = 50, has_small_steps: bool = True
    ) -> None:
        program = compiling.jitted(_batch, has_small_steps, num_static=3)
        self._program = functools.partial(program, function, option)
        self._batch = batch

    def _in_batches(
        self, is_summed: bool, model: BaseModel, draws: AnyParams, data: PyTree, seed: int
    ) -> Iterator[PyTree]:
        total, data = len(draws.weights), jax.device_put(data)
        keys = seeds.key_data(seed, "draws", total)

        def call(start: int) -> PyTree:
            rows = np.arange(start, start + self._batch) % total
            count = np.int32(min(self._batch, total - start))
            found = self._program(is_summed, model, data, keys[rows], taken(draws, rows), count)
            return jax.device_get(found)

        return batching.on_cores(call, range(0, total, self._batch), threads.num_cores())

    def stacked(self, model: BaseModel, draws: AnyParams, data: PyTree, seed: int) -> PyTree:
        """Return the results as NumPy arrays, with an axis of draws first."""
        parts = self._in_batches(False, model, draws, data, seed)
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(draws.weights)], *parts)

    def mean(self, model: BaseModel, draws: AnyParams, data: PyTree, seed: int) -> PyTree:
        """Return the mean of the results, as NumPy arrays."""
        parts = self._in_batches(True, model, draws, data, seed)
        total = jax.tree.map(np.array, next(parts))
        for part in parts:
            jax.tree.map(operator.iadd, total, part)
        return jax.tree.map(lambda x: operator.itruediv(x, len(draws.weights)), total)
