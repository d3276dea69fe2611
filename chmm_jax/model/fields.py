"""Many values of the parameters as NumPy arrays, in which states and clusters can be renumbered."""

import numpy as np
from jaxtyping import Int

Fields = dict[str, np.ndarray]
"""Parameter arrays by name, behind one axis of draws."""


def reorder(array: np.ndarray, order: Int[np.ndarray, "draw M count"], *axes: int) -> None:
    """Reorder the first `count` entries of some `axes` of `array` [draw, cluster, ...], in place."""
    for axis in axes:
        part = np.moveaxis(array, axis, -1)[..., : order.shape[2]]
        index = order.reshape(*order.shape[:2], *(1,) * (array.ndim - 3), -1)
        part[...] = np.take_along_axis(part, index, axis=-1)
