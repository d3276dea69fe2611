"""The likelihood of one process's parameters, given the labels and the other processes' paths.

Its own path is summed out by a forward pass. The backward pass gives expected counts, which are the
gradient (Fisher's identity).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from chmm_jax.errors import InputError
from chmm_jax.kernels.gibbs import endings, tied
from chmm_jax.latent import conditional, markov
from chmm_jax.model.clusters import check_on_a_grid
from chmm_jax.model.counts import Individuals
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, hardware, tiles
from chmm_jax.numerics.arithmetic import LOGS, SCALED, Arithmetic

_FEW_SYMBOLS = 6


class Tables(NamedTuple):
    """One process's parameters in each cluster, with a row of `log_emission` for each of its channels."""

    coefficients: Float[Array, "M F K K"]
    log_initial: Float[Array, "M K"]
    log_emission: Float[Array, "M D K L"]


class Given(NamedTuple):
    """All else that the process depends on, with individuals last.

    Attributes:
        features, modifier: what the other paths and any ending contribute; see `latent.conditional`.
        symbols: the results of its channels, and −1 in a row that is only padding.
        initial_shifts: what covariates add to the logits of its first state, or None.
        log_evidence: that of its measured channels and the user's own, or None.
    """

    features: Float[Array, "F T N"]
    modifier: Float[Array, "T K N"]
    symbols: Int[Array, "D T N"]
    initial_shifts: Float[Array, "K M N"] | None
    log_evidence: Float[Array, "T K M N"] | None


class Pass(NamedTuple):
    """A forward pass. `log_likelihood` lacks a constant that is the same in every cluster.

    `matrices`, `initial` and `filtered` are held as `arithmetic` holds them.
    """

    arithmetic: Arithmetic
    logits: Float[Array, "K K T N"]
    matrices: Float[Array, "T K K N"]
    initial: Float[Array, "K N"]
    filtered: Float[Array, "T K N"]
    log_likelihood: Float[Array, " N"]


def check_has_coefficients(model: BaseModel, data: Data | None = None) -> None:
    """Refuse a model whose processes cannot be taken in turn."""
    check_on_a_grid(model, "process-gibbs")
    tied.check_can_sweep(model, data)
    if data is not None and not data.has_plain_symbols:
        raise InputError(
            "process-gibbs cannot take results that have covariates or are uncertain. Use the sampler iffbs, "
            "or the kernel cj.mixture."
        )
    if not model.dynamics.has_coefficients:
        kind = "has no move to estimate" if model.dynamics.is_factorised else "is a JointModel"
        raise InputError(
            f"This model {kind}, so its processes cannot be updated one at a time. Use the sampler "
            "ffbs, or the kernel cj.mixture."
        )


def channel_table(model: BaseModel) -> np.ndarray:
    """List [C, D] the channels of each process, filled up with −1."""
    lists = [model.channels_of(process) for process in range(len(model.num_states))]
    width = max(map(len, lists))
    return np.array([own + [-1] * (width - len(own)) for own in lists], np.int32)


def scaled_inputs(model: BaseModel, data: Data) -> Float[Array, "Q T N"] | None:
    """Return the covariates of the moves, in the units of their coefficients."""
    if (inputs := data.transition_covariates) is None:
        return None
    return jnp.swapaxes(inputs, 0, 1) / model.predictor("transition").units[:, None, None]


def paths_of(model: BaseModel, coefficients: Array, some: Individuals) -> conditional.Paths:
    """Lay out the states of some individuals for a turn through the processes."""
    return conditional.along(
        coefficients,
        jnp.asarray(model.blocks["intercept"].allowed[0]),
        fences.materialise(some.paths.swapaxes(0, 1)),
        some.labels,
        markov.continues(some.data.at_risk),
        scaled_inputs(model, some.data),
    )


def states_of(paths: conditional.Paths, data: Data) -> Int[Array, "N T C"]:
    """Return the states as a `MixtureState` holds them."""
    return jnp.where(data.at_risk[None], paths.states, -1).transpose(2, 1, 0)


