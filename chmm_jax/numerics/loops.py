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
    Traced,
    completed,
    part_of,
    with_backward_pass,
    with_explicit_constants,
    without_zeros,
)

Count = Int[Array, ""] | int
Tree = TypeVar("Tree")

_KEPT_FLOATS, _MOST_PLAIN_TERMS, _SMALL_TABLE = 2**24, 4096, 2**14
_BYTES_OF_A_SHORT_ROW = 256


@jax.custom_batching.custom_vmap
def largest_in_batch(value: Array) -> Array:
    """Under `vmap`, return one value for the whole batch. A loop or a branch on it then stays one."""
    return value


largest_in_batch.def_vmap(lambda _, __, values: (largest_in_batch(values.max()), False))


def _for(count: Count, step: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    if isinstance(count, int):
        numbers = jnp.arange(count, dtype=np.int32)
        return lax.scan(lambda x, i: (step(i, x), None), carry, numbers)[0]
    return lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), step, carry)


def take(table: Array | np.ndarray, index: Int[Array | np.ndarray, "..."] | int) -> Array:
    """Return `table[index]` for an index that is known to be in range."""
    if isinstance(index, int) or not index.ndim:
        return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _read(table: Tree, index: Int[Array, "..."]) -> Tree:
    """XLA would fuse a slice into the next update of its table, and then have to copy all of that."""
    entries = jax.tree.map(lambda x: take(x, index), table)
    return entries if index.ndim else fences.materialise(entries)


