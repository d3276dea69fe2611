"""The options that say where a run takes place. JAX must be told of them before it first computes."""

import click
import jax

from chmm_jax.cli.coordinator import bind_address
from chmm_jax.cli.decorators import together

_LONGEST_WRITING = 7 * 24 * 3600

_devices = click.option(
    "--devices",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="How many devices of this host to use; a CPU is divided into that many.  [default: all]",
)
device_options = together(
    _devices,
    click.option(
        "--split",
        default="auto",
        show_default=True,
        metavar="auto|chains|individuals",
        help="What to split among several devices.",
    ),
)
host_options = together(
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
