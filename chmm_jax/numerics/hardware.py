"""The device that new work goes to, on which the tiles, the layouts and the number of chains depend.

It is JAX's default device. That is a part of every `jit`'s key, so a program is traced anew for another.
"""

import jax

_BYTES_IF_UNKNOWN = 8 * 2**30


def device() -> jax.Device:
    """Return the device of `jax.default_device`, or else this host's first."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_cpu() -> bool:
    """Say whether the work is for a CPU, and not for an accelerator."""
    return device().platform == "cpu"


def accelerator_bytes() -> int:
    """Return how much of an accelerator's memory JAX may take."""
    return (device().memory_stats() or {}).get("bytes_limit", _BYTES_IF_UNKNOWN)
