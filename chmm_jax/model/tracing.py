"""Lets the numbers that a model takes from its data be traced, so that other data reuse its programs.

`cj.fit` sets the priors of measured channels, the scales of covariates and the time scale from the data.
A dataclass lists such fields in `traced_fields`. Code whose results are cached, such as that which builds
a model's blocks, must only pass them on. Computing with them is left to where they are used.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import TypeVar, cast

from jaxtyping import Array, PyTree

Node = TypeVar("Node")
Function = TypeVar("Function", bound=Callable)
Number = float | Array


def _mapped(node: PyTree, function: Callable[[object], object]) -> PyTree:
    """Copy a model, with `function` of each traced field. Programs branch on zero and None, so those stay."""
    if type(node) is tuple:
        return tuple(_mapped(item, function) for item in node)
    if not dataclasses.is_dataclass(node):
        return node
    copy: object = object.__new__(cast(type, type(node)))
    for field in dataclasses.fields(node):
        value = getattr(node, field.name)
        is_traced = field.name in getattr(node, "traced_fields", ()) and value
        vars(copy)[field.name] = function(value) if is_traced else _mapped(value, function)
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


def split(model: Node) -> tuple[Node, list[float]]:
    """Return the model with an ellipsis for each of those numbers, and the numbers."""
    numbers: list = []

    def taken(number: object) -> object:
        numbers.append(number)
        return ...

    return _mapped(model, taken), numbers


def joined(structure: Node, numbers: Iterable[Number]) -> Node:
    """Invert `split`."""
    each = iter(numbers)
    return _mapped(structure, lambda _: next(each))
