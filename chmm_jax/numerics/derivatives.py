"""Both modes of differentiation, for loops whose length is known only at run time.

JAX differentiates such a loop in forward mode alone, and `jax.custom_vjp` would give it reverse mode alone.
Here the loop's derivative is one linear operation. Evaluated, it is JAX's own forward mode. Transposed, it is
the loop's backward pass.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")
Image = TypeVar("Image")
Arrays = list[Array]
Linear = Callable[[Arrays, Arrays], Arrays]
"""From a point and a vector to a vector. It is linear in its second argument."""


@dataclasses.dataclass(frozen=True)
class Traced:
    """A traced function. Its first argument is the arrays that it closed over."""

    jaxpr: Jaxpr
    shapes: PyTree[jax.ShapeDtypeStruct]

    def __call__(self, constants: Arrays, *arguments: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)


def with_explicit_constants(function: Callable, *example: PyTree) -> tuple[Traced, Arrays]:
    """Trace `function`, and return it with the arrays that it closes over."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    return Traced(traced.jaxpr, shapes), list(traced.consts)


def _is_none(node: PyTree) -> bool:
    return node is None


def without_zeros(tangents: Tree) -> Tree:
    """Put None in place of the tangents that are known to be zero."""
    return jax.tree.map(lambda x: None if isinstance(x, SymbolicZero) else x, tangents)


def part_of(whole: Tree, like: Tree) -> Tree:
    """Return a pytree with None wherever `like` has it."""
    return jax.tree.map(lambda mark, x: None if mark is None else x, like, whole, is_leaf=_is_none)


def completed(part: Tree, whole: Tree) -> Tree:
    """Fill in each None of `part` from `whole`."""
    return jax.tree.map(lambda own, x: x if own is None else own, part, whole, is_leaf=_is_none)


def with_backward_pass(
    function: Callable[[Tree], tuple[PyTree, PyTree]],
    backward: Callable[[Tree, Tree, tuple[PyTree, PyTree], PyTree], Tree],
    arguments: Tree,
) -> tuple[PyTree, PyTree]:
    """Return `function(arguments)`, which is a pair. Only its first part has a derivative.

    `backward(arguments, varied, pair, cotangent)` returns the cotangents of `varied`, the part of the
    arguments that is differentiated. Neither function may close over anything traced.
    """
    differentiable = jax.custom_jvp(function)

    @functools.partial(differentiable.defjvp, symbolic_zeros=True)
    def rule(values: tuple[Tree], tangents: tuple[Tree]) -> tuple[PyTree, PyTree]:
        pair = differentiable(values[0])
        changes, of_varied = jax.tree.flatten(without_zeros(tangents[0]))
        (point, of_point), count = jax.tree.flatten((values[0], pair)), len(changes)
        results, of_result = jax.tree.flatten(pair[0])

        def forward(point: Arrays, vector: Arrays) -> Arrays:
            (arguments, _), direction = (
                jax.tree.unflatten(of_point, point),
                jax.tree.unflatten(of_varied, vector),
            )

            def result(varied: Tree) -> PyTree:
                return function(completed(varied, arguments))[0]

            return jax.tree.leaves(
                jax.jvp(result, (part_of(arguments, direction),), (direction,))[1]
            )

        def transposed(point: Arrays, vector: Arrays) -> Arrays:
            arguments, pair = jax.tree.unflatten(of_point, point)
            varied = part_of(arguments, jax.tree.unflatten(of_varied, range(count)))
            found = backward(arguments, varied, pair, jax.tree.unflatten(of_result, vector))
            return jax.tree.leaves(part_of(found, varied))

        change = _linear(forward, transposed, tuple(map(jax.typeof, results)), point, changes)
        return pair, (jax.tree.unflatten(of_result, change), jax.tree.map(jnp.zeros_like, pair[1]))

    result, auxiliary = differentiable(arguments)
    return result, jax.lax.stop_gradient(auxiliary)


def with_transpose(
    function: Callable[[Tree], Image], transposed: Callable[[Image], Tree], argument: Tree
) -> Image:
    """Apply a linear function to a pytree of floats, with `transposed` as its backward pass."""
    return with_backward_pass(
        lambda x: (function(x), None), lambda *given: transposed(given[-1]), argument
    )[0]


_linear_map = Primitive("linear_map")
_linear_map.multiple_results = True


def _linear(
    forward: Linear, transposed: Linear, shapes: tuple, point: Arrays, vector: Arrays
) -> Arrays:
    return _linear_map.bind(
        *point, *vector, forward=forward, transposed=transposed, shapes=shapes, split=len(point)
    )


def _evaluated(*arrays: Array, forward: Linear, split: int, **_: object) -> Arrays:
    return forward(list(arrays[:split]), list(arrays[split:]))


def _differentiated(arrays: Arrays, tangents: Arrays, **options: object) -> tuple[Arrays, Arrays]:
    dense = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_evaluated, **options), tuple(arrays), dense)  # type: ignore[arg-type]


def _transposed(
    cotangents: Arrays, *arrays: Array, transposed: Linear, split: int, **_: object
) -> list[Array | None]:
    found = transposed(list(arrays[:split]), list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(found, arrays[split:], strict=True)
    return [None] * split + [new if ad.is_undefined_primal(old) else None for new, old in pairs]


def _batched(
    arrays: Arrays,
    axes: list[int | None],
    *,
    forward: Linear,
    transposed: Linear,
    shapes: tuple,
    split: int,
) -> tuple[Arrays, list[int]]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    vector = [batching.bdim_at_front(array, axis, size) for array, axis in pairs[split:]]
    forward, transposed = (jax.vmap(x, (list(axes[:split]), 0)) for x in (forward, transposed))
    shapes = tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in shapes)
    return _linear(forward, transposed, shapes, list(arrays[:split]), vector), [0] * len(shapes)


_linear_map.def_impl(_evaluated)
_linear_map.def_abstract_eval(lambda *_, shapes, **__: list(shapes))
mlir.register_lowering(_linear_map, mlir.lower_fun(_evaluated, multiple_results=True))
ad.primitive_jvps[_linear_map] = _differentiated
ad.primitive_transposes[_linear_map] = _transposed
batching.primitive_batchers[_linear_map] = _batched
