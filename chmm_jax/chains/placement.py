"""Chooses the devices of a run, and whether its chains or its individuals are split among them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from chmm_jax.errors import InputError, check_choice, check_count

SPLITS = ("auto", "chains", "individuals")
_WORTH_SPLITTING = 2000
"""With fewer individuals on each device, the parameters' steps take most of a sweep anyway."""


class Placement(NamedTuple):
    """The devices of all hosts, and what is split among them: "chains" or "individuals"."""

    devices: tuple[Any, ...]
    split: str

    def __str__(self) -> str:
        kind, hosts = self.devices[0].platform, len({d.process_index for d in self.devices})
        if len(self.devices) == 1:
            return f"It runs on one {kind} device."
        where = f"{len(self.devices)} {kind} devices" + (f" on {hosts} hosts" if hosts > 1 else "")
        return f"The {self.split} are split among {where}."


def _devices(wanted: Any) -> tuple[Any, ...]:
    if wanted is None:
        return tuple(jax.devices())
    if isinstance(wanted, Sequence) and wanted and all(isinstance(d, jax.Device) for d in wanted):
        return tuple(dict.fromkeys(wanted))
    count = check_count("devices", wanted)
    by_host = [jax.local_devices(host) for host in range(jax.process_count())]
    if count > (fewest := min(map(len, by_host))):
        raise InputError(
            f"devices is {count}, but JAX has {fewest}. Ask for fewer. A CPU is one device unless "
            f"JAX_NUM_CPU_DEVICES={count} is set before Python starts."
        )
    return tuple(device for own in by_host for device in own[:count])


def choose(wanted: Any, split: str, num_chains: int, num_individuals: int) -> Placement:
    """Split the chains if they fill the devices evenly, since they exchange nothing."""
    check_choice("split", split, SPLITS)
    devices = _devices(wanted)
    if (hosts := jax.process_count()) > 1:
        if split == "chains" or len({device.process_index for device in devices}) < hosts:
            raise InputError(
                "Several hosts split the individuals, among devices of them all. Leave out split "
                "and devices, or run a separate fit on each host."
            )
        return Placement(devices, "individuals")
    if split == "auto":
        enough = num_individuals >= _WORTH_SPLITTING * len(devices)
        split = "individuals" if num_chains % len(devices) and enough else "chains"
    return Placement(devices[:num_chains] if split == "chains" else devices, split)