def given_for(
    model: BaseModel,
    params: AnyParams,
    data: Data,
    process: Int[Array, ""],
    paths: conditional.Paths,
    cavity: conditional.Cavity,
    ending_labels: Int[Array, " N"],
) -> Given:
    """Collect what `process` depends on. Any ending is scored in the clusters `ending_labels`."""
    modifier = endings.with_outcomes(
        cavity.modifier, model, params, data, paths.states, ending_labels, process
    )
    channels = jnp.asarray(channel_table(model))[process]
    symbols = jnp.asarray(data.symbols)[:, channels].swapaxes(0, 1).astype(jnp.int32)
    symbols = jnp.where(channels[:, None, None] < 0, -1, symbols)
    shifts = None
    if data.initial_covariates is not None:
        effect = jnp.asarray(params._asdict()["initial_effect"])[:, :, process]
        shifts = jnp.einsum("mqk,qn->kmn", effect, data.initial_covariates, precision="highest")
    others = fences.materialise(model.emissions.beside_symbols(params, data, process))
    return Given(paths.features, modifier, fences.materialise(symbols), shifts, others)


def _evidence(
    arithmetic: Arithmetic, log_emission: Array, given: Given, labels: Int[Array, " N"]
) -> Array:
    """Return the modified evidence [T, K, N]."""
    logs = jnp.pad(log_emission, ((0, 0), (0, 0), (0, 0), (1, 0)))  # 0 if missing
    codes = nx.slices(labels[None, None] * logs.shape[3] + given.symbols + 1)
    table = arithmetic.from_logs(logs).transpose(1, 0, 3, 2)
    rows = fences.materialise(table.reshape(len(codes), -1, 1, logs.shape[2], 1))
    product = given.modifier if arithmetic == SCALED else jnp.log(given.modifier)
    for own, code in zip(nx.slices(rows), codes, strict=True):
        product = arithmetic.times(product, nx.pick(own, code[:, None]))
    if given.log_evidence is not None:
        product += nx.pick(given.log_evidence, labels, axis=2)
    return fences.materialise(product)


def forward(
    model: BaseModel,
    tables: Tables,
    allowed: Array,
    given: Given,
    labels: Int[Array, " N"],
    in_each: Array | None = None,
) -> Pass:
    """Filter each individual in the cluster `labels`. `in_each` avoids computing the logits again."""
    arithmetic = LOGS if model.may_underflow or given.log_evidence is not None else SCALED
    if in_each is None:
        in_each = conditional.logits_in_each(tables.coefficients, given.features)
    logits = conditional.chosen_logits(in_each, allowed, labels)
    weights = fences.materialise(arithmetic.from_logs(logits - nx.peak(logits, 1)[:, None]))
    matrices = fences.materialise(jnp.moveaxis(arithmetic.normalise(weights, 1)[0], 2, 0))
    first = tables.log_initial.T[:, :, None]
    first = first if given.initial_shifts is None else first + given.initial_shifts
    initial = nx.pick(fences.materialise(arithmetic.softmax(first)), labels, axis=1)
    modified = _evidence(arithmetic, tables.log_emission, given, labels)
    filtered, masses, _ = markov.filter_with_matrices(arithmetic, initial, matrices, modified)
    log_likelihood = fences.materialise(arithmetic.to_logs(masses)).sum(0)
    return Pass(arithmetic, logits, matrices, initial, filtered, log_likelihood)


def _slopes(found: Pass) -> tuple[Array, Array, Array]:
    """Return the gradient in the logits [K, K, T, N], the first logits and the log-evidence."""
    arithmetic, _, matrices, initial, filtered, _ = found
    smoothed, ratio = markov.smooth_with_matrices(arithmetic, filtered, matrices)
    moves = markov.slopes_in_logits(arithmetic, filtered, matrices, smoothed, ratio)
    smoothed, initial = map(arithmetic.to_probabilities, (smoothed, initial))
    return jnp.moveaxis(moves, 0, 2), smoothed[0] - initial, smoothed.swapaxes(0, 1)


def _shown(given: Given, num_symbols: int) -> Float[Array, "D L T N"]:
    symbols = nx.positions(num_symbols, 2)
    return (given.symbols[:, None] == symbols[None]).astype(given.modifier.dtype)


