"""The command line's compilation cache, with which a second run of a model need not compile."""

import contextlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
from filelock import FileLock

_MOST_BYTES = 2**30
_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def folder() -> Path:
    """Return the cache's place in the user's cache folder."""
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base) / "chmm-jax"
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path.home() / usual / "chmm-jax"


def enable() -> None:
    """Turn the cache on, unless JAX has been given one already or the folder cannot be written."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        (path := folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(path, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        _date_undated(path)
        _replace_unreadable(path)


def _date_undated(path: Path) -> None:
    """JAX writes an entry and then its date. While any entry lacks its date, it can write no other."""
    with contextlib.suppress(OSError):
        names = set(os.listdir(path))
        for name in {re.sub("-cache$", "-atime", name) for name in names} - names:
            (path / name).touch()


def _replace_unreadable(path: Path) -> None:
    """Delete an entry when JAX cannot read it. It then compiles, and writes only where there is none.

    Its warning names the function and not the entry, so all the entries of that function go.
    """
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *place: Any, **options: Any) -> None:
        if unreadable := re.match(_UNREADABLE, str(message)):
            with contextlib.suppress(OSError), FileLock(path / ".lockfile", timeout=10):
                for entry in sorted(path.glob(f"{unreadable[1]}-*"), reverse=True):  # Dates last.
                    entry.unlink()
                return
        show(message, *place, **options)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = mend_or_show
