"""Lets the numbers of a model be traced, as the leaves of a pytree.

Any JAX array in a model is a leaf, such as a prior's scale under `vmap`. So that other data reuse its
programs, `cj.fit` also traces what it sets from the data: the priors of measured channels, the scales of
covariates and the time scale. A dataclass lists such fields in `traced_fields`.

Code whose results are cached, such as that which builds a model's blocks, must only pass these numbers
on. Computing with them is left to where they are used.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import jax
from jaxtyping import Array, PyTree

Node = TypeVar("Node")
Function = TypeVar("Function", bound=Callable)
Number = float | Array


def _mapped(node: PyTree, function: Callable[[object], object], with_fields: bool) -> PyTree:
    """Copy a model, with `function` of each array or ellipsis, and perhaps of each of `traced_fields`.

    Programs branch on zero and None, so those stay.
    """
    if node is ... or isinstance(node, jax.Array):
        return function(node)
    if type(node) is tuple:
        return tuple(_mapped(item, function, with_fields) for item in node)
    if not dataclasses.is_dataclass(node):
        return node
    copy: object = object.__new__(cast(type, type(node)))
    listed = getattr(node, "traced_fields", ()) if with_fields else ()
    for field in dataclasses.fields(node):
        value = getattr(node, field.name)
        is_taken = field.name in listed and not isinstance(value, jax.Array) and value
        mapped = function(value) if is_taken else _mapped(value, function, with_fields)
        vars(copy)[field.name] = mapped
    return copy


def cached(function: Function) -> Function:
    """Keep the results of a function of a model on that model, since a traced one has no hash."""

    @functools.wraps(function)
    def remembering(model: object, *arguments: object) -> object:
        known, key = vars(model).setdefault("_results", {}), (function.__qualname__, *arguments)
        if key not in known:
            known[key] = function(model, *arguments)
        return known[key]

    return cast(Function, remembering)


def split(model: Node, with_fields: bool) -> tuple[Node, list[Number]]:
    """Return the model with an ellipsis for each of those numbers, and the numbers."""
    numbers: list = []

    def taken(number: object) -> object:
        numbers.append(number)
        return ...

    return _mapped(model, taken, with_fields), numbers


def joined(structure: Node, numbers: Iterable[Number]) -> Node:
    """Invert `split`."""
    each = iter(numbers)
    return _mapped(structure, lambda _: next(each), with_fields=False)
