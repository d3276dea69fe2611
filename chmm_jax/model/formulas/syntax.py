"""Reads a formula into terms, and computes the expressions in them.

Python's parser makes the tree, which is walked here. No text is ever run. The library formulae 0.9 was tried
and left: it reads "a b" as "a", refuses [5], x^2 and 1e-3, and keeps both a:b and b:a. formulaic hands every
call to `eval`, and has no random effects.
"""

import ast
import functools
import itertools
import math
import operator
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chmm_jax.errors import InputError, suggestion
from chmm_jax.numerics.arrays import AnyArray, namespace

_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
BASES = {
    "bs": ("df", "knots", "degree", "boundary"),
    "ns": ("df", "knots", "boundary"),
    "poly": ("degree",),
    "steps": ("cuts",),
}
"""The functions that make several columns, with their options."""
_WRAPPERS = ("offset", "by_state", "factor", "C")
FUNCTIONS = (*_ELEMENTWISE, "I", *BASES, *_WRAPPERS)

_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""(?P<same>"[^"]*"|'[^']*'|[\d.]+(?:[eE][-+]?\d+)?)|`(?P<quoted>[^`]+)`|(?P<name>{_NAME})"""
    r"|\|\||[:^#\s]"
)
# In Python `**` binds more tightly than `*`, as `:` does in a formula. The plus tells the two apart.
_REWRITTEN = {":": " **+ ", "^": "**", "||": "|", "#": "?"}
_LONGEST, _MOST_TERMS = 2000, 200


class Node(NamedTuple):
    """An expression.

    Attributes:
        kind: "column", "value", "list", "option", "call", or the class of an operator in `ast`.
        label: the name of the column, the option or the function; or the value.
        text: how it is written.
    """

    kind: str | type
    label: str | float
    arguments: tuple["Node", ...]
    text: str

    @property
    def function(self) -> str | None:
        return str(self.label) if self.kind == "call" else None

    @property
    def columns(self) -> list[str]:
        """The names of the columns that it reads."""
        own = [str(self.label)] if self.kind == "column" else []
        return list(dict.fromkeys(own + [x for part in self.arguments for x in part.columns]))


class Term(NamedTuple):
    """A product of factors.

    Attributes:
        kind: "offset" if its coefficient is one, "by_state" if each state has its own, or else "plain".
        group: for a random effect, the column whose levels each have their own.
    """

    factors: tuple[Node, ...]
    kind: str = "plain"
    group: str | None = None

    @property
    def identity(self) -> tuple:
        return frozenset(self.factors), self.kind, self.group


