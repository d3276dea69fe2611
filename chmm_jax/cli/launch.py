"""The program's start. JAX takes its devices and hosts as it loads, so they are settled here first."""

import atexit
import gc
import os
import sys
import traceback

import click
import jax

from chmm_jax.cli import cache, native_errors, placement
from chmm_jax.cli.terminal import say

_OBJECTS_BETWEEN_COLLECTIONS = 500_000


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
    native_errors.start_filter()
    cache.enable()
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
