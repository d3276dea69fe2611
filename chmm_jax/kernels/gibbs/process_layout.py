"""One process's parameters as a vector [P] for each cluster, in which HMC moves them.

The vector holds the coefficients of `layout`, and then the coordinates of the initial and the
emission probabilities. All processes have vectors of one length, filled up with padding that
nothing depends on.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmm_jax.kernels.gibbs.layout import Layout, coefficients_of, layout_of
from chmm_jax.kernels.gibbs.process_likelihood import Tables, channel_table
from chmm_jax.model.simplex import Simplex, SparseSimplex
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx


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

    def vectors(self, params: Any) -> Array:
        """Return the vectors at `params`."""
        parts = [self.coefficients.vectors(params, jnp.zeros(self.coefficients.source.shape))]
        for name, (block, places, _) in self.rows.items():
            coordinates = jax.vmap(block.unconstrain)(getattr(params, name)[:, None])
            parts.append(jnp.pad(coordinates, ((0, 0), (0, 1)))[:, places])
        return jnp.concatenate(parts, axis=2)

    def with_rows(self, params: Any, vectors: Array) -> tuple[Any, Array]:
        """Return `params` with the probabilities of `vectors`, and their prior log-density [M]."""
        log_prior = jnp.zeros(len(vectors), vectors.dtype)
        for name, (block, places, part) in self.rows.items():
            order = np.argsort(places.ravel(), kind="stable")[: block.size]
            coordinates = vectors[:, :, part].reshape(len(vectors), -1)[:, order]
            values, log_density = jax.vmap(block.constrain)(coordinates)
            params = params._replace(**{name: values[:, 0]})
            log_prior += log_density / self._copies(name)
        return params, log_prior

    def with_vectors(self, params: Any, vectors: Array) -> Any:
        """Invert `vectors`."""
        params = self.coefficients.with_vectors(params, vectors[:, :, : self.num_coefficients])
        return self.with_rows(params, vectors)[0]

    def _copies(self, name: str) -> int:
        """A shared emission stands in every cluster's vector, and its prior is divided among them."""
        return self.model.num_clusters if name == "emission" and self.model.shared_emission else 1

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

    def tables(self, params: Any, coefficients: Array, process: Array) -> Tables:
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
        return jnp.asarray(np.hstack([x.reshape(len(channels), -1) for x in parts]), float)[process]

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
    first = {name: getattr(block, name)[:1] for name in ("allowed", "concentration", "fixed")}
    return dataclasses.replace(block, shared=False, **first)


@functools.lru_cache(maxsize=32)
def process_layout_of(model: BaseModel) -> ProcessLayout:
    """Lay out the parameters of each process.

    Rows with a sparse prior are left out. Their entries underflow, and have no coordinates then.
    """
    layout, rows, processes = layout_of(model), {}, np.arange(len(model.num_states))
    size = layout.source.shape[2]
    for name, owners in {"initial": processes, "emission": np.array(model.channel_process)}.items():
        block = model.blocks[name]
        if block.size and isinstance(block, Simplex) and not isinstance(block, SparseSimplex):
            block = _of_one_cluster(block)
            owner = owners[np.nonzero(block.free)[1]]
            places = np.full((len(processes), np.bincount(owner).max()), block.size, np.int32)
            for process, row in enumerate(places):
                own = np.flatnonzero(owner == process)
                row[: len(own)] = own
            rows[name] = _Rows(block, places, slice(size, size := size + places.shape[1]))
    return ProcessLayout(model, layout, rows, size)