def _tree(text: str) -> Node:
    names: list[str] = []

    def rewritten(match: re.Match) -> str:
        if name := match["quoted"] or match["name"]:
            names.append(name)
            return f" v{len(names) - 1} "
        return match["same"] or _REWRITTEN.get(match[0], " ")

    def spelt(match: re.Match) -> str:
        return quoted(names[int(match[1])]) if match[1] else match[0]

    def converted(node: ast.AST) -> Node:
        text = re.sub(r"""v(\d+)|"[^"]*"|'[^']*'""", spelt, ast.unparse(node))
        text = text.replace(" ** (+", ":(").replace(" ** ", "^")

        def made(kind: str | type, label: str | float, *parts: ast.AST) -> Node:
            return Node(kind, label, tuple(map(converted, parts)), text)

        match node:
            case ast.Name(id=name):
                return made("column", names[int(name[1:])])
            case ast.Constant(value=str() | int() | float() as value):
                return made("value", value if isinstance(value, str) else float(value))
            case ast.List(elts=items):
                return made("list", "", *items)
            case ast.keyword(arg=str() as name, value=value):
                return made("option", names[int(name[1:])], value)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=options):
                function = names[int(name[1:])]
                return made("list" if function == "c" else "call", function, *arguments, *options)
            case ast.BinOp(
                left=left, op=ast.Pow(), right=ast.UnaryOp(op=ast.UAdd(), operand=right)
            ):
                return made(ast.MatMult, "", left, right)
            case ast.BinOp(op=ast.MatMult()):
                pass
            case ast.BinOp(left=left, op=op, right=right):
                return made(type(op), "", left, right)
            case ast.Compare(left=left, ops=[comparison], comparators=[right]):
                return made(type(comparison), "", left, right)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return made(ast.USub, "", operand)
        raise ValueError(f"{text} has no meaning in a formula")

    try:
        return converted(ast.parse(_TOKEN.sub(rewritten, text).strip(), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError(
            "it is not of the form a + b*c + log(d). Put a name with spaces or signs in `backticks`"
        ) from None


def quoted(name: str) -> str:
    """Write a column's name as a formula must."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


def _check_expression(node: Node) -> None:
    """Refuse what `evaluate` cannot compute."""
    if (name := node.function) is not None:
        if name not in FUNCTIONS:
            raise ValueError(
                f"{name} is no function of a formula.{suggestion(name, FUNCTIONS)} Use one of "
                f"{', '.join(FUNCTIONS)}"
            )
        if name not in (*_ELEMENTWISE, "I"):
            raise ValueError(
                f"{node.text} stands inside another function. Make it a term of its own"
            )
        if len(node.arguments) != 1:
            raise ValueError(f"{name} takes one argument, and {node.text} has not")
    elif node.kind not in ("column", "value", *_OPERATORS):
        raise ValueError(f"{node.text} cannot stand inside a function")
    for part in node.arguments:
        _check_expression(part)


def evaluate(node: Node, column: Callable[[str], AnyArray]) -> AnyArray:
    """Compute an expression from the columns. Where it is not defined, it is NaN."""
    if node.kind in ("column", "value"):
        values = column(str(node.label)) if node.kind == "column" else np.array(node.label)
        return values if values.dtype.kind in "UO" else values.astype(float)
    parts = [evaluate(part, column) for part in node.arguments]
    are_text = [part.dtype.kind in "UO" for part in parts]
    if any(are_text) and not (all(are_text) and node.kind in (ast.Eq, ast.NotEq)):
        if node.function == "I":
            return parts[0]
        raise InputError(
            f"{node.text} computes with text. Give it numbers, or compare text with text, as in "
            "I(arm == 'drug')."
        )
    xp = namespace(*parts)
    parts = [part if part.ndim or are_text[0] else part.item() for part in parts]
    name = node.function
    with np.errstate(all="ignore"):
        if isinstance(node.kind, type):
            parts = [np.float64(x) if xp is np and isinstance(x, float) else x for x in parts]
            return xp.asarray(_OPERATORS[node.kind](*parts)).astype(float)
        return xp.asarray(parts[0] if name == "I" else getattr(xp, str(name))(*parts))


def options_of(call: Node) -> dict[str, tuple[float, ...]]:
    """Return the numbers that follow the first argument of one of the `BASES`, by name."""
    names, found = BASES[str(call.label)], {}
    for place, part in enumerate(call.arguments[1:]):
        name = part.label if part.kind == "option" else names[min(place, len(names) - 1)]
        value = part.arguments[0] if part.kind == "option" else part
        items = value.arguments if value.kind == "list" else (value,)
        if name not in names or name in found or value.columns or not items:
            raise ValueError(f"{call.label} takes a column and then numbers for {', '.join(names)}")
        for item in items:
            _check_expression(item)
        numbers = [evaluate(item, np.array) for item in items]
        if not all(x.dtype.kind == "f" and math.isfinite(x) for x in numbers):
            raise ValueError(f"{part.text} in {call.text} must be numbers")
        found[str(name)] = tuple(sorted({float(x) for x in numbers}))
    return found


def _factor(node: Node) -> Node:
    if node.function in BASES and node.arguments:
        _check_expression(node.arguments[0])
        options_of(node)
    elif node.function in ("factor", "C"):
        if [part.kind for part in node.arguments] != ["column"]:
            raise ValueError(f"{node.label} takes the name of one column")
    else:
        _check_expression(node)
    if not node.columns:
        raise ValueError(f"{node.text} reads no column")
    return node


def _each_once(terms: list[Term]) -> list[Term]:
    found = list({term.identity: term for term in reversed(terms)}.values())
    if len(found) > _MOST_TERMS:
        raise ValueError(f"it has over {_MOST_TERMS} terms")
    order = [term.identity for term in terms]
    return sorted(found, key=lambda term: order.index(term.identity))


def _crossed(first: list[Term], second: list[Term]) -> list[Term]:
    if any(term.kind != "plain" or term.group for term in first + second):
        raise ValueError(
            "an offset, a random effect or by_state is in an interaction. Add it with +"
        )
    pairs = itertools.product(first, second)
    return _each_once([Term(tuple(dict.fromkeys(a.factors + b.factors))) for a, b in pairs])


def _random(effects: Node, group: Node) -> list[Term]:
    if group.kind != "column":
        raise ValueError(
            f"the group {group.text} is not one column. Write (1 | a) + (1 | b) for two"
        )
    terms, has_intercept = _terms(effects)
    slopes = _crossed(terms, [Term(())])
    return [x._replace(group=str(group.label)) for x in [Term(())] * has_intercept + slopes]


def _terms(node: Node) -> tuple[list[Term], bool]:
    """Expand an expression by the rules of Wilkinson and Rogers. Also say whether it keeps the constant."""
    if node.kind == "value" and node.label in (0, 1):
        return [], node.label == 1
    if node.kind == ast.USub and node.arguments[0].label == 1:
        return [], False
    if node.function in ("offset", "by_state"):
        if len(node.arguments) != 1:
            raise ValueError(f"{node.label} takes one argument")
        if node.function == "offset":
            _check_expression(node.arguments[0])
            return [Term((_factor(node.arguments[0]),), "offset")], True
        inner = _crossed(_terms(node.arguments[0])[0], [Term(())])
        return [term._replace(kind="by_state") for term in inner], True
    if node.kind in ("column", "call"):
        return [Term((_factor(node),))], True
    if node.kind == ast.BitOr:
        return _random(*node.arguments), True
    if node.kind not in (ast.Add, ast.Sub, ast.Mult, ast.MatMult, ast.Div, ast.Pow):
        raise ValueError(f"{node.text} is no term. Put arithmetic inside I(), as in I(age > 60)")
    (left, keeps), second = _terms(node.arguments[0]), node.arguments[1]
    if node.kind == ast.Pow and len(left) > 1 and second.label in (2, 3):
        return _each_once(functools.reduce(_crossed, [left] * int(second.label))), keeps
    if node.kind == ast.Pow or (second.kind == "value" and node.kind not in (ast.Add, ast.Sub)):
        raise ValueError(f"{node.text} is no term. Put arithmetic inside I(), as in I(age^2)")
    right, keeps_too = _terms(second)
    if node.kind == ast.Sub:
        removed = [term.identity for term in right]
        return [x for x in left if x.identity not in removed], keeps and second.label != 1
    if node.kind == ast.Div:
        whole = Term(tuple(dict.fromkeys(x for term in left for x in term.factors)))
        return _each_once(left + _crossed([whole], right)), keeps
    sums = [] if node.kind == ast.MatMult else left + right
    products = [] if node.kind == ast.Add else _crossed(left, right)
    return _each_once(sums + products), keeps and keeps_too


@functools.cache
def parse(text: str) -> tuple[Term, ...]:
    """Return the terms of a formula: main effects before interactions, and random effects last."""
    try:
        if len(text) > _LONGEST:
            raise ValueError(f"it has over {_LONGEST:,} characters")
        if "~" in re.sub(r"`[^`]*`", "", right := text.strip().removeprefix("~")):
            raise ValueError("it has a left side. Write only what follows the ~")
        terms, has_constant = _terms(_tree(right))
        if not has_constant:
            raise ValueError(
                "it takes out the constant, which every predictor has. Leave out the 0 or -1"
            )
    except (ValueError, RecursionError) as error:
        raise InputError(f"Cannot read the formula {text[:200]!r}: {error}.") from None
    return tuple(sorted(terms, key=lambda term: (term.group is not None, len(term.factors))))


@functools.cache
def expression(text: str) -> Node:
    """Return the tree of one factor, from its `text`."""
    try:
        return _factor(_tree(text))
    except ValueError as error:
        raise InputError(f"Cannot read {text!r}: {error}.") from None
