"""A layout that does only once the work that series have in common.

Series that begin alike have the same forward probabilities, and series that end alike have the same backward
messages. So each series is cut at a middle visit. The visits before it are a path in a tree of prefixes, and
those after it a path in a tree of suffixes, which moves by the transposed matrices. A node of either tree is
one step of the forward algorithm for one vector. Its arrays have the states last.

Without this layout a default fit of the benchmark `psid` takes 1.4 times as long. `growing` builds it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from chmm_jax.latent import flow, joint
from chmm_jax.likelihood import forward
from chmm_jax.likelihood.forward import ByCluster, Evidence, Scales, Tile, Vectors
from chmm_jax.likelihood.series import readings_seconds
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.dynamics.base import MoveCovariates
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import derivatives, fences, linalg, loops
from chmm_jax.numerics.arithmetic import LOGS, Arithmetic
from chmm_jax.numerics.loops import Lookup

Indices = Int[Array, "..."]


class Powers(NamedTuple):
    """An addition chain, which gives the matrix of each gap from that of one unit of time.

    Attributes:
        factors: [product, 2], the places of each product's factors in a table. That begins with the identity
            and the matrix of one unit, and goes on with the products.
        used: how many products are needed.
        of_gaps: [gap], the place of each gap's matrix.
    """

    unit: Float[Array, ""]
    factors: Indices
    used: Indices
    of_gaps: Indices


class Nodes(NamedTuple):
    """The nodes, in rows that each take one step. A row has a few lanes, whose nodes share their matrix.

    Attributes:
        parents: [row, lane, M, node], places in a table that has the roots first, and then the rows.
        patterns: [row, lane, node].
        matrices: [row, lane, M], counted over (direction, gap, class of covariates, cluster).
        used: how many rows are in use.
    """

    parents: Indices
    patterns: Indices
    matrices: Indices
    used: Indices


class Middles(NamedTuple):
    """The middle visits of the series, in rows.

    Attributes:
        neighbours: [row, 2, M, series], the places of the forward vector and the backward message there.
        patterns: [row, 1, series].
        used: how many rows are in use.
    """

    neighbours: Indices
    patterns: Indices
    used: Indices


def _unstacked(pair: Float[Array, "2 ..."]) -> tuple[Array, Array]:
    """JAX's own backward pass would stack the two cotangents one number at a time."""

    def stacked(cotangents: tuple[Array, Array]) -> Array:
        return fences.materialise(jnp.stack(fences.materialise(cotangents)))

    return derivatives.with_transpose(lambda x: (x[0], x[1]), stacked, pair)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trees(Tile):
    """A tile of trees. Its shapes follow from the size of the data alone, and most arrays have room to spare.

    Attributes:
        patterns: the distinct results of a visit, each as an individual with one step. The first has none.
        initial_covariates: [Q, root], those of each root of the prefixes, or None.
        classes: the distinct covariates of the moves and the hazards.
    """

    patterns: Data
    initial_covariates: Float[Array | np.ndarray, "Q root"] | None
    classes: MoveCovariates
    powers: Powers
    nodes: Nodes
    middles: Middles
    suits_vmap = False

    @property
    def num_steps(self) -> int:
        return 2 * len(self.nodes.parents) + 1

    def _roots(self, arithmetic: Arithmetic, model: BaseModel, params: AnyParams) -> Vectors:
        """Return the root of the suffixes, which is all ones, and then those of the prefixes."""
        roots = dataclasses.replace(self.data, initial_covariates=self.initial_covariates)
        each = jnp.maximum(clusters.log_initial_of(model, params, roots), joint.LOG_ZERO)
        logs = joint.sum_over_processes(model.latent_states, each.transpose(3, 2, 0, 1))
        logs = jnp.pad(logs, ((1, 0), (0, 0), (0, 0))).reshape(-1, model.num_joint_states)
        return Vectors.unscaled(arithmetic, arithmetic.from_logs(logs), -1)

    def _matrices(
        self, arithmetic: Arithmetic, model: BaseModel, params: AnyParams
    ) -> tuple[Float[Array, "matrix S S"], Float[Array, "matrix S S"]]:
        """Return the chance of each move over each gap with no ending on the way, and the transposes."""
        unit, factors, count, of_gaps = self.powers
        one = model.dynamics.joint_matrices(
            arithmetic, params, model.hazards(params), self.classes, unit
        )
        identity = jnp.broadcast_to(jnp.eye(one.shape[1], dtype=one.dtype), one.shape)
        table = jnp.stack([arithmetic.from_probabilities(identity), one])
        if len(factors):
            table, _ = loops.recurrence(
                lambda pair: (flow.product(arithmetic, *pair[0]), None),
                Lookup((table, None), factors),
                [],
                count,
            )
        size = model.num_joint_states
        back = loops.take(table, of_gaps)[..., :size, :size]
        back = back.reshape(len(of_gaps), model.num_clusters, -1, size, size).swapaxes(1, 2)
        back = back.reshape(-1, size, size)
        return back.mT, back

    def _evidence(self, arithmetic: Arithmetic, model: BaseModel, params: AnyParams) -> Evidence:
        """Return a table [M × pattern, S]."""
        of_each_process = model.emissions.of_each_process(params)
        each, exponent = forward.without_peaks(of_each_process(self.patterns)[0])
        each = fences.materialise(each).transpose(2, 3, 0, 1)
        logs = joint.sum_over_processes(model.num_states, each)
        if model.endings:
            own, more = forward.without_peaks(
                model.endings.log_evidence(params, self.patterns)[None]
            )
            logs, exponent = logs + fences.materialise(own[0].transpose(1, 2, 0)), exponent + more
        logs = fences.not_overwritten(logs.reshape(-1, logs.shape[2]))
        return Evidence(arithmetic.from_logs(logs), exponent.ravel())

    def by_cluster(self, arithmetic: Arithmetic, model: BaseModel, params: AnyParams) -> ByCluster:
        nodes, middles = self.nodes, self.middles
        evidence = self._evidence(arithmetic, model, params)
        starts = len(self.patterns.lengths) * nx.positions(model.num_clusters, 1)[None, None]
        onward, back = self._matrices(arithmetic, model, params)
        matrices = (
            jnp.concatenate([onward, back]),
            lax.stop_gradient(jnp.concatenate([back, onward])),
        )

        def move(own: tuple[Array, Array], values: Array) -> Array:
            factors = [x.reshape(-1, *x.shape[-2:]) for x in (values, *own)]
            moved = (
                LOGS.matmul(*factors[:2]) if arithmetic is LOGS else linalg.small_product(*factors)
            )
            return moved.reshape(values.shape)

        parents = Lookup(tuple(self._roots(arithmetic, model, params)), nodes.parents)
        step = forward.step(arithmetic, lambda found: found, move, -1)
        inputs = (
            Lookup(evidence, starts + nodes.patterns[:, :, None]),
            Lookup(matrices, nodes.matrices),
        )
        table = Vectors(*loops.recurrence(step, parents, inputs, nodes.used))

        def join(neighbours: Vectors, present: Evidence) -> tuple[Array, Scales]:
            values, exponent = (x[0] for x in present)
            past, future = (
                Vectors(own, jax.tree.map(lambda x, i=i: x[i], neighbours.scales))
                for i, own in enumerate(_unstacked(neighbours.values))
            )
            both = arithmetic.times(
                past.normalised(arithmetic, -1), future.normalised(arithmetic, -1)
            )
            weights = forward.weighed(arithmetic, both, values)
            mass = (
                nx.log_total(weights, -1)
                if arithmetic is LOGS
                else arithmetic.rounded(weights).sum(-1)
            )
            least = jnp.minimum(past.scales.least, future.scales.least)
            return mass, Scales(
                jnp.ones_like(mass),
                past.scales.exponent + exponent + future.scales.exponent,
                past.scales.of_evidence + exponent + future.scales.of_evidence,
                jnp.minimum(least, arithmetic.to_logs(mass) / forward.LOG_2),
            )

        inputs = (
            Lookup(table, middles.neighbours),
            Lookup(evidence, starts + middles.patterns[:, :, None]),
        )
        rows = loops.mapped(join, inputs, middles.used)
        masses, scales = jax.tree.map(
            lambda x: x.swapaxes(0, 1).reshape(model.num_clusters, -1), rows
        )
        masses, exponent = fences.materialise((masses, scales.exponent))
        masses, scales = fences.in_the_backward_pass(masses), scales._replace(exponent=exponent)
        return ByCluster.of(arithmetic.to_logs(masses), scales, onward.min)

    def gradient_seconds(self, model: BaseModel) -> float:
        states, rows = model.num_joint_states, int(self.nodes.used)
        vectors, middles = rows * self.nodes.parents[0].size, int(np.count_nonzero(self.counts))
        products = int(self.powers.used) * (
            1e-5 + 1.4e-8 * self.classes.size * model.num_clusters * states**2
        )
        steps = rows * 1e-5 + states * (
            vectors * (4e-9 + 8e-11 * states) + middles * model.num_clusters * 3e-9
        )
        return products + steps + readings_seconds(model, self.patterns, len(self.patterns.lengths))
