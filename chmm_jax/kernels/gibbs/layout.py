"""Each cluster's and process's parameters as one vector, in which a kernel moves them.

A `Layout` holds the coefficients β. Expanded, they are [feature, from_state, to_state], with the
features of `latent.conditional`. A `ProcessLayout` appends the coordinates of the initial and the
emission probabilities. All vectors have one length, and are filled up with padding that nothing
depends on.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from chmm_jax.kernels.gibbs.process_likelihood import Tables, channel_table
from chmm_jax.model import ties, tracing
from chmm_jax.model.blocks import Coefficients
from chmm_jax.model.params import AnyParams
from chmm_jax.model.simplex import Simplex, SparseSimplex
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx


def _by_feature(name: str, array: np.ndarray) -> np.ndarray:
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

    blocks: tuple[Coefficients, ...]
    source: Int[np.ndarray, "M C d"]
    kind: Int[np.ndarray, "M C d"]
    design: Int[np.ndarray, "M C K segment 3"]
    vector_index: Int[np.ndarray, "M C F K K"]
    last: Bool[np.ndarray, "M C F K K"]

    def vectors(self, params: AnyParams, padding: Array) -> Array:
        """Return the free coefficients [M, C, d]."""
        free = jnp.concatenate(
            [block.extract(getattr(params, block.name)) for block in self.blocks]
        )
        return jnp.where(self.source >= 0, free[self.source], padding)

    def with_vectors(self, params: AnyParams, vectors: Array) -> AnyParams:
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


@tracing.cached
def layout_of(model: BaseModel) -> Layout:
    """Lay out the coefficients of the transition."""
    blocks = tuple(
        block
        for block in model.dynamics.blocks
        if isinstance(block, Coefficients) and block.axes[-1] == "to_state"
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


class _Rows(NamedTuple):
    """Rows of probabilities that HMC moves.

    Attributes:
        block: those of one cluster.
        places: [C, width], each process's coordinates in the block; its size for padding.
        part: where they stand in the vector.
    """

    block: Simplex
    places: np.ndarray
    part: slice


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class ProcessLayout:
    """Maps between a model's parameters and the vectors [M, C, P] of all its processes."""

    model: BaseModel
    coefficients: Layout
    rows: dict[str, _Rows]
    size: int

    @property
    def num_coefficients(self) -> int:
        return self.coefficients.source.shape[2]

    def vectors(self, params: AnyParams) -> Array:
        """Return the vectors at `params`."""
        parts = [self.coefficients.vectors(params, jnp.zeros(self.coefficients.source.shape))]
        for name, (block, places, _) in self.rows.items():
            coordinates = jax.vmap(block.unconstrain)(getattr(params, name)[:, None])
            parts.append(jnp.pad(coordinates, ((0, 0), (0, 1)))[:, places])
        return jnp.concatenate(parts, axis=2)

    def with_rows(self, params: AnyParams, vectors: Array) -> tuple[AnyParams, Array]:
        """Return `params` with the probabilities of `vectors`, and their prior log-density [M]."""
        log_prior = jnp.zeros(len(vectors), vectors.dtype)
        for name, (block, places, part) in self.rows.items():
            order = np.argsort(places.ravel(), kind="stable")[: block.size]
            coordinates = vectors[:, :, part].reshape(len(vectors), -1)[:, order]
            values, log_density = jax.vmap(block.constrain)(coordinates)
            params = params._replace(**{name: values[:, 0]})
            log_prior += log_density / self._copies(name)
        return params, log_prior

    def with_vectors(self, params: AnyParams, vectors: Array) -> AnyParams:
        """Invert `vectors`."""
        moved = self.coefficients.with_vectors(params, vectors[:, :, : self.num_coefficients])
        return self.with_rows(
            moved._replace(**{x: getattr(params, x) for x in self.held}), vectors
        )[0]

    @property
    def held(self) -> list[str]:
        """The blocks of coefficients that stay as they are, since only `tied` can move them."""
        return [x.name for x in self.coefficients.blocks if self.model.blocks[x.name] is not x]

    @functools.cached_property
    def is_held(self) -> np.ndarray:
        """[C, P]: their coordinates."""
        kinds = [number for number, x in enumerate(self.coefficients.blocks) if x.name in self.held]
        return np.pad(
            np.isin(self.coefficients.kind[0], kinds),
            ((0, 0), (0, self.size - self.num_coefficients)),
        )

    def _copies(self, name: str) -> int:
        """A shared emission stands in every cluster's vector, and its prior is divided among them."""
        return (
            self.model.num_clusters if self.model.blocks[name].shared and name in self.rows else 1
        )

    def expanded(self, vectors: Array, process: Array) -> Array:
        """Return the coefficients [M, F, K, K] of one process's vectors [M, P]."""
        vector_index, last = (
            jnp.asarray(x[0])[process]
            for x in (self.coefficients.vector_index, self.coefficients.last)
        )
        return jax.vmap(coefficients_of, (0, None, None))(vectors, vector_index, last)

    def all_expanded(self, vectors: Array) -> Array:
        """Return the coefficients [M, C, F, K, K] of all processes."""
        return jax.vmap(self.expanded, (1, 0), 1)(vectors, jnp.arange(vectors.shape[1]))

    def tables(self, params: AnyParams, coefficients: Array, process: Array) -> Tables:
        """Take one process's probabilities from `params`."""
        channels = jnp.asarray(np.maximum(channel_table(self.model), 0))[process]
        initial = jnp.where(self.model.blocks["initial"].possible, params.initial, 0)[:, process]
        return Tables(
            coefficients, nx.log(initial), nx.log(jnp.asarray(params.emission)[:, channels])
        )

    def pseudo_counts(self, process: Array) -> Array:
        """Return the Dirichlet priors' concentrations, for the entries of one cluster's tables."""
        initial, emission = (self.model.blocks[name] for name in ("initial", "emission"))
        assert isinstance(initial, Simplex) and isinstance(emission, Simplex)
        channels = channel_table(self.model)
        shown = (emission.concentration * emission.allowed)[0, channels] / self._copies("emission")
        parts = (
            np.zeros(self.coefficients.vector_index.shape[1:]),
            (initial.concentration * initial.allowed)[0],
            shown * (channels >= 0)[:, :, None, None],
        )
        by_process = nx.namespace(*parts).hstack([x.reshape(len(channels), -1) for x in parts])
        return jnp.asarray(by_process, float)[process]

    @functools.cached_property
    def is_padding(self) -> np.ndarray:
        """[C, P]: the coordinates that nothing depends on."""
        rows = (places == block.size for block, places, _ in self.rows.values())
        return np.hstack([self.coefficients.source[0] < 0, *rows])

    @functools.cached_property
    def tie(self) -> np.ndarray | None:
        """If the clusters share their emissions, [M, P, W]: the map from all they have to their vectors."""
        if "emission" not in self.rows or self._copies("emission") == 1:
            return None
        numbers = np.arange(self.model.num_clusters * self.size).reshape(-1, self.size)
        shared = self.rows["emission"].part
        numbers[:, shared] = numbers[0, shared]
        return (numbers[:, :, None] == np.unique(numbers)).astype(np.float32)