class Columns(NamedTuple):
    """The features [F, T, N] and the symbols' indicators [D × L, T, N], laid out for fast products.

    Where a product of matrices is fastest, they are transposed to [T, N, column].
    """

    features: Array | tiles.IndividualsSecond
    shown: Array | tiles.IndividualsSecond


def columns_of(model: BaseModel, given: Given) -> Columns:
    """Lay them out once for a whole trajectory.

    The symbols are so few, as are the slopes of binary processes, that a CPU is faster with one at a time
    and no transposing.
    """
    shown = _shown(given, model.blocks["emission"].shape[3]).reshape(-1, *given.features.shape[1:])

    def laid_out(columns: Array, are_few: bool) -> Array | tiles.IndividualsSecond:
        if are_few and hardware.is_cpu():
            return fences.materialise(columns)
        return tiles.IndividualsSecond(fences.materialise(jnp.moveaxis(columns, 0, 2)))

    is_binary = max(model.num_states) == 2
    return Columns(
        laid_out(given.features, is_binary),
        laid_out(shown, is_binary or len(shown) <= _FEW_SYMBOLS),
    )


def _products(rows: Float[Array, "R cell"], columns: Array | tiles.IndividualsSecond) -> Array:
    """Return [R, column]: the product of each row with each of the `Columns`."""
    if isinstance(columns, tiles.IndividualsSecond):
        return nx.matmul(rows, columns.array.reshape(rows.shape[1], -1))
    columns = columns.reshape(len(columns), -1)
    if len(columns) < len(rows):
        return _products(columns, rows).T
    return fences.map_rows(lambda row: nx.matmul(columns, row), rows)


def gradient(tables: Tables, columns: Columns, found: Pass, member: Bool[Array, "M N"]) -> Tables:
    """Return the gradient of the log-likelihood of each cluster's members."""
    moves, first, states = _slopes(found)

    def summed(slopes: Array, columns: Array | tiles.IndividualsSecond) -> Array:
        """Return [M, the first axes of `slopes`, column], added up over the steps and the members."""
        inside = member.reshape(len(member), *(1,) * (slopes.ndim - 1), -1)
        own, cells = fences.materialise(jnp.where(inside, slopes[None], 0)), states[0].size
        return _products(own.reshape(-1, cells), columns).reshape(*own.shape[:-2], -1)

    # A row's slopes add up to zero, so the first follows from the others.
    later = summed(moves[:, 1:], columns.features)
    coefficients = jnp.concatenate([-later.sum(2, keepdims=True), later], axis=2)
    emission = summed(states, columns.shown).reshape(tables.log_emission.swapaxes(1, 2).shape)
    initial = jnp.where(member[:, None], first[None], 0).sum(2)
    return Tables(jnp.moveaxis(coefficients, -1, 1), initial, emission.swapaxes(1, 2))


def scores(tables: Tables, given: Given, found: Pass) -> Float[Array, "entry N"]:
    """Return each individual's gradient, in the entries of one cluster's tables."""
    moves, first, states = _slopes(found)
    by_step = (
        jnp.moveaxis(x, -2, 0)
        for x in (moves, states, given.features, _shown(given, tables.log_emission.shape[3]))
    )

    def add(totals: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], None]:
        moves, states, features, shown = row
        coefficients = totals[0] + features[:, None, None] * moves[None]
        return (coefficients, totals[1] + shown[:, None] * states[None, :, None]), None

    zeros = tuple(
        jnp.zeros((*table.shape[1:], first.shape[1]), first.dtype)
        for table in (tables.coefficients, tables.log_emission)
    )
    coefficients, emission = fences.scan(add, zeros, tuple(by_step))[0]
    return jnp.concatenate([x.reshape(-1, first.shape[1]) for x in (coefficients, first, emission)])


def draw_path(rng_key: PRNGKeyArray, found: Pass, data: Data, current: Array) -> Int[Array, "T N"]:
    """Draw the process's path. Where none is possible, the current one stays."""
    path = markov.sample_with_matrices(
        found.arithmetic, rng_key, data.at_risk, found.filtered, found.matrices
    )
    return jnp.where(jnp.isfinite(found.log_likelihood)[None], path, current)
