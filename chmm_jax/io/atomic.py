"""Writes that leave either the old file or the whole new one."""

import contextlib
import os
from pathlib import Path

from chmm_jax.errors import InputError


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    """Write `content` beside `path`, flush it to the disk, and then move it into place."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. Check that the folder exists, is "
            "writable and has free space. What was saved before is intact."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text in the same way."""
    write_bytes(path, text.encode())


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists already. Choose another path, or pass overwrite=True (--overwrite)."
        )
