"""Reads the flags whose values are lists."""

import re
from typing import Any

import click

_NAME = re.compile(r'(?:"[^"]*"|\([^()]*\)|\[[^][]*\]|[^,])+')


def names(context: Any, parameter: Any, text: str | None) -> list[str] | None:
    """Split A,B,C at the commas that are outside brackets and double quotes."""
    if text is None:
        return None
    parts = [part.strip() for part in _NAME.findall(text)]
    return [part[1:-1] if re.fullmatch('"[^"]*"', part) else part for part in parts if part]


def numbers(context: Any, parameter: Any, text: str | None) -> list[int] | None:
    """Split 1,2,3, and expand 1-3."""
    try:
        ranges = [
            [int(end) for end in part.split("-", 1)] for part in names(None, None, text) or ()
        ]
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a list of whole numbers, such as 1,2,3 or 1-3."
        ) from None
    return None if text is None else [n for ends in ranges for n in range(ends[0], ends[-1] + 1)]


def assignments(context: Any, parameter: Any, texts: tuple[str, ...]) -> dict[str, str] | None:
    """Split each NAME=VALUE of a repeated flag. A name may hold "=" in brackets, as REDCap's do."""
    found: dict[str, str] = {}
    for text in texts:
        if not (match := re.fullmatch(r"((?:\([^()]*\)|[^=])*)=(.*)", text, re.DOTALL)):
            raise click.BadParameter(f"{text!r} has no name. Write {parameter.metavar}.")
        name, value = match.groups()
        if found.setdefault(name, value) != value:
            advice = (
                " To compare the two, give one with --against." if parameter.name == "at" else ""
            )
            raise click.BadParameter(
                f"{name!r} is given twice, as {found[name]!r} and as {value!r}. Give it once.{advice}"
            )
    return found or None


def refuse_repeats(context: click.Context, arguments: list[str]) -> None:
    """Refuse a second use of a flag that takes a whole list, of which click would keep only the last."""
    used = context.command.make_parser(context).parse_args(list(arguments))[2]
    for flag in used:
        if not flag.multiple and "," in (flag.metavar or "") and used.count(flag) > 1:
            raise click.UsageError(
                f"{flag.opts[0]} is given twice. Give it once, as {flag.opts[0]} {flag.metavar}."
            )


def number(text: str) -> float:
    """Read one number of a flag."""
    try:
        return float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number.") from None
