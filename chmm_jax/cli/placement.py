"""The options that say where a run takes place. JAX must be told of them before it first computes."""

import functools
import ipaddress
import os
import socket

import click
import jax

from chmm_jax.cli.flags import flag, together
from chmm_jax.cli.terminal import say
from chmm_jax.options import DEVICES

_LONGEST_WRITING = 7 * 24 * 3600
_VARIABLE = "JAX_COORDINATOR_BIND_ADDRESS"

_flag = functools.partial(flag, group=DEVICES)
_devices = _flag(
    "--devices",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="How many devices of this host to use; a CPU is divided into that many.  [default: all]",
)
device_options = together(
    _devices,
    _flag(
        "--split",
        default="auto",
        metavar="auto|chains|individuals",
        help="What to split among several devices.",
    ),
)
host_options = together(
    _flag(
        "--coordinator", metavar="ADDRESS:PORT", help="With several hosts, where host 0 listens."
    ),
    _flag("--hosts", type=click.IntRange(1), metavar="N", help="How many hosts take part."),
    _flag("--host-index", type=click.IntRange(0), metavar="I", help="This host's number, from 0."),
    _flag(
        "--host-timeout",
        type=click.IntRange(5),
        default=60,
        metavar="SECONDS",
        help="How long a host may be silent. At the start, hosts wait five times as long.",
    ),
)


@click.command(context_settings={"ignore_unknown_options": True, "allow_extra_args": True})
@_devices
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


def set_up(arguments: list[str]) -> None:
    """Give JAX the devices and hosts that a command's `arguments` name, and ignore the other options."""
    _set_up.main(arguments, standalone_mode=False)


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address.strip("[]")).is_loopback
    except ValueError:
        return address.lower() == "localhost"


def _resolves_to_loopback(name: str) -> bool:
    try:
        return all(_is_loopback(str(found[4][0])) for found in socket.getaddrinfo(name, None))
    except (OSError, UnicodeError):
        return False  # JAX reports a name that cannot be resolved.


def bind_address(coordinator: str, host_index: int) -> str:
    """Return the address at which host 0 listens, and warn if other machines cannot reach it."""
    if chosen := os.environ.get(_VARIABLE):
        return chosen
    name, _, port = coordinator.rpartition(":")
    if host_index == 0 and not _is_loopback(name) and _resolves_to_loopback(name.strip("[]")):
        say(
            f"Warning: on this host {name} is a loopback address, so other machines cannot connect. "
            f"Pass this host's network address to --coordinator, or set {_VARIABLE}=ADDRESS:{port}.",
            error=True,
        )
    return coordinator
