"""Prints text as text."""

import re

import click

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def say(text: str, error: bool = False) -> None:
    """Print `text`, with control characters from the user's data spelt out and not obeyed."""
    click.echo(_CONTROL.sub(lambda match: repr(match[0])[1:-1], text), err=error)
