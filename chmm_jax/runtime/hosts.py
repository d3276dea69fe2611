"""Agreement among the hosts of a `jax.distributed` run. With one host nothing is sent.

All hosts run the same code, so each must make the same calls here in the same order.
"""

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import ArrayLike, PyTree


def is_first() -> bool:
    """Say whether this is the host that decides, and that writes the files."""
    return jax.process_index() == 0


def agreed(tree: PyTree) -> PyTree:
    """Return the first host's arrays, bit for bit. All hosts pass the same shapes and types."""
    if jax.process_count() == 1:
        return tree

    def send(leaf: ArrayLike) -> np.ndarray:
        array = np.array(leaf, order="C")
        sent = multihost_utils.broadcast_one_to_all(array.reshape(-1).view(np.uint8))
        return np.asarray(sent, np.uint8).view(array.dtype).reshape(array.shape)

    return jax.tree.map(send, tree)


def agreed_bytes(content: bytes) -> bytes:
    """Return the first host's bytes, of any length."""
    if jax.process_count() == 1 or not (size := int(agreed(len(content)))):
        return content if is_first() else b""
    own = np.frombuffer(content, np.uint8) if is_first() else np.zeros(size, np.uint8)
    return agreed(own).tobytes()


def gathered(array: jax.Array) -> np.ndarray:
    """Return the whole of an array whose parts may lie on other hosts."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    return np.asarray(multihost_utils.process_allgather(array, tiled=True))
