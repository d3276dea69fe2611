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

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from chmm_jax.latent import fusion, markov
from chmm_jax.latent import numerics as nx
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


def dynamic_transition(factors: Factors, filtered: Array, inputs: Array | None) -> Array:
    """Return τ [C, from, to, N] for the filtering probabilities [C, K, N] of one step."""
    logits = factors.intercept[..., None]
    if factors.effect is not None and inputs is not None:
        logits = logits + _averaged(factors.effect, inputs)
    logits = jnp.broadcast_to(logits, (*logits.shape[:3], filtered.shape[-1]))
    if factors.coupling is not None:
        sources = zip(nx.slices(factors.coupling), nx.slices(filtered), strict=True)
        logits += nx.log_product([_averaged(*source) for source in sources])
    return nx.softmax(logits, axis=2)


def forward(stack: Stack, factors: Factors) -> tuple[Array, Array, Array]:
    """Return α [T, C, K, N], τ [T − 1, C, K, K, N] and the approximate log-likelihood [N]."""

    def step(filtered: Array, move: tuple[Array, Array | None]) -> tuple[Array, tuple]:
        evidence, inputs = move
        matrices = dynamic_transition(factors, filtered, inputs)
        filtered, mass = nx.normalise(nx.total(filtered[:, :, None] * matrices, 1) * evidence, 1)
        return filtered, (filtered, mass, matrices)

    evidence = stack.evidence[:, :, :, 0]
    start, start_mass = nx.normalise(stack.initial[:, :, 0] * evidence[0], 1)
    _, (filtered, masses, matrices) = fusion.scan(step, start, (evidence[1:], stack.driving_inputs))
    log_masses = jnp.where(stack.live[:, None], jnp.log(markov.prepend(start_mass, masses)), 0)
    return markov.prepend(start, filtered), matrices, log_masses.sum((0, 1)) + stack.log_scale[0]


def reversed_transition(
    factors: Factors, filtered: Array, matrices: Array, following: Array
) -> Array:
    """Return the weights [C, K, N] of each process's state, given the next states [C, N]."""
    own = filtered * nx.pick(matrices, following[:, None], axis=2)
    if factors.coupling is None:
        return own
    processes, width, _ = filtered.shape
    grid = nx.positions(width, 3), nx.positions(processes, 2), nx.positions(width, 1)

    def log_outgoing(source: tuple[Array, Array, Array]) -> Array:
        index, factor, probabilities = source
        without = fusion.materialise(matrices / nx.nonzero(_averaged(factor, probabilities)))
        arrives = fusion.materialise(filtered * nx.pick(without, following[:, None], axis=2))
        sums = nx.total(factor[..., None] * without[None], 3)  # [source_state, C, from, N]
        moves = nx.lookup(factor, *grid, following[:, None], store=False) * arrives[None]
        moves = fusion.materialise(moves / nx.nonzero(sums))
        logs = fusion.materialise(jnp.log(nx.total(moves, 2)))
        return nx.total(jnp.where(nx.positions(processes, 1)[None] == index, 0, logs), 1)

    logs = fusion.map_rows(log_outgoing, (jnp.arange(len(filtered)), factors.coupling, filtered))
    return nx.scaled_exp(jnp.log(own) + logs, axis=1)[0]


def backward(
    stack: Stack,
    factors: Factors,
    filtered: Array,
    matrices: Array,
    uniform: Array | None = None,
    paths: Array | None = None,
) -> tuple[Array, Array]:
    """Draw paths [T, C, N] with `uniform`, or follow `paths`; return them and their log-density."""

    def visit(weights: Array, uniform: Array | None, state: Array | None) -> tuple[Array, Array]:
        if uniform is not None:
            state = nx.categorical(uniform, weights, axis=1)
        assert state is not None
        return state, nx.total(jnp.log(nx.pick(nx.normalise(weights, 1)[0], state, axis=1)))

    def step(following: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        filtered, matrices, goes_on, given = inputs
        weights = reversed_transition(factors, filtered, matrices, following)
        state, log_density = visit(jnp.where(goes_on[None, None], weights, filtered), *given)
        return state, (state, log_density)

    given = (uniform, paths)
    last, log_last = visit(filtered[-1], *(None if x is None else x[-1] for x in given))
    earlier = tuple(None if x is None else x[:-1] for x in given)
    _, (states, logs) = fusion.scan(
        step, last, (filtered[:-1], matrices, stack.live[1:], earlier), reverse=True
    )
    log_density = jnp.where(stack.live, jnp.concatenate([logs, log_last[None]]), 0).sum(0)
    return jnp.concatenate([states, last[None]]), log_density