def _add_at(table: Array, index: Int[Array, "..."], values: Array) -> Array:
    if not index.size:
        return table
    if not index.ndim:
        return lax.dynamic_update_index_in_dim(
            table, fences.materialise(_read(table, index) + values), index, 0
        )
    # XLA makes a tight loop only of short rows, so long ones go in pieces.
    width, most = math.prod(table.shape[1:]), _BYTES_OF_A_SHORT_ROW // table.dtype.itemsize
    pieces = next((width // n for n in range(most, most // 4 - 1, -1) if width % n == 0), 1)
    values = fences.materialise(values) if pieces > 1 else values
    places = index.reshape(-1, 1) * pieces + np.arange(pieces, dtype=np.int32)[None]
    short = table.reshape(-1, width // pieces).at[places.ravel()]
    return short.add(
        values.reshape(places.size, -1), mode="promise_in_bounds", wrap_negative_indices=False
    ).reshape(table.shape)


def _own_zeros(count: Count, like: Array, more_rows: int = 0) -> Array:
    """Return a table for a loop of `count` turns. XLA would make constant zeros once, and then copy them."""
    shape = len(like) + more_rows, *like.shape[1:]
    return jnp.full(
        shape, jnp.minimum(count, 0) if math.prod(shape) > _SMALL_TABLE else 0, like.dtype
    )


def _extended(count: Count, more_rows: int, table: Array) -> Array:
    """Append rows of zeros. XLA pads a large array number by number, which takes three times as long."""
    zeros = _own_zeros(count, table, more_rows)
    zeros = fences.materialise(zeros) if zeros.size > _SMALL_TABLE and len(table) else zeros
    return lax.dynamic_update_slice_in_dim(zeros, table, 0, 0)


class Lookup(NamedTuple):
    """A pytree of tables, and for each turn of a loop the places in them that it reads."""

    tables: PyTree
    places: Int[Array | np.ndarray, "turn ..."]

    def at(self, number: Array) -> PyTree:
        return _read(self.tables, take(self.places, number))

    def added(self, number: Array, sums: Tree, values: Tree) -> Tree:
        """Transpose `at`: add values to tables like these, at the places that a turn reads."""
        return jax.tree.map(lambda x, y: _add_at(x, take(self.places, number), y), sums, values)


def _added(sums: Tree, more: Tree) -> Tree:
    return jax.tree.map(jnp.add, sums, more)


def _zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def _read_at(lookups: Sequence[Lookup], number: Array) -> list[PyTree]:
    return [lookup.at(number) for lookup in lookups]


class RunningSum(NamedTuple):
    """A running sum of pytrees. One of many terms carries its rounding error along, as Kahan's does."""

    value: PyTree
    error: PyTree

    @classmethod
    def of_nothing(cls, like: PyTree, most_terms: int) -> "RunningSum":
        return cls(_zeros_like(like), _zeros_like(like) if most_terms > _MOST_PLAIN_TERMS else None)

    def plus(self, term: PyTree) -> "RunningSum":
        if self.error is None:
            return RunningSum(_added(self.value, term), None)
        term = _added(term, self.error)
        value = _added(self.value, term)
        return RunningSum(
            value, jax.tree.map(lambda x, new, old: x - (new - old), term, value, self.value)
        )


class _Recurrence(NamedTuple):
    earlier: Lookup
    inputs: Sequence[Lookup]
    constants: Arrays
    num_turns: Array


def _pulled_back(
    step: Traced, arguments: tuple[list, Arrays], varied: tuple[list, Arrays], cotangent: Array
) -> tuple[list, Arrays]:
    """Make a turn again. Return the cotangents of what it read and of its constants, as far as they vary."""

    def new_values(part: tuple[list, Arrays]) -> Array:
        read, constants = completed(part, arguments)
        return step(constants, *read)[0]

    return jax.vjp(new_values, part_of(arguments, varied))[1](cotangent)[0]


def recurrence(
    step: Callable[..., tuple[Array, Tree]], earlier: Lookup, inputs: Sequence[Lookup], count: Count
) -> tuple[Float[Array, "entry ..."], Tree]:
    """Extend a table, turn by turn, by entries that follow from earlier ones.

    An entry is a pair: an array of values, and a pytree that has no derivative. The backward pass goes
    through the turns in reverse, and adds the cotangent of all that a turn read to where it came from.

    Args:
        step: from a turn's earlier entries and each of its inputs, to its new entries.
        earlier: the entries with which the table begins, and the places in it that each turn reads.
        inputs: what each turn reads from other tables.
        count: how many turns are made. The entries of the others are zero.
    """
    traced, constants = with_explicit_constants(
        step, *jax.eval_shape(_read_at, [earlier, *inputs], 0)
    )
    first, block = earlier.tables[0], traced.shapes[0]
    start, size = len(first), block.size // math.prod(first.shape[1:])
    room, fixed = size * len(earlier.places), count if isinstance(count, int) else None

    def forward(given: _Recurrence) -> tuple[Array, Tree]:
        def turn(number: Array, table: tuple[Array, Tree]) -> tuple[Array, Tree]:
            def put(old: Array, new: Array) -> Array:
                new, place = new.reshape(size, *old.shape[1:]), start + number * size
                return lax.dynamic_update_slice_in_dim(
                    old, new, place, 0, allow_negative_indices=False
                )

            read = _read_at([Lookup(table, given.earlier.places), *given.inputs], number)
            return jax.tree.map(put, table, traced(given.constants, *read))

        count = fixed or largest_in_batch(given.num_turns)
        empty = jax.tree.map(functools.partial(_extended, count, room), given.earlier.tables)
        return _for(count, turn, empty)

    def backward(
        given: _Recurrence, varied: _Recurrence, table: tuple[Array, Tree], cotangents: Array
    ) -> _Recurrence:
        count = fixed or largest_in_batch(given.num_turns)
        lookups = [Lookup(table, given.earlier.places), *given.inputs]

        def turn(done: Array, sums: tuple[list, RunningSum]) -> tuple[list, RunningSum]:
            (of_tables, of_constants), number = sums, count - 1 - done
            whole = _read_at(lookups, number), given.constants
            own = lax.dynamic_slice_in_dim(
                of_tables[0][0], start + number * size, size, allow_negative_indices=False
            )
            own = fences.materialise(own)  # As in `_read`.
            like = of_tables, varied.constants
            of_read, more = _pulled_back(traced, whole, like, own.reshape(block.shape))
            of_tables = [
                x.added(number, *pair) for x, *pair in zip(lookups, of_tables, of_read, strict=True)
            ]
            return of_tables, of_constants.plus(more)

        zeros = jax.tree.map(
            functools.partial(_own_zeros, count), [x.tables for x in varied.inputs]
        )
        of_tables = [(cotangents, None), *zeros]
        (of_own, *of_inputs), of_constants = _for(
            count,
            turn,
            (of_tables, RunningSum.of_nothing(varied.constants, len(given.earlier.places))),
        )
        return varied._replace(
            earlier=varied.earlier._replace(tables=(of_own[0][:start], varied.earlier.tables[1])),
            inputs=[
                x._replace(tables=own) for x, own in zip(varied.inputs, of_inputs, strict=True)
            ],
            constants=of_constants.value,
        )

    earlier = earlier._replace(tables=(first, lax.stop_gradient(earlier.tables[1])))
    arguments = _Recurrence(earlier, list(inputs), constants, jnp.asarray(count))
    return with_backward_pass(forward, backward, jax.tree.map(jnp.asarray, arguments))


def scanned(
    step: Callable[[tuple[Array, Tree], PyTree], tuple[Array, Tree]],
    first: tuple[Array, Tree],
    rows: PyTree,
    count: Count,
) -> tuple[Array, Tree]:
    """Return the last entry of a `recurrence` whose turns each read the entry before, and one of the `rows`.

    That needs no table of cotangents.
    """

    def row(tables: PyTree, number: Array) -> PyTree:
        return jax.tree.map(lambda x: take(x, number), tables)

    def with_row(tables: PyTree, own: PyTree, number: Array) -> PyTree:
        put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda x, y: put(x, y, number, 0), tables, own)

    traced, constants = with_explicit_constants(step, first, jax.eval_shape(row, rows, 0))
    room, fixed = len(jax.tree.leaves(rows)[0]), count if isinstance(count, int) else None

    def forward(given: tuple) -> tuple[Array, tuple[Tree, PyTree]]:
        first, rows, constants, count = given

        def turn(number: Array, state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            entry, table = state
            return traced(constants, entry, row(rows, number)), with_row(table, entry, number)

        empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), first)
        (values, rest), table = _for(fixed or largest_in_batch(count), turn, (first, empty))
        return values, (rest, table)

    @jax.custom_jvp
    def remembered(given: tuple, table: PyTree) -> PyTree:
        """A second derivative needs that of the entries, which the forward pass kept without one."""
        return table

    @remembered.defjvp
    def with_slopes(point: tuple, slopes: tuple) -> tuple[PyTree, PyTree]:
        return jax.jvp(lambda given: forward(given)[1][1], point[:1], slopes[:1])

    def backward(given: tuple, varied: tuple, found: PyTree, cotangent: Array) -> tuple:
        (_, rows, constants, count), table = given, remembered(given, found[1][1])
        count = fixed or largest_in_batch(count)

        def turn(done: Array, sums: tuple) -> tuple:
            (of_values, of_rows, of_constants), number = sums, count - 1 - done
            whole, like = (row([table, rows], number), constants), [(of_values, None), of_rows]
            (of_entry, of_row), more = _pulled_back(traced, whole, (like, varied[2]), of_values)
            return of_entry[0], with_row(of_rows, of_row, number), of_constants.plus(more)

        sums = cotangent, _zeros_like(varied[1]), RunningSum.of_nothing(varied[2], room)
        of_first, of_rows, of_constants = _for(count, turn, sums)
        return (of_first, varied[0][1]), of_rows, of_constants.value, None

    arguments = (first[0], lax.stop_gradient(first[1])), rows, constants, count
    values, (rest, _) = with_backward_pass(forward, backward, jax.tree.map(jnp.asarray, arguments))
    return values, rest


def mapped(
    step: Callable[..., tuple[Array, Tree]], inputs: Sequence[Lookup], count: Count
) -> tuple[Float[Array, "turn ..."], Tree]:
    """Return the `recurrence` of turns that each make one entry, and read no earlier one."""
    traced, constants = with_explicit_constants(step, *jax.eval_shape(_read_at, inputs, 0))
    none, room = (
        jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), traced.shapes),
        len(inputs[0].places),
    )
    earlier = Lookup(none, np.zeros((room, 0), np.int32))
    return recurrence(
        lambda _, *read: traced(constants, *read), earlier, inputs, 1 if room == 1 else count
    )