def _of_one_cluster(block: Simplex) -> Simplex:
    first = {name: getattr(block, name)[:1] for name in ("allowed", "fixed")}
    return dataclasses.replace(block, leaders=None, **first)


@tracing.cached
def process_layout_of(model: BaseModel) -> ProcessLayout:
    """Lay out the parameters of each process.

    Rows with a sparse prior are left out. Their entries underflow, and have no coordinates then. So are
    those that only `tied` can move.
    """
    layout, processes = layout_of(model), np.arange(len(model.num_states))
    rows = {}
    size = layout.source.shape[2]
    for name, owners in {"initial": processes, "emission": np.array(model.channel_process)}.items():
        block = model.blocks[name]
        is_untied = ties.is_at_most_shared(block) if name == "emission" else block.leaders is None
        if (
            block.size
            and is_untied
            and isinstance(block, Simplex)
            and not isinstance(block, SparseSimplex)
        ):
            block = _of_one_cluster(block)
            owner = owners[np.nonzero(block.free)[1]]
            places = np.full((len(processes), np.bincount(owner).max()), block.size, np.int32)
            for process, row in enumerate(places):
                own = np.flatnonzero(owner == process)
                row[: len(own)] = own
            rows[name] = _Rows(block, places, slice(size, size := size + places.shape[1]))
    return ProcessLayout(model, layout, rows, size)
