"""Prints text as text."""

import re
import sys

import click

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def say(text: str, error: bool = False) -> None:
    """Print `text`, with control characters and those that the stream cannot encode spelt out."""
    encoding = getattr(sys.stderr if error else sys.stdout, "encoding", None) or "utf-8"
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=error)
