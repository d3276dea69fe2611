"""The program's start. JAX takes its devices and hosts as it loads, so they are settled here first.

So is the compilation cache, with which a second run of a model need not compile.
"""

import atexit
import contextlib
import gc
import os
import re
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import click
import jax
from filelock import FileLock

from chmm_jax.cli import native_errors, placement, traces
from chmm_jax.cli.terminal import say

_MOST_CACHE_BYTES = 2**30
_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"
_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_XLA_FLAGS = (
    "--xla_backend_extra_options="
    "xla_cpu_disable_loop_unrolling,xla_llvm_ir_gemm_tile_size=8:2:1*vectwidth"
)
"""With less unrolled code a gradient compiles in about two thirds of the time, and runs as fast.

XLA takes these only for a whole process, so the library cannot ask for them. It ignores unknown ones.
"""


def _cache_folder() -> Path:
    """Return the cache's place in the user's cache folder."""
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base) / "chmm-jax"
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path.home() / usual / "chmm-jax"


def enable_cache() -> None:
    """Turn the cache on, unless JAX has been given one already or the folder cannot be written."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        (path := _cache_folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(path, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_compilation_cache_max_size", _MOST_CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        _date_undated(path)
        _replace_unreadable(path)
        if jax.config.values["jax_enable_compilation_cache"]:
            traces.keep_in(path / "traces")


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


def _leave(code: int) -> None:
    """End at once. The usual exit would wait for hosts that are waiting for this one."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)


def program() -> None:
    """Run as the process's program, which may set JAX up for itself."""
    # Loading and tracing make millions of objects that last, which each collection would visit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # Only a debugger reads them.
    os.environ.setdefault("XLA_FLAGS", _XLA_FLAGS)
    native_errors.start_filter()
    enable_cache()
    arguments = sys.argv[1:]
    if arguments[:1] in (["fit"], ["select"]) and not {"-h", "--help"} & set(arguments):
        try:
            placement.set_up(arguments)
        except click.UsageError as error:
            say(f"Error: {error.format_message()}", error=True)
            sys.exit(2)
    try:
        from chmm_jax.cli.main import main  # This starts JAX's back end.
        from chmm_jax.runtime import hosts

        # The first exchange connects the hosts and waits only briefly, so it precedes any reading.
        hosts.agreed(0)
        main(prog_name="chmm-jax")
    except SystemExit as ending:
        if ending.code and jax.distributed.is_initialized():
            _leave(ending.code if isinstance(ending.code, int) else 1)
        raise
    except Exception as error:
        if not jax.distributed.is_initialized():
            raise
        if isinstance(error, jax.errors.JaxRuntimeError) or "gloo" in str(error).lower():
            remedy = "If another host has stopped, start all of them again with --resume."
            say(f"Error: the exchange with the other hosts failed ({error}). {remedy}", error=True)
        else:
            traceback.print_exc()
        _leave(1)
