"""Refuses work that would not fit in this machine's memory."""

import os

from chmm_jax.errors import InputError

_BYTES_IF_UNKNOWN = 32 * 2**30


def check_room(size: float, cause: str, remedy: str) -> None:
    """Refuse work that needs `size` bytes, if that is more than this machine has."""
    if size > (available := num_bytes()):
        raise InputError(
            f"{cause} would need about {size / 2**30:,.0f} GB, and this machine has "
            f"{available / 2**30:,.0f} GB. {remedy}"
        )


def num_bytes() -> float:
    """Return the size of this machine's memory."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say.
        return _BYTES_IF_UNKNOWN
