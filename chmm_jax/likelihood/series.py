"""The plain layout: series side by side, with a step of the forward algorithm for each step of time.

It takes any model and any data, traced ones too, and its arrays have the individuals last.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from chmm_jax.latent import flow, joint, markov
from chmm_jax.latent.joint_pass import JointMoves, Moves, moves_of
from chmm_jax.likelihood import forward
from chmm_jax.likelihood.forward import ByCluster, Evidence, Tile, Vectors
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, hardware, loops, tiles
from chmm_jax.numerics.arithmetic import LOGS, SCALED, Arithmetic
from chmm_jax.numerics.loops import Lookup

_MOST_BRIDGED, _MOST_PATTERNS, _MOST_COPIED, _SHORT_ROW = 64, 81, 8, 64
_STRETCH = 1024


def has_own_matrices(data: Data) -> bool:
    """Say whether each individual has a dense matrix of its own at each step."""
    return data.transition_covariates is not None and data.gaps is None


def forward_seconds(model: BaseModel, data: Data) -> float:
    """Estimate one forward pass over every step and individual, on one CPU core."""
    states, (steps, _, individuals) = model.num_joint_states, data.symbols.shape
    vectors = model.num_clusters * steps * individuals
    if data.gaps is None:
        return vectors * states * (4e-9 + states * (1.5e-9 if has_own_matrices(data) else 4e-11))
    is_shared = not jax.tree.leaves(
        (data.transition_covariates, data.ending_covariates, data.jumps)
    )
    return 3e-5 * steps + vectors * states * model.num_rates * (3e-9 if is_shared else 6e-9)


def readings_seconds(model: BaseModel, data: Data, visits: int) -> float:
    """Estimate the measured channels' densities in every joint state, with their gradient."""
    if data.readings is None:
        return 0
    each = sum(1 + 30 * is_censored for is_censored in data.readings.is_censored) * max(
        model.num_states
    )
    return visits * model.num_clusters * (each * 1e-8 + model.num_joint_states * 3e-9)


def _tabulated(
    evidence_of: Callable[[Data], Evidence], num_symbols: tuple[int, ...]
) -> Callable[[Data], Evidence]:
    """Return the same function, as a look-up in a table of every possible result of a visit."""
    sizes = tuple(symbols + 1 for symbols in num_symbols)
    patterns = joint.enumerate_states(sizes)[None] - 1
    values, exponents = evidence_of(Data(patterns, np.ones(count := patterns.shape[2], np.int32)))
    rows = values.reshape(-1, count).T

    def looked_up(now: Data) -> Evidence:
        which = joint.encode(jnp.asarray(now.symbols[0], jnp.int32) + 1, sizes)
        which = fences.materialise(which)
        found = fences.materialise(loops.take(rows, which).T)
        return Evidence(found.reshape(*values.shape[:2], -1), loops.take(exponents.T, which).T)

    return looked_up


def _in_stretches(
    through: Callable[[PyTree, PyTree], PyTree], state: PyTree, rows: PyTree
) -> PyTree:
    """Go through the rows a stretch at a time. One running sum of all their gradients would lose digits."""
    count, rest = divmod(len(jax.tree.leaves(rows)[0]), _STRETCH)
    if count < 2:
        return through(state, rows)
    whole = jax.tree.map(
        lambda x: x[: count * _STRETCH].reshape(count, _STRETCH, *x.shape[1:]), rows
    )
    state = lax.scan(lambda x, some: (through(x, some), None), state, whole)[0]
    return through(state, jax.tree.map(lambda x: x[-rest:], rows)) if rest else state


@jax.custom_jvp
def _product(
    shared: Float[Array, "S S M 1"], own: Float[Array, "S S M N"], values: Float[Array, "S M N"]
) -> Float[Array, "S M N"]:
    """Multiply by a matrix [to, from], and take the derivative by each individual's `own` copy of it.

    The backward pass then adds up over the individuals once, and not at every step.
    """
    return _times(shared, values)


@_product.defjvp
def _product_jvp(point: tuple, slopes: tuple) -> tuple[Array, Array]:
    (shared, _, values), (_, of_own, of_values) = point, slopes
    moved, change = jax.jvp(functools.partial(_times, shared), (values,), (of_values,))
    return moved, change + (of_own * values[None]).sum(1)


