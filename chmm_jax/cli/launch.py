"""The program's start. JAX takes its devices and hosts as it loads, so they are settled here first."""

import atexit
import gc
import os
import sys
import traceback
from collections.abc import Callable
from typing import Any

import click
import jax

from chmm_jax.cli import cache, native_errors
from chmm_jax.cli.coordinator import bind_address
from chmm_jax.cli.terminal import say

_LONGEST_WRITING = 7 * 24 * 3600
_OBJECTS_BETWEEN_COLLECTIONS = 500_000

devices = click.option(
    "--devices",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="How many devices of this host to use; a CPU is divided into that many.  [default: all]",
)
_HOST_OPTIONS = (
    click.option(
        "--coordinator", metavar="ADDRESS:PORT", help="With several hosts, where host 0 listens."
    ),
    click.option("--hosts", type=click.IntRange(1), metavar="N", help="How many hosts take part."),
    click.option(
        "--host-index", type=click.IntRange(0), metavar="I", help="This host's number, from 0."
    ),
    click.option(
        "--host-timeout",
        type=click.IntRange(5),
        default=60,
        show_default=True,
        metavar="SECONDS",
        help="How long a host may be silent. At the start, hosts wait five times as long.",
    ),
)


def host_options(command: Callable) -> Callable:
    """Add the options that join several hosts."""
    for option in reversed(_HOST_OPTIONS):
        command = option(command)
    return command


@click.command(context_settings={"ignore_unknown_options": True, "allow_extra_args": True})
@devices
@host_options
def _set_up(
    devices: int | None,
    coordinator: str | None,
    hosts: int | None,
    host_index: int | None,
    host_timeout: int,
) -> None:
    if devices is not None:
        jax.config.update("jax_num_cpu_devices", devices)
    if (coordinator, hosts, host_index) == (None, None, None):
        return
    if coordinator is None or hosts is None or host_index is None:
        raise click.UsageError(
            "Several hosts need --coordinator, --hosts and --host-index. Add all."
        )
    address, _, port = coordinator.rpartition(":")
    if not (address and port.isdecimal() and 0 < int(port) < 2**16):
        raise click.UsageError(f"--coordinator is {coordinator}. Write it as in 127.0.0.1:8476.")
    if host_index >= hosts:
        raise click.UsageError(f"--host-index is {host_index}. Number the hosts 0 to {hosts - 1}.")
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    jax.distributed.initialize(
        coordinator_address=coordinator,
        num_processes=hosts,
        process_id=host_index,
        local_device_ids=None if devices is None else list(range(devices)),
        cluster_detection_method="deactivate",
        initialization_timeout=5 * host_timeout,
        heartbeat_timeout_seconds=host_timeout,
        shutdown_timeout_seconds=_LONGEST_WRITING,
        coordinator_bind_address=bind_address(coordinator, host_index),
    )


def _leave(code: Any) -> None:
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
            _set_up.main(arguments, standalone_mode=False)
        except click.UsageError as error:
            say(f"Error: {error.format_message()}", error=True)
            sys.exit(2)
    try:
        from chmm_jax.cli.main import main  # This starts JAX's back end.
        from chmm_jax.inference import hosts

        # The first exchange connects the hosts and waits only briefly, so it precedes any reading.
        hosts.agreed(0)
        main(prog_name="chmm-jax")
    except SystemExit as ending:
        if ending.code and jax.distributed.is_initialized():
            _leave(ending.code)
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
