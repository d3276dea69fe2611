"""Draws of paths and of endings from the model alone, with no regard to any evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from chmm_jax.latent import hazards, joint, transitions
from chmm_jax.latent.joint_pass import Row, TimedMoves
from chmm_jax.latent.stack import Stack
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import SCALED
from chmm_jax.numerics.arrays import AnyArray


class Ends(NamedTuple):
    """How each individual's follow-up ended.

    Attributes:
        cause: from 1, or 0 if none came while the outcomes of the stack were at least 0.
        step: the last one before the cause, or the last of all if none came.
        elapsed: the time from that step to the cause; on a grid, as a share of the move.
    """

    cause: Int[Array, " N"]
    step: Int[Array, " N"]
    elapsed: Float[Array, " N"]

    def counted_from(
        self, places: Int[AnyArray, "some N"], gaps: Float[AnyArray, "T N"] | None
    ) -> "Ends":
        """Count each ending from the last of some steps before it, and number those steps alone."""
        step = (self.step[None] >= places).sum(0) - 1
        if gaps is None:
            return self._replace(step=step)
        steps, first = nx.positions(len(gaps), 1), jnp.take_along_axis(places, step[None], 0)
        between = jnp.where((steps >= first) & (steps < self.step[None]), gaps, 0).sum(0)
        return Ends(self.cause, step, self.elapsed + between)


def on_the_grid(
    rng_key: PRNGKeyArray, stack: Stack, choice: Int[Array, " N"], known: Array | None
) -> Int[Array, "T C N"]:
    """Draw paths, but keep the entries of `known` that are not −1."""
    evaluator = transitions.evaluator(stack)

    def step(weights: Array, row: tuple[Array, PyTree, Array | None]) -> tuple[Array, Array]:
        uniform, inputs, known = row
        states = nx.categorical(uniform, weights, axis=1)
        states = states if known is None else jnp.where(known < 0, states, known)
        return evaluator.moves(states, choice, inputs).weights, states

    steps, processes, *_, individuals = stack.log_evidence.shape
    uniform = nx.uniforms(rng_key, (steps, processes, individuals), stack.log_evidence.dtype)
    first = jnp.exp(nx.pick(stack.log_initial, choice, axis=2))
    return fences.scan(step, first, (uniform, stack.inputs, known))[1]


def _first_cause(outcomes: Int[Array, "T N"]) -> tuple[Int[Array, " N"], Int[Array, " N"]]:
    ends = outcomes > 0
    step = jnp.where(ends.any(0), ends.argmax(0), len(ends) - 1).astype(jnp.int32)
    return jnp.take_along_axis(outcomes, step[None], 0)[0], step


def _ends_on_the_grid(rng_key: PRNGKeyArray, stack: Stack, choice: Array, paths: Array) -> Ends:
    assert stack.hazards is not None and stack.outcomes is not None
    logs = hazards.log_chances(
        stack.hazards.along(paths.swapaxes(0, 1), choice, stack.hazard_inputs)
    )
    drawn = nx.categorical(nx.uniforms(rng_key, logs.shape[1:], logs.dtype), jnp.exp(logs))
    # Given an ending, its time within the move is exponential and cut off at the next step.
    uniform = nx.uniforms(jax.random.fold_in(rng_key, 1), drawn.shape, logs.dtype)
    shares = jnp.log1p(uniform * jnp.expm1(logs[0])) / jnp.minimum(logs[0], -1e-30)
    is_at_risk = stack.outcomes >= 0
    if stack.exposures is not None:
        is_at_risk &= shares <= stack.exposures
    cause, step = _first_cause(jnp.where(is_at_risk, drawn, 0))
    elapsed = jnp.take_along_axis(shares, step[None], 0)[0].clip(1e-4, 1)
    return Ends(cause, step, jnp.where(cause > 0, elapsed, 0))


def _time_of_ending(
    rng_key: PRNGKeyArray, moves: TimedMoves, choice: Array, codes: Array, cause: Array, step: Array
) -> Float[Array, " N"]:
    """Invert the distribution of the time within its gap, given the cause, by halving an interval."""
    row = jax.tree.map(
        lambda x: jnp.take_along_axis(x, step[(None,) * (x.ndim - 1)], 0)[0], moves.rows
    )
    start = moves.certain(jnp.take_along_axis(codes, step[None], 0)[0])

    def chance_within(time: Array) -> Array:
        by_cause = nx.pick(moves.ending(start, row._replace(gaps=time)), choice, axis=1)
        return nx.pick(by_cause, jnp.maximum(cause - 1, 0))

    def halve(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The first turn only takes the chance within the whole gap, so that this is compiled once."""
        early, late, wanted = state
        middle = jnp.where(number < 0, late, (early + late) / 2)
        chance = chance_within(middle)
        wanted = jnp.where(number < 0, uniform * chance, wanted)
        is_later = chance < wanted
        return jnp.where(is_later, middle, early), jnp.where(is_later, late, middle), wanted

    gaps = jnp.where(cause > 0, row.gaps, 0)
    uniform = jax.random.uniform(rng_key, gaps.shape, gaps.dtype)
    early, late, _ = lax.fori_loop(
        -1, jnp.finfo(gaps.dtype).nmant, halve, (0 * gaps, gaps, uniform)
    )
    return (early + late) / 2


def _in_continuous_time(
    rng_key: PRNGKeyArray, stack: Stack, choice: Array
) -> tuple[Array, Ends | None]:
    """Each step draws the next joint state or a cause. After a cause the last state is repeated."""
    path_key, time_key = jax.random.split(rng_key)
    moves = TimedMoves(SCALED, stack)
    first = nx.pick(moves.expand(stack.log_initial), choice, axis=1)
    uniform = nx.uniforms(path_key, (1 + len(stack.log_evidence), len(choice)), first.dtype)

    def advance(code: Array, row: tuple[Array, Row]) -> tuple[Array, tuple[Array, Array]]:
        weights = nx.pick(moves.onward(moves.certain(code), row[1]), choice, axis=1)
        drawn = nx.categorical(row[0], weights)
        outcome = jnp.maximum(drawn - len(first) + 1, 0)
        return jnp.where(outcome > 0, code, drawn), (code, outcome)

    start = nx.categorical(uniform[0], first)
    _, (codes, outcomes) = fences.scan(advance, start, (uniform[1:], moves.rows))
    paths = jnp.moveaxis(joint.decode(codes, stack.num_states), 0, 1)
    if stack.hazards is None:
        return paths, None
    cause, step = _first_cause(outcomes)
    return paths, Ends(cause, step, _time_of_ending(time_key, moves, choice, codes, cause, step))


def draw(
    rng_key: PRNGKeyArray, stack: Stack, choice: Int[Array, " N"]
) -> tuple[Int[Array, "T C N"], Ends | None]:
    """Draw paths in the chosen candidates, and their endings if the stack has hazards."""
    if stack.gaps is not None:
        return _in_continuous_time(rng_key, stack, choice)
    paths = on_the_grid(rng_key, stack, choice, None)
    if stack.hazards is None:
        return paths, None
    return paths, _ends_on_the_grid(jax.random.fold_in(rng_key, 1), stack, choice, paths)