def _times(shared: Float[Array, "S S M 1"], values: Float[Array, "S M N"]) -> Float[Array, "S M N"]:
    return SCALED.matmul(jnp.moveaxis(shared[..., 0], 2, 0), values.swapaxes(0, 1)).swapaxes(0, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series(Tile):
    """A tile of series.

    Attributes:
        stops_early: whether the loop ends with the longest series. Otherwise its length is static.
        has_fixed_inputs: whether each individual's covariates of the moves and hazards never change.
    """

    stops_early: bool = dataclasses.field(default=False, metadata={"static": True})
    has_fixed_inputs: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def size(cls, model: BaseModel, data: Data) -> int:
        """Return how many individuals a tile should have."""
        entries = model.num_joint_states * model.num_clusters
        own_matrix = model.num_joint_states * has_own_matrices(data)
        return min(
            tiles.small_size(entries),
            tiles.size_for(entries * (len(data.symbols) + 8 * own_matrix)),
        )

    @property
    def num_steps(self) -> int:
        return len(self.data.symbols)

    @property
    def _steps_made(self) -> loops.Count:
        return self.data.lengths.max() if self.stops_early else self.num_steps

    def _filter(
        self,
        arithmetic: Arithmetic,
        first: Float[Array, "state ... #N"],
        evidence_of: Callable[[Data], Evidence],
        predict: Callable[[Array, PyTree], Array],
        rows: PyTree,
        least_move: Callable[[], Array],
    ) -> ByCluster:
        """Run the forward algorithm. The vector of a series that has ended stays as it is."""

        def evidence_at(results: dict[str, PyTree]) -> Evidence:
            now = dataclasses.replace(self.data, **jax.tree.map(lambda x: x[None], results))
            return evidence_of(now)

        def move(own: tuple[Array, PyTree], values: Array) -> Array:
            goes_on = (self.data.lengths > own[0] + 1)[(None,) * (values.ndim - 1)]
            return jnp.where(goes_on, predict(values, own[1]), values)

        first = jnp.broadcast_to(first, (*first.shape[:-1], len(self.counts)))
        start: PyTree = tuple(Vectors.unscaled(arithmetic, first, 0))
        results, moves = self.data.results, (np.arange(self.num_steps, dtype=np.int32), rows)
        is_long = self.num_steps > _MOST_BRIDGED and self.data.has_plain_moves
        if is_long and first.size <= _SHORT_ROW:
            # XLA makes one kernel of a loop that holds next to nothing, which is 20 times as fast.
            step = forward.step(arithmetic, lambda found: found, move, 0)

            def through(state: PyTree, some: PyTree) -> PyTree:
                inputs = jax.vmap(evidence_at)(some[0]), some[1]
                return lax.scan(lambda x, row: (step(x, *row), None), state, inputs)[0]

            last = Vectors(*_in_stretches(through, start, (results, moves)))
        else:
            step = forward.step(arithmetic, evidence_at, lambda *x: fences.materialise(move(*x)), 0)
            inputs, count = (results, moves), self._steps_made
            last = Vectors(*loops.scanned(lambda x, row: step(x, *row), start, inputs, count))
        return ByCluster.of(
            arithmetic.to_logs(arithmetic.total(last.normalised(arithmetic, 0))),
            last.scales,
            least_move,
        )

    def _predictor(self, moves: Moves) -> tuple[Callable[[Array, PyTree], Array], PyTree]:
        """Return the function that moves vectors on, and what it is given at each step."""
        if type(moves) is not JointMoves or moves.matrix is None or moves.arithmetic is LOGS:
            return moves.predict, moves.rows
        if len(moves.matrix[0]) > _MOST_COPIED:
            return moves.predict, moves.rows
        shared = moves.dense(None)
        own = jnp.broadcast_to(shared, (*shared.shape[:3], len(self.counts)))
        return lambda values, _: _product(shared, own, values), None

    def by_cluster(self, arithmetic: Arithmetic, model: BaseModel, params: AnyParams) -> ByCluster:
        moves = moves_of(arithmetic, clusters.stack_without_evidence(model, params, self.data))
        if self.has_fixed_inputs:
            moves.fix_inputs()
        of_each_process = model.emissions.of_each_process(params)

        def evidence_of(now: Data) -> Evidence:
            each, exponent = forward.without_peaks(of_each_process(now)[0])
            factors = arithmetic.from_logs(each)
            factors = fences.materialise(factors) if len(factors) > 1 else factors
            return Evidence(joint.outer(arithmetic, factors, model.num_states), exponent)

        first = moves.expand(moves.stack.log_initial)
        patterns = math.prod(symbols + 1 for symbols in model.num_symbols)
        are_few = self.data.is_categorical and patterns <= min(_MOST_PATTERNS, len(self.counts) / 2)
        is_tabulated = (
            are_few and hardware.is_cpu()
        )  # Its gradient adds to few places, which stalls a GPU.
        evidence = _tabulated(evidence_of, model.num_symbols) if is_tabulated else evidence_of
        logs, log_scale, least_mixing = self._filter(
            arithmetic, first, evidence, *self._predictor(moves), moves.least_probability
        )
        return ByCluster(logs + moves.log_scale, log_scale + moves.log_scale, least_mixing)

    def gradient_seconds(self, model: BaseModel) -> float:
        used = self.data.at_steps(np.arange(int(self._steps_made)))
        visits = len(used.symbols) * len(self.counts)
        share = 0.3 if self.has_fixed_inputs and has_own_matrices(used) else 1
        return 3 * share * forward_seconds(model, used) + readings_seconds(model, used, visits)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Visits(Series):
    """Traced series, without the steps at which nobody has a result. Powers of the matrix bridge those.

    The visits come first in the data, and the loop ends with them.

    Attributes:
        gaps: how many steps there are from each visit to the next.
    """

    gaps: Int[Array, " T"] | None = None

    @staticmethod
    def suits(model: BaseModel, data: Data) -> bool:
        """All must share one matrix, whose powers cost little beside the series."""
        steps, _, individuals = data.symbols.shape
        is_shared = data.has_plain_moves and data.transition_covariates is None
        is_cheap = 2 < steps <= _MOST_BRIDGED and 4 * model.num_joint_states <= individuals
        return is_shared and is_cheap and data.log_evidence is None

    @classmethod
    def of(cls, series: Series) -> "Visits":
        data, each = series.data, jnp.arange(series.num_steps, dtype=jnp.int32)
        is_visit = jnp.any(data.has_results, 1) | (each == 0)
        (steps,) = jnp.nonzero(is_visit, size=len(each), fill_value=-1)
        lengths = (is_visit[:, None] & data.at_risk).sum(0, dtype=data.lengths.dtype)
        gaps = jnp.maximum(jnp.diff(steps, append=0), 1).astype(jnp.int32)
        data = dataclasses.replace(data.at_steps(steps), lengths=lengths)
        return cls(data, series.counts, stops_early=True, gaps=gaps)

    def _predictor(self, moves: Moves) -> tuple[Callable[[Array, PyTree], Array], PyTree]:
        assert isinstance(moves, JointMoves) and moves.matrix is not None and self.gaps is not None
        arithmetic, one = moves.arithmetic, moves.matrix
        powers, _ = loops.recurrence(
            lambda last: (flow.product(arithmetic, one, last[0]), None),
            Lookup((one[None], None), np.arange(self.num_steps - 2, dtype=np.int32)),
            [],
            self.gaps.max() - 1,
        )

        def predict(values: Array, matrix: Array) -> Array:
            return arithmetic.matmul(matrix, values.swapaxes(0, 1)).swapaxes(0, 1)

        return predict, loops.take(powers, self.gaps - 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Uncoupled(Series):
    """Series whose processes are filtered side by side, each alone, so that no joint state is needed.

    That leaves out the coupling, the covariates of the moves, and the states' effects on the hazards. The
    search for modes uses it where the true likelihood costs too much.
    """

    @classmethod
    def size(cls, model: BaseModel, data: Data) -> int:
        return tiles.small_size(model.num_clusters * sum(model.num_states))

    def by_cluster(self, arithmetic: Arithmetic, model: BaseModel, params: AnyParams) -> ByCluster:
        first = arithmetic.from_logs(clusters.log_initial_of(model, params, self.data)).swapaxes(
            0, 1
        )
        logits = model.dynamics.transition(params).intercept.transpose(2, 3, 1, 0)[..., None]
        matrices = arithmetic.softmax(logits, axis=1)
        of_each_process = model.emissions.of_each_process(params)

        def evidence_of(now: Data) -> Evidence:
            each, exponent = forward.without_peaks(of_each_process(now).swapaxes(1, 2))
            return Evidence(arithmetic.from_logs(each[0]), exponent)

        logs, log_scale, least_mixing = self._filter(
            arithmetic,
            first,
            evidence_of,
            lambda values, _: markov.push_forward(arithmetic, values, matrices),
            None,
            matrices.min,
        )
        of_endings = model.endings.at_baseline(params, self.data) if model.endings else 0
        return ByCluster(nx.total(logs) + of_endings, nx.total(log_scale), least_mixing)

    def gradient_seconds(self, model: BaseModel) -> float:
        entries = (
            model.num_clusters * int(self._steps_made) * len(self.counts) * sum(model.num_states)
        )
        return entries * (4e-9 + 2e-9 * max(model.num_states))
