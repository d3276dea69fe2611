"""Declares an option once. Its keyword, default, check, flag, TOML key, help and docstring follow.

An option is a field of a dataclass: `tables.options.Options` for `read_panel` and the TOML table [data],
`Model` for [model], and `sampling.settings.Settings` for `fit` and [fit].
"""

import dataclasses
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from chmm_jax.errors import check_choice, check_count, check_keys

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., object])

# The groups of flags, in the order in which --help shows them.
MAIN = "Main options"
LAYOUT = "Other layouts"
TIMES = "Times"
FOLLOW_UP = "Entry and end of follow-up"
VALUES = "Results and missing values"
FILES = "Files"
COVARIATES = "Covariates"
STRUCTURE = "Structure, constraints and priors"
SAMPLING = "Sampling"
REPORT = "Report"
RUN_FOLDER = "The run folder"
DEVICES = "Devices and hosts"
GROUPS = (
    *(MAIN, LAYOUT, TIMES, FOLLOW_UP, VALUES, FILES, COVARIATES),
    *(STRUCTURE, SAMPLING, REPORT, RUN_FOLDER, DEVICES),
)

_LIST_ITEM = re.compile(r'(?:"[^"]*"|\([^()]*\)|\[[^][]*\]|[^,])+')


class Kind(NamedTuple):
    """A kind of value.

    Attributes:
        metavar: how a flag's value is written; or "" for a switch.
        parse: from that text to the value, as Python or TOML would give it. It raises `ValueError`.
        check: from an option's name and its value to the value in its one form. It raises `InputError`.
        repeats: whether the flag may be repeated. `parse` then takes the texts of all its uses.
        annotation: what the keyword accepts, if that is more than the type of the field.
    """

    metavar: str
    parse: Callable[..., object] = str
    check: Callable[[str, object], object] = lambda name, value: value
    repeats: bool = False
    annotation: object = None


class Option(NamedTuple):
    """One option.

    Attributes:
        group: where --help lists it; or None if it has no flag.
        help: what it means, in words that suit both a keyword and a flag.
        more: what only the docstring adds.
        flag: its name on the command line, if that differs from the keyword.
    """

    default: object
    group: str | None
    kind: Kind
    help: str
    more: str
    flag: str | None


def declare(
    default: T | Callable[[], T],
    group: str | None,
    kind: Kind,
    help: str,
    more: str = "",
    flag: str | None = None,
) -> T:
    """Return a field that is an option. A `default` such as `dict` stands for an empty one, or None."""
    is_empty = isinstance(default, type)
    metadata = {"option": Option(None if is_empty else default, group, kind, help, more, flag)}
    if callable(default) and is_empty:
        return dataclasses.field(default_factory=default, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)  # type: ignore[return-value]


def declared(table: "type[DataclassInstance]") -> dict[str, Option]:
    """Return the options among the fields of a dataclass."""
    fields = dataclasses.fields(table)
    return {field.name: field.metadata["option"] for field in fields if "option" in field.metadata}


def checked(
    table: "type[DataclassInstance]",
    where: str,
    values: Mapping[str, object],
    spell: Callable[[str], str] = str,
) -> dict[str, object]:
    """Check the names and the values of some options. `spell` gives an option's name in a message."""
    options = declared(table)
    check_keys(where, values, options)
    return {name: options[name].kind.check(spell(name), value) for name, value in values.items()}


def _describe(table: "type[DataclassInstance]", docstring: str | None) -> str:
    lines = []
    for name, option in declared(table).items():
        entry = f"{name}: {option.help[0].lower()}{option.help[1:]} {option.more}"
        lines += textwrap.wrap(entry, 104, initial_indent=" " * 4, subsequent_indent=" " * 8)
    return inspect.cleandoc(docstring or "").replace("    {options}", "\n".join(lines))


def documented(table: type[T]) -> type[T]:
    """List a dataclass's options in its docstring, in place of the line `{options}`."""
    assert dataclasses.is_dataclass(table)
    table.__doc__ = _describe(table, table.__doc__)
    return table


def takes_options(table: "type[DataclassInstance]") -> Callable[[Function], Function]:
    """Spell out a function's `**options` in its signature, and in its docstring at the line `{options}`."""

    def spell_out(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        types = {field.name: field.type for field in dataclasses.fields(table)}
        parameters += [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=option.default,
                annotation=option.kind.annotation or types[name],
            )
            for name, option in declared(table).items()
            if name not in signature.parameters
        ]
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        function.__doc__ = _describe(table, function.__doc__)
        return function

    return spell_out


def parse_number(text: str) -> float:
    """Read one number."""
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number.") from None


def parse_whole_number(text: str) -> int:
    """Read one whole number."""
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a whole number.") from None


def parse_names(text: str) -> list[str]:
    """Split A,B,C at the commas that are outside brackets and double quotes."""
    parts = [part.strip() for part in _LIST_ITEM.findall(text)]
    return [part[1:-1] if re.fullmatch('"[^"]*"', part) else part for part in parts if part]


def parse_counts(text: str) -> list[int]:
    """Split 1,2,3, and expand 1-3."""
    try:
        ranges = [[int(end) for end in part.split("-", 1)] for part in parse_names(text)]
    except ValueError:
        raise ValueError(f"{text!r} is not a list of whole numbers, such as 1,2 or 1-3.") from None
    return [count for ends in ranges for count in range(ends[0], ends[-1] + 1)]


def parse_assignments(*texts: str) -> dict[str, str]:
    """Split each NAME=VALUE. A name may hold "=" in brackets, as REDCap's do."""
    found: dict[str, str] = {}
    for text in texts:
        if not (match := re.fullmatch(r"((?:\([^()]*\)|[^=])*)=(.*)", text, re.DOTALL)):
            raise ValueError(f"{text!r} has no name.")
        name, value = match.groups()
        if found.setdefault(name, value) != value:
            raise ValueError(
                f"{name!r} is given twice, as {found[name]!r} and as {value!r}. Give it once."
            )
    return found


def parse_lists(*texts: str) -> dict[str, list[str]]:
    """Split each NAME=A,B."""
    return {name: parse_names(text) for name, text in parse_assignments(*texts).items()}


def count(minimum: int = 1) -> Kind:
    """Return the kind of a whole number."""
    return Kind("N", parse_whole_number, functools.partial(check_count, minimum=minimum))


def number(metavar: str, refuse: Callable[[str, object], None]) -> Kind:
    """Return the kind of a number that `refuse` lets through."""

    def check(name: str, value: object) -> object:
        refuse(name, value)
        return value

    return Kind(metavar, parse_number, check)


def choice(*choices: str) -> Kind:
    """Return the kind of a word from a short list."""

    def check(name: str, value: object) -> object:
        check_choice(name, value, choices)
        return value

    return Kind("|".join(choices), check=check)
