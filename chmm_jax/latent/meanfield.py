"""The paper's factorised approximation to filtering and smoothing, for one additive HMM.

Forward, the joint filter is replaced by the product of its marginals α. Each process then moves
with a matrix τ in which every source's factor exp(coupling) is averaged over that source's α, and
whose rows are normalised last.

Backward, the paper's formula for one process still holds the states of the others at that step.
We average over them with their α, so all processes are drawn independently given the next step:

    q(s_c = k) ∝ α_c(k) · τ_c[k, s'_c] · Π_{d ≠ c} Σ_i α_d(i) · τ_{d | s_c = k}[i, s'_d]

where τ_{d | s_c = k} is τ_d with the factor of source c fixed at state k. Its rows are normalised
like those of τ; the printed formula drops that constant, though it depends on k.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from chmm_jax.latent import fusion, markov, underflow
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.arithmetic import LOGS, Arithmetic
from chmm_jax.latent.stack import Stack


class Factors(NamedTuple):
    """The additive transition as a product, with each factor scaled so that its largest is one."""

    intercept: Array  # [C, from, to], with the logarithms of the scales added
    coupling: Array | None  # [source, source_state, C, from, to]
    effect: Array | None  # [Q, C, from, to]


def factors_of(stack: Stack) -> Factors:
    """Exponentiate the transition of a stack of one."""
    intercept, coupling, effect = (None if x is None else x[0] for x in stack.transition)  # type: ignore[union-attr]
    assert intercept is not None
    if coupling is None:
        return Factors(intercept, None, effect)
    scaled, log_scale = nx.scaled_exp(jnp.moveaxis(coupling, 0, 2), axis=1)
    return Factors(intercept + log_scale.sum(0), scaled, effect)


def _averaged(factor: Array, filtered: Array) -> Array:
    """Average one source's factor [K, C, from, to] over its probabilities [K, N]."""
    return nx.total(factor[..., None] * filtered[:, None, None, None])


def dynamic_transition(
    arithmetic: Arithmetic, factors: Factors, filtered: Array, inputs: Array | None
) -> Array:
    """Return τ [C, from, to, N] for the filtering probabilities [C, K, N] of one step."""
    logits = factors.intercept[..., None]
    if factors.effect is not None and inputs is not None:
        logits = logits + _averaged(factors.effect, inputs)
    logits = jnp.broadcast_to(logits, (*logits.shape[:3], filtered.shape[-1]))
    if factors.coupling is not None:
        sources = zip(
            nx.slices(factors.coupling),
            nx.slices(arithmetic.to_probabilities(filtered)),
            strict=True,
        )
        logits += nx.log_product([_averaged(*source) for source in sources])
    return arithmetic.softmax(logits, axis=2)


class Pass(NamedTuple):
    """A forward pass: α and τ as `arithmetic` holds them, and the approximate log-likelihood."""

    arithmetic: Arithmetic
    factors: Factors
    filtered: Array  # [T, C, K, N]
    matrices: Array  # [T − 1, C, from, to, N]
    log_likelihood: Array  # [N]


def from_forward(use: Callable[[Pass], Any], stack: Stack) -> Any:
    """Return `use` of the forward pass of a stack of one."""
    factors, log_evidence = factors_of(stack), stack.log_evidence[:, :, :, 0]

    def run(arithmetic: Arithmetic) -> tuple[Any, Array, Array]:
        def correct(predicted: Array, log_evidence: Array) -> tuple[Array, Array]:
            weights = arithmetic.times(predicted, arithmetic.from_logs(log_evidence))
            return arithmetic.normalise(weights, 1)

        def step(filtered: Array, move: tuple[Array, Array | None]) -> tuple[Array, tuple]:
            matrices = dynamic_transition(arithmetic, factors, filtered, move[1])
            predicted = arithmetic.total(arithmetic.times(filtered[:, :, None], matrices), 1)
            filtered, mass = correct(predicted, move[0])
            return filtered, (filtered, mass, matrices)

        first, first_mass = correct(
            arithmetic.from_logs(stack.log_initial[:, :, 0]), log_evidence[0]
        )
        rows = log_evidence[1:], stack.driving_inputs
        _, (later, masses, matrices) = fusion.scan(step, first, rows)
        masses = markov.prepend(first_mass, masses)
        logs = jnp.where(stack.live[:, None], arithmetic.to_logs(masses), 0)
        log_likelihood = logs.sum((0, 1)) + stack.log_scale[0]
        found = Pass(arithmetic, factors, markov.prepend(first, later), matrices, log_likelihood)
        return use(found), masses, matrices

    return underflow.each_alone(stack.may_underflow, run, stack.live, stack.is_real)


