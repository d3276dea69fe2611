"""The command line's compilation cache, with which a second run of a model need not compile."""

import os
import sys
from pathlib import Path

import jax

_MOST_BYTES = 2**30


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
