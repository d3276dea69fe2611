"""Loops whose length may be known only at run time, with derivatives in both modes.

Their arrays have room for the longest run, so that one compiled program serves any data of one size, and they
spend time only on the turns that are made. As in `lax.scan`, a step may close over traced arrays.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from chmm_jax.numerics import fences
from chmm_jax.numerics.derivatives import (
    Arrays,
    nonzero_tangents,
    replaced,
    with_backward_pass,
    with_explicit_constants,
)

Count = Int[Array, ""] | int
Tree = TypeVar("Tree")

_KEPT_FLOATS = 2**24
_BYTES_OF_A_SHORT_ROW, _MOST_PIECES = 256, 16


@jax.custom_batching.custom_vmap
def largest_in_batch(value: Array) -> Array:
    """Under `vmap`, return one value for the whole batch. A loop or a branch on it then stays one."""
    return value


largest_in_batch.def_vmap(lambda _, __, values: (largest_in_batch(values.max()), False))


def _for(count: Count, step: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    if isinstance(count, int):
        return lax.scan(lambda x, i: (step(i, x), None), carry, jnp.arange(count, dtype=np.int32))[
            0
        ]
    return lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), step, carry)


def take(table: Array, index: Int[Array | np.ndarray, "..."] | int) -> Array:
    """Return `table[index]` for an index that is known to be in range."""
    if isinstance(index, int) or not index.ndim:
        return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _read(table: Tree, index: Int[Array, "..."]) -> Tree:
    """XLA would fuse a slice into the next update of its table, and then have to copy all of that."""
    entries = jax.tree.map(lambda x: take(x, index), table)
    return entries if index.ndim else fences.materialise(entries)


def _add_at(table: Array, index: Int[Array, "..."], values: Array) -> Array:
    if not index.ndim:
        return lax.dynamic_update_index_in_dim(
            table, fences.materialise(_read(table, index) + values), index, 0
        )
    if index.ndim == 1 and len(index) <= 2:
        return functools.reduce(
            lambda sums, x: _add_at(sums, *x), zip(index, values, strict=True), table
        )
    # XLA makes a tight loop only of short rows, so long ones go in pieces.
    width, most = math.prod(table.shape[1:]), _BYTES_OF_A_SHORT_ROW // table.dtype.itemsize
    pieces = next(
        (n for n in range(1, _MOST_PIECES + 1) if width % n == 0 and width <= n * most), 1
    )
    places = index.reshape(-1, 1) * pieces + np.arange(pieces, dtype=np.int32)[None]
    short = table.reshape(-1, width // pieces).at[places.ravel()]
    return short.add(
        values.reshape(places.size, -1), mode="promise_in_bounds", wrap_negative_indices=False
    ).reshape(table.shape)


class Lookup(NamedTuple):
    """A pytree of tables, and for each turn of a loop the places in them that it reads."""

    tables: PyTree
    places: Int[Array | np.ndarray, "turn ..."]

    def at(self, number: Array) -> PyTree:
        return _read(self.tables, take(jnp.asarray(self.places), number))


def recurrence(
    step: Callable[..., tuple[Array, Tree]],
    earlier: Lookup | None,
    inputs: Sequence[Lookup],
    count: Count,
) -> tuple[Float[Array, "entry ..."], Tree]:
    """Fill a table, turn by turn, with entries that may follow from earlier ones.

    An entry is a pair: an array of values, and a pytree that has no derivative. The backward pass goes
    through the turns in reverse, and adds the cotangent of all that a turn read to where it came from.

    Args:
        step: from a turn's number, its earlier entries and each of its inputs, to its new entries.
        earlier: the entries with which the table begins, and the places in it that each turn reads. If None,
            the table has one entry for each turn.
        inputs: what each turn reads from other tables.
        count: how many turns are made. The entries of the others are zero.
    """
    lookups = [earlier or Lookup(None, inputs[0].places), *inputs]
    examples = jax.eval_shape(lambda own: [x.at(jnp.int32(0)) for x in own], lookups)
    explicit, constants = with_explicit_constants(step, jnp.int32(0), *examples)
    block = explicit.shapes
    first = (
        earlier.tables
        if earlier
        else jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), block)
    )
    start, size, room = (
        len(first[0]),
        block[0].size // math.prod(first[0].shape[1:]),
        len(lookups[0].places),
    )
    fixed = room if room == 1 and not earlier else count if isinstance(count, int) else None
    first = first[0], lax.stop_gradient(first[1])
    arguments, structure = jax.tree.flatten(
        (first, lookups[0].places, list(inputs), constants, count)
    )

    def unpacked(arguments: Arrays) -> tuple:
        *rest, count = jax.tree.unflatten(structure, arguments)
        return *rest, fixed or largest_in_batch(count)

    def forward(arguments: Arrays) -> tuple[Array, Tree]:
        first, parents, inputs, constants, count = unpacked(arguments)

        def turn(number: Array, table: tuple[Array, Tree]) -> tuple[Array, Tree]:
            def put(old: Array, new: Array) -> Array:
                new, place = new.reshape(size, *old.shape[1:]), start + number * size
                return lax.dynamic_update_slice_in_dim(
                    old, new, place, 0, allow_negative_indices=False
                )

            read = (x.at(number) for x in (Lookup(earlier and table, parents), *inputs))
            return jax.tree.map(put, table, explicit(constants, number, *read))

        empty = jax.tree.map(
            lambda x: jnp.pad(x, [(0, room * size)] + [(0, 0)] * (x.ndim - 1)), first
        )
        return _for(count, turn, empty)

    def backward(
        arguments: Arrays, varied: dict[int, Array], table: tuple[Array, Tree], cotangents: Array
    ) -> dict[int, Array]:
        _, parents, inputs, _, count = unpacked(arguments)
        # The arguments' own numbers, in the same tree, say which are tables and what places those have.
        numbers = jax.tree.unflatten(structure, range(len(arguments)))
        places_in = {
            i: x.places
            for x, own in zip(inputs, numbers[2], strict=True)
            for i in jax.tree.leaves(own.tables)
        }
        if earlier:
            places_in[0] = parents
        sums = {i: jnp.zeros_like(x) for i, x in varied.items() if i} | {0: cotangents}

        def turn(done: Array, sums: dict[int, Array]) -> dict[int, Array]:
            number, tables = count - 1 - done, jax.tree.unflatten(structure, arguments)
            whole = jax.tree.leaves((table, *tables[1:]))
            places = {i: take(x, number) for i, x in places_in.items()}
            read = replaced(whole, {i: _read(whole[i], x) for i, x in places.items()})
            scales = earlier and _read(table[1], places[0])

            def new_values(changed: dict[int, Array]) -> Array:
                (values, _), _, inputs, constants, _ = jax.tree.unflatten(
                    structure, replaced(read, changed)
                )
                return explicit(
                    constants, number, earlier and (values, scales), *(x.tables for x in inputs)
                )[0]

            own = lax.dynamic_slice_in_dim(
                sums[0], start + number * size, size, allow_negative_indices=False
            )
            pullback = jax.vjp(new_values, {i: read[i] for i in sums if i or earlier})[1]
            (more,) = pullback(
                (fences.materialise(own) if size == 1 else own).reshape(block[0].shape)
            )
            return sums | {
                i: _add_at(sums[i], places[i], x) if i in places else sums[i] + x
                for i, x in more.items()
            }

        sums = _for(count, turn, sums)
        return {i: sums[i] if i else sums[0][:start] for i in varied}

    return with_backward_pass(forward, backward, list(map(jnp.asarray, arguments)))


def repeat(
    step: Callable[[Array, Tree], Tree], count: Array, carry: Tree, usual_count: int
) -> Tree:
    """Apply `step(number, carry)` so many times, to a pytree of floats.

    The backward pass runs the loop again, and keeps up to `usual_count` carries, evenly spaced. Any between
    those are computed once more when they are needed.
    """
    leaves, structure = jax.tree.flatten(carry)
    explicit, constants = with_explicit_constants(step, jnp.int32(0), carry)
    split = len(leaves)
    room = min(usual_count, max(_KEPT_FLOATS // sum(leaf.size for leaf in leaves), 2))

    def run(arguments: Arrays, first: Array, stop: Array, carry: Tree) -> Tree:
        return lax.fori_loop(
            first, stop, functools.partial(explicit, arguments[split + 1 :]), carry
        )

    def forward(arguments: Arrays) -> tuple[Tree, None]:
        return run(
            arguments,
            jnp.int32(0),
            arguments[split],
            jax.tree.unflatten(structure, arguments[:split]),
        ), None

    def backward(
        arguments: Arrays, varied: dict[int, Array], _: PyTree, cotangent: Tree
    ) -> dict[int, Array]:
        first, count = jax.tree.unflatten(structure, arguments[:split]), arguments[split]
        stride = jnp.maximum(-(-count // room), 1)
        of_constants = {place: x for place, x in varied.items() if place > split}

        def keep(place: Array, state: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            carry, kept = state
            kept = jax.tree.map(
                lambda x, y: lax.dynamic_update_index_in_dim(x, y, place, 0), kept, carry
            )
            return run(
                arguments, place * stride, jnp.minimum((place + 1) * stride, count - 1), carry
            ), kept

        empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), first)
        _, kept = _for(-(-count // stride), keep, (first, empty))

        def turn(done: Array, sums: tuple[Tree, dict]) -> tuple[Tree, dict]:
            number = count - 1 - done
            place = number // stride
            carry = run(
                arguments, place * stride, number, jax.tree.map(lambda x: take(x, place), kept)
            )

            def next_carry(carry: Tree, new: dict[int, Array]) -> Tree:
                return explicit(replaced(arguments, new)[split + 1 :], number, carry)

            of_carry, more = jax.vjp(next_carry, carry, of_constants)[1](sums[0])
            return of_carry, jax.tree.map(jnp.add, sums[1], more)

        of_carry, found = _for(count, turn, (cotangent, jax.tree.map(jnp.zeros_like, of_constants)))
        return found | {i: x for i, x in enumerate(jax.tree.leaves(of_carry)) if i in varied}

    return with_backward_pass(forward, backward, [*leaves, count.astype(jnp.int32), *constants])[0]


def either(
    condition: Bool[Array, ""] | bool, if_true: Callable[[], Tree], if_false: Callable[[], Tree]
) -> Tree:
    """Return the result of one function. Under `vmap` it is `if_true` only if that holds for all."""
    if isinstance(condition, jax.core.Tracer):
        return lax.cond(largest_in_batch(~condition), if_false, if_true)
    return if_true() if condition else if_false()


def total(
    term: Callable[[Array], tuple[Float[Array, ""], Bool[Array, ""] | bool]],
    count: Count,
    fallback: Callable[[Array], Float[Array, ""]] | None = None,
) -> Float[Array, ""]:
    """Add up so many terms. Each one's gradient is taken at once, so nothing is kept for a backward pass.

    `term(number)` gives a value and says whether it is right. If not, `fallback(number)` takes its place.
    """
    first, own = with_explicit_constants(term, jnp.int32(0))
    second, others = with_explicit_constants(fallback or (lambda _: None), jnp.int32(0))
    fixed = count if isinstance(count, int) else None

    def added_up(
        count: Array, constants: Arrays, varied: dict[int, Array]
    ) -> tuple[Array, dict[int, Array]]:
        def add(number: Array, sums: tuple[Array, dict]) -> tuple[Array, dict]:
            def of_first(new: dict[int, Array]) -> tuple[Array, Array]:
                return first(replaced(constants, new)[: len(own)], number)

            def of_second(new: dict[int, Array]) -> Array:
                return second(replaced(constants, new)[len(own) :], number)

            (value, is_right), gradient = jax.value_and_grad(of_first, has_aux=True)(varied)
            if fallback:
                found = value, gradient
                value, gradient = either(
                    is_right, lambda: found, lambda: jax.value_and_grad(of_second)(varied)
                )
            return jax.tree.map(jnp.add, sums, (value, gradient))

        zeros = jax.tree.map(jnp.zeros_like, (first.shapes[0], varied))
        return _for(fixed or largest_in_batch(count), add, zeros)

    @jax.custom_jvp
    def summed(count: Array, constants: Arrays) -> Array:
        return added_up(count, constants, {})[0]

    @functools.partial(summed.defjvp, symbolic_zeros=True)
    def rule(values: tuple[Array, Arrays], tangents: tuple[Array, Arrays]) -> tuple[Array, Array]:
        (count, constants), changes = values, nonzero_tangents(tangents[1])
        value, gradient = added_up(count, constants, {place: constants[place] for place in changes})
        return value, sum(
            (jnp.sum(gradient[i] * changes[i]) for i in changes), jnp.zeros_like(value)
        )

    return summed(jnp.asarray(count), own + others)
