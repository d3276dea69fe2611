"""The libraries that read the rarer formats, which are installed as an extra."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

from chmm_jax.errors import InputError


def library(module: str, name: str, kind: str) -> Any:
    """Import the library that reads the file `name`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is {kind}, and reading it needs the extra 'formats'. Install it from the "
            "checkout with pip install '.[formats]', or save the table as CSV, xlsx or Parquet."
        ) from None


@contextlib.contextmanager
def refusing_damage(name: str, kind: str) -> Iterator[None]:
    """Turn a library's failure into an `InputError`. They share no error type for a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{name} is not a readable {kind} ({error}). If it has a password, remove that. "
            "Otherwise save it again, or as CSV."
        ) from None
