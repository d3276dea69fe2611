"""Prints text as text."""

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click

from chmm_jax.errors import ReadingWarning

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def say(text: str, error: bool = False) -> None:
    """Print `text`, with control characters and those that the stream cannot encode spelt out."""
    encoding = getattr(sys.stderr if error else sys.stdout, "encoding", None) or "utf-8"
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=error)


@contextlib.contextmanager
def warnings_in_plain_words() -> Iterator[None]:
    """Show what is wrong with a stored fit without the line of code that opened it."""
    show = warnings.showwarning

    def plainly(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, ReadingWarning):
            say(f"Warning: {message}", error=True)
        else:
            show(message, category, *where)

    with warnings.catch_warnings(action="always", category=ReadingWarning):
        warnings.showwarning = plainly  # type: ignore[assignment]
        yield