def reversed_transition(
    arithmetic: Arithmetic, factors: Factors, filtered: Array, matrices: Array, following: Array
) -> Array:
    """Return the log-weights [C, K, N] of each process's state, given the next states [C, N]."""
    log_own = arithmetic.to_logs(
        arithmetic.times(filtered, nx.pick(matrices, following[:, None], axis=2))
    )
    if factors.coupling is None:
        return log_own
    log_own = fusion.materialise(log_own)
    own = fusion.materialise(nx.scaled_exp(log_own, 1)[0])
    filtered, matrices = map(arithmetic.to_probabilities, (filtered, matrices))
    processes, width, _ = filtered.shape
    grid = nx.positions(width, 3), nx.positions(processes, 2), nx.positions(width, 1)

    def log_outgoing(source: tuple[Array, Array, Array]) -> Array:
        index, factor, probabilities = source
        without = fusion.materialise(matrices / nx.nonzero(_averaged(factor, probabilities)))
        # Each state's factor for the move that was made: [source_state, C, from, N].
        made = nx.lookup(factor, *grid, following[:, None])
        arrives = fusion.materialise(
            own / nx.nonzero(nx.total(made * probabilities[:, None, None]))
        )
        sums = nx.total(factor[..., None] * without[None], 3)  # [source_state, C, from, N]
        moves = fusion.materialise(made * arrives[None] / nx.nonzero(sums))
        logs = fusion.materialise(jnp.log(nx.total(moves, 2)))
        return nx.total(jnp.where(nx.positions(processes, 1)[None] == index, 0, logs), 1)

    logs = fusion.map_rows(log_outgoing, (jnp.arange(len(filtered)), factors.coupling, filtered))
    return log_own + logs


def backward(
    found: Pass, live: Array, uniform: Array | None = None, paths: Array | None = None
) -> tuple[Array, Array]:
    """Draw paths [T, C, N] with `uniform`, or follow `paths`; return them and their log-density."""
    arithmetic, factors, filtered, matrices, _ = found

    def visit(logs: Array, uniform: Array | None, state: Array | None) -> tuple[Array, Array]:
        if uniform is not None:
            state = LOGS.draw(uniform, logs, axis=1)
        assert state is not None
        return state, nx.total(nx.pick(nx.log_softmax(logs, 1), state, axis=1))

    def step(following: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        filtered, matrices, goes_on, given = inputs
        logs = reversed_transition(arithmetic, factors, filtered, matrices, following)
        logs = jnp.where(goes_on[None, None], logs, arithmetic.to_logs(filtered))
        state, log_density = visit(logs, *given)
        return state, (state, log_density)

    given = (uniform, paths)
    at_last = (None if x is None else x[-1] for x in given)
    last, log_last = visit(arithmetic.to_logs(filtered[-1]), *at_last)
    earlier = tuple(None if x is None else x[:-1] for x in given)
    _, (states, logs) = fusion.scan(
        step, last, (filtered[:-1], matrices, live[1:], earlier), reverse=True
    )
    log_density = jnp.where(live, jnp.concatenate([logs, log_last[None]]), 0).sum(0)
    return jnp.concatenate([states, last[None]]), log_density