def repeat(
    step: Callable[[Array, Tree], Tree], count: Array, carry: Tree, usual_count: int
) -> Tree:
    """Apply `step(number, carry)` so many times, to a pytree of floats.

    The backward pass runs the loop again, and keeps up to `usual_count` carries, evenly spaced. Any between
    those are computed once more when they are needed.
    """
    traced, constants = with_explicit_constants(step, jnp.int32(0), carry)
    room = min(
        usual_count, max(_KEPT_FLOATS // sum(leaf.size for leaf in jax.tree.leaves(carry)), 2)
    )

    def forward(given: tuple[Tree, Arrays, Array]) -> tuple[Tree, None]:
        carry, constants, count = given
        return _for(count, functools.partial(traced, constants), carry), None

    def backward(given: tuple, varied: tuple, _: PyTree, cotangent: Tree) -> tuple:
        first, constants, count = given
        stride = jnp.maximum(-(-count // room), 1)

        def run(first: Array, stop: Array, carry: Tree) -> Tree:
            return lax.fori_loop(first, stop, functools.partial(traced, constants), carry)

        def keep(place: Array, state: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            carry, kept = state
            kept = jax.tree.map(
                lambda x, y: lax.dynamic_update_index_in_dim(x, y, place, 0), kept, carry
            )
            return run(place * stride, jnp.minimum((place + 1) * stride, count - 1), carry), kept

        empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), first)
        _, kept = _for(-(-count // stride), keep, (first, empty))

        def turn(done: Array, sums: tuple[Tree, Arrays]) -> tuple[Tree, Arrays]:
            number = count - 1 - done
            place = number // stride
            carry = run(place * stride, number, jax.tree.map(lambda x: take(x, place), kept))

            def next_carry(carry: Tree, part: Arrays) -> Tree:
                return traced(completed(part, constants), number, carry)

            of_carry, more = jax.vjp(next_carry, carry, varied[1])[1](sums[0])
            return of_carry, _added(sums[1], more)

        return *_for(count, turn, (cotangent, _zeros_like(varied[1]))), None

    return with_backward_pass(forward, backward, (carry, constants, count.astype(jnp.int32)))[0]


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

    def with_gradient(count: Array, constants: PyTree, varied: Tree) -> tuple[Array, Tree]:
        def at(traced: Traced, which: int, number: Array, part: PyTree) -> PyTree:
            return traced(completed(part, constants)[which], number)

        def add(number: Array, sums: tuple[Array, Tree]) -> tuple[Array, Tree]:
            (value, is_right), gradient = jax.value_and_grad(at, 3, has_aux=True)(
                first, 0, number, varied
            )
            if not fallback:
                return _added(sums, (value, gradient))
            again = functools.partial(jax.value_and_grad(at, 3), second, 1, number, varied)
            return _added(sums, either(is_right, lambda: (value, gradient), again))

        return _for(fixed or largest_in_batch(count), add, _zeros_like((first.shapes[0], varied)))

    @jax.custom_jvp
    def summed(count: Array, constants: PyTree) -> Array:
        return with_gradient(count, constants, None)[0]

    @functools.partial(summed.defjvp, symbolic_zeros=True)
    def rule(values: tuple[Array, PyTree], tangents: tuple[Array, PyTree]) -> tuple[Array, Array]:
        (count, constants), changes = values, without_zeros(tangents[1])
        value, gradient = with_gradient(count, constants, part_of(constants, changes))
        products = jax.tree.map(lambda slope, change: jnp.sum(slope * change), gradient, changes)
        return value, sum(jax.tree.leaves(products), jnp.zeros_like(value))

    return summed(jnp.asarray(count), (own, others))
