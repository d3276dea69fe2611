"""Where the coefficients of each cluster and process stand in the vector that a β kernel moves.

Expanded, they are [feature, from_state, to_state], with the features of `regression`.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from chmm_jax.model.blocks import Contrast
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx


def _by_feature(name: str, array: Any) -> Any:
    """Give a parameter array the axes [M, C, feature, from, to]."""
    if name == "intercept":
        return array[:, :, None]
    if name == "transition_effect":
        return array.swapaxes(1, 2)
    clusters, processes, sources, width = array.shape[:4]
    return array[:, :, :, 1:].reshape(clusters, processes, sources * (width - 1), width, width)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each free coefficient stands in the vector [d] of its cluster and process.

    A vector has one segment of equal length for each from-state. Segments with fewer coefficients
    are filled up with standard normal padding, which nothing else depends on, so that one kernel can
    run on all vectors under `vmap`.

    Attributes:
        source: each entry's index among all free coefficients, or −1 for padding.
        kind: each entry's index into `blocks`, or −1.
        design: each entry's feature or −1, its to-state, and the last to-state of its row.
        vector_index: for each coefficient, one plus its index in the vector, or 0 if it is not free.
        last: the coefficients that are minus the sum of their row.
    """

    blocks: tuple[Contrast, ...]
    source: Int[np.ndarray, "M C d"]
    kind: Int[np.ndarray, "M C d"]
    design: Int[np.ndarray, "M C K segment 3"]
    vector_index: Int[np.ndarray, "M C F K K"]
    last: Bool[np.ndarray, "M C F K K"]

    def vectors(self, params: Any, padding: Array) -> Array:
        """Return the free coefficients [M, C, d]."""
        free = jnp.concatenate(
            [block.extract(getattr(params, block.name)) for block in self.blocks]
        )
        return jnp.where(self.source >= 0, free[self.source], padding)

    def with_vectors(self, params: Any, vectors: Array) -> Any:
        """Return `params` with these free coefficients."""
        order = np.argsort(self.source.ravel())[(self.source < 0).sum() :]
        parts = jnp.split(vectors.ravel()[order], np.cumsum([b.size for b in self.blocks])[:-1])
        pairs = zip(self.blocks, parts, strict=True)
        return params._replace(**{block.name: block.fill(part) for block, part in pairs})

    def log_prior(self, vector: Array, kind: Array) -> Array:
        """Return the prior log-density of one vector."""
        logs = -0.5 * vector**2
        for index, block in enumerate(self.blocks):
            logs = jnp.where(kind == index, block.prior.log_density(vector), logs)
        return logs.sum()

    def draw_precision(self, rng_key: PRNGKeyArray, vectors: Array) -> Array:
        """Draw the precision [M, C, d] of the normal prior component behind each coefficient."""
        precision = jnp.ones_like(vectors)
        for index, block in enumerate(self.blocks):
            # The key can be shared, since each entry keeps the draw of one prior alone.
            drawn = block.prior.draw_precision(rng_key, vectors)
            precision = jnp.where(self.kind == index, drawn, precision)
        return precision


def coefficients_of(vector: Array, vector_index: Array, last: Array) -> Array:
    """Expand one vector into its coefficients [F, K, K]."""
    free = jnp.pad(vector, (1, 0)).at[vector_index].get(mode="promise_in_bounds")
    return jnp.where(last, -free.sum(-1, keepdims=True), free)


@functools.lru_cache(maxsize=32)
def layout_of(model: BaseModel) -> Layout:
    """Lay out the coefficients of the transition."""
    blocks = tuple(
        block
        for block in model.blocks.values()
        if isinstance(block, Contrast) and block.axes[-1] == "to_state"
    )
    starts = np.cumsum([0] + [block.size for block in blocks])
    numbered = np.concatenate(
        [
            _by_feature(
                b.name, np.where(b.free, np.cumsum(b.free).reshape(b.shape) + start - 1, -1)
            )
            for b, start in zip(blocks, starts, strict=False)
        ],
        axis=2,
    )
    allowed = np.concatenate([_by_feature(b.name, b.allowed) for b in blocks], axis=2)
    last = allowed & (numbered < 0)
    clusters, processes, features, width, _ = numbered.shape
    flat = numbered.swapaxes(2, 3).reshape(clusters, processes, width, features * width)
    length = (flat >= 0).sum(-1).max()
    order = np.argsort(flat < 0, axis=-1, kind="stable")[..., :length]
    source = np.take_along_axis(flat, order, axis=-1)
    lowered = np.broadcast_to(last[:, :, 0].argmax(-1)[..., None], order.shape)
    design = np.stack([np.where(source >= 0, order // width, -1), order % width, lowered], axis=-1)
    vector_index = np.where(
        flat >= 0, np.cumsum(flat >= 0, axis=-1) + length * nx.positions(width, 1), 0
    )
    vector_index = vector_index.reshape(clusters, processes, width, features, width).swapaxes(2, 3)
    source = source.reshape(clusters, processes, -1)
    kind = np.searchsorted(starts, source, side="right") - 1
    # JAX mistypes a 64-bit array that it meets both with and without `enable_x64`.
    narrow = functools.partial(np.asarray, dtype=np.int32)
    return Layout(blocks, narrow(source), narrow(kind), narrow(design), narrow(vector_index), last)
