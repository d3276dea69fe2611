"""Where host 0 listens for the other hosts."""

import ipaddress
import os
import socket

from chmm_jax.cli.terminal import say

_VARIABLE = "JAX_COORDINATOR_BIND_ADDRESS"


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
    """Return the address at which to listen, and warn if other machines cannot reach it."""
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
