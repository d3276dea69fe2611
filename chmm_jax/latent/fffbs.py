"""Factorised FFBS: the paper's approximate sampler, and a Metropolis test that makes it exact.

The approximation costs C²K³ for each step and is exact without coupling. The
density of its paths is known, so with `exact=True` they are independence proposals, accepted or
rejected for each individual. Acceptance falls as series grow longer and coupling stronger.

Forward, the joint filter is replaced by the product of its marginals α. Each process then moves
with a matrix τ in which every source's factor exp(coupling) is averaged over that source's α, and
whose rows are normalised last.

Backward, the paper's formula for one process still holds the states of the others at that step.
We average over them with their α, so all processes are drawn independently given the next step:

    q(s_c = k) ∝ α_c(k) · τ_c[k, s'_c] · Π_{d ≠ c} Σ_i α_d(i) · τ_{d | s_c = k}[i, s'_d]

where τ_{d | s_c = k} is τ_d with the factor of source c fixed at state k. Its rows are normalised
like those of τ; the printed formula drops that constant, though it depends on k.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from chmm_jax.errors import InputError
from chmm_jax.latent import markov, protocol, transitions
from chmm_jax.latent.hmm import AdditiveTransition, CoupledHMM, check_hmm
from chmm_jax.latent.protocol import LatentState
from chmm_jax.latent.stack import Draw, Filtered, Stack, choose, stack_of
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, underflow
from chmm_jax.numerics.arithmetic import LOGS, Arithmetic

LIKELIHOOD_KIND = "approximate"


class FFFBSInfo(NamedTuple):
    """What one step found.

    Attributes:
        log_likelihood: [N], approximate, with or without the Metropolis test.
        acceptance_rate: [N], the probability with which each proposal was accepted; 1 without the test.
        is_accepted: [N], whether it was.
    """

    log_likelihood: Float[Array, " N"]
    acceptance_rate: Float[Array, " N"]
    is_accepted: Bool[Array, " N"]


def init(
    position: Int[Array | np.ndarray, "N T C"] | None,
    hmm: CoupledHMM | None = None,
    rng_key: PRNGKeyArray | None = None,
) -> LatentState:
    """Start from states [N, T, C], or if `position` is None from a draw of the approximation.

    Draw the start for `exact=True`. The test can hold a chain for ever at states that the approximation
    would hardly propose, such as all zeros.
    """
    if position is None:
        if hmm is None or rng_key is None:
            raise InputError("position is None. To draw a start, pass the hmm and an rng_key.")
        check_hmm(hmm)
        blank = jnp.zeros(hmm.log_evidence.shape[:3], jnp.int32)
        return build_kernel()(rng_key, LatentState(blank), hmm)[0]
    return protocol.init(position, hmm)


def build_kernel(exact: bool = False) -> protocol.Kernel:
    """Return `kernel(rng_key, state, hmm)`; `exact` adds the Metropolis test."""
    return protocol.kernel_of(_SAMPLERS[bool(exact)], FFFBSInfo)


def as_top_level_api(hmm: CoupledHMM, exact: bool = False) -> SamplingAlgorithm:
    """Draw states [N, T, C] from the factorised approximation, or exactly if `exact`.

    The transition must be an `AdditiveTransition`.

    Example:
        >>> import jax, jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> sampler = cj.fffbs(hmm, exact=True)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(None, jax.random.key(1)))
        >>> state.position[0, ::2, 0].tolist()  # The data settle the first state and the last.
        [0, 1]
    """
    check_hmm(hmm)
    _check_additive(hmm.transition)
    return protocol.bind(hmm, _SAMPLERS[bool(exact)], build_kernel, exact, keyed_init=init)


def filter(hmm: CoupledHMM) -> Filtered:
    """Return the approximate filtering probabilities [N, T, C, K] and log-likelihood [N]."""
    stack = stack_of(hmm)
    _check_additive(stack.transition)

    def use(found: Pass) -> tuple[Array, Array]:
        return found.arithmetic.to_probabilities(found.filtered), found.log_likelihood

    return protocol.as_filtered(*from_forward(use, stack))


def _check_additive(transition: object) -> None:
    if not isinstance(transition, AdditiveTransition):
        raise InputError(
            "transition is a function, but fffbs factorises the additive form. Pass an "
            "AdditiveTransition, or use ffbs, iffbs, particle_gibbs or particle_filter."
        )


class Factors(NamedTuple):
    """The additive transition as a product.

    Attributes:
        intercept, effect: logits. The intercept includes the logarithms of the coupling's scales.
        coupling: for each source and each of its states, factors scaled to a largest of one.
    """

    intercept: Float[Array, "C K K"]
    coupling: Float[Array, "source K C K K"] | None
    effect: Float[Array, "Q C K K"] | None


def factors_of(stack: Stack) -> Factors:
    """Equation 17 of the paper: turn the sum of logits into a product of factors, for a stack of one."""
    intercept, coupling, effect = jax.tree.map(lambda leaf: leaf[0], stack.transition)
    if coupling is None:
        return Factors(intercept, None, effect)
    scaled, log_scale = nx.scaled_exp(jnp.moveaxis(coupling, 0, 2), axis=1)
    return Factors(intercept + log_scale.sum(0), scaled, effect)


def _averaged(
    factor: Float[Array, "K C K K"], filtered: Float[Array, "K N"]
) -> Float[Array, "C K K N"]:
    """Average one source's factor [K, C, from, to] over its probabilities [K, N]."""
    return nx.total(factor[..., None] * filtered[:, None, None, None])


def dynamic_transition(
    arithmetic: Arithmetic,
    factors: Factors,
    filtered: Float[Array, "C K N"],
    inputs: Float[Array, "Q N"] | None,
) -> Float[Array, "C K K N"]:
    """Equation 26 of the paper: τ, with each source's factor averaged over that source's α."""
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


def filter_step(
    arithmetic: Arithmetic,
    filtered: Float[Array, "C K N"],
    matrices: Float[Array, "C K K N"],
    log_evidence: Float[Array, "C K N"],
) -> tuple[Float[Array, "C K N"], Float[Array, "C N"]]:
    """Equation 25 of the paper: each process's next α, and its normalising constant."""
    predicted = arithmetic.total(arithmetic.times(filtered[:, :, None], matrices), 1)
    return _condition_on(arithmetic, predicted, log_evidence)


def _condition_on(
    arithmetic: Arithmetic, predicted: Array, log_evidence: Array
) -> tuple[Array, Array]:
    return arithmetic.normalise(arithmetic.times(predicted, arithmetic.from_logs(log_evidence)), 1)


def factorised_log_likelihood(
    arithmetic: Arithmetic, masses: Float[Array, "T C N"], at_risk: Bool[Array, "T N"]
) -> Float[Array, " N"]:
    """Equation 27 of the paper: the product of the constants of all steps and processes."""
    return markov.log_increments(arithmetic, masses, at_risk).sum((0, 1))


class Pass(NamedTuple):
    """A forward pass. As equation 24 of the paper assumes, it has one α for each process.

    α and τ are held as `arithmetic` holds them.
    """

    arithmetic: Arithmetic
    factors: Factors
    filtered: Float[Array, "T C K N"]
    matrices: Float[Array, "T-1 C K K N"]
    log_likelihood: Float[Array, " N"]


def from_forward(use: Callable[[Pass], PyTree], stack: Stack) -> PyTree:
    """Return `use` of the forward pass of a stack of one."""
    factors, log_evidence = factors_of(stack), stack.log_evidence[:, :, :, 0]

    def run(arithmetic: Arithmetic) -> tuple[PyTree, Array, Array]:
        def step(filtered: Array, move: tuple[Array, Array | None]) -> tuple[Array, tuple]:
            matrices = dynamic_transition(arithmetic, factors, filtered, move[1])
            filtered, mass = filter_step(arithmetic, filtered, matrices, move[0])
            return filtered, (filtered, mass, matrices)

        initial = arithmetic.from_logs(stack.log_initial[:, :, 0])
        first, first_mass = _condition_on(arithmetic, initial, log_evidence[0])
        rows = log_evidence[1:], stack.driving_inputs
        _, (later, masses, matrices) = fences.scan(step, first, rows)
        masses = markov.prepend(first_mass, masses)
        log_likelihood = (
            factorised_log_likelihood(arithmetic, masses, stack.at_risk) + stack.log_scale[0]
        )
        found = Pass(arithmetic, factors, markov.prepend(first, later), matrices, log_likelihood)
        return use(found), masses, matrices

    return underflow.each_alone(stack.may_underflow, run, stack.at_risk, stack.is_real)


def reversed_transition(
    arithmetic: Arithmetic,
    factors: Factors,
    filtered: Float[Array, "C K N"],
    matrices: Float[Array, "C K K N"],
    following: Int[Array, "C N"],
) -> Float[Array, "C K N"]:
    """Equation 29 of the paper, as amended above: each process's log-weights, given the next states."""
    log_own = arithmetic.to_logs(
        arithmetic.times(filtered, nx.pick(matrices, following[:, None], axis=2))
    )
    if factors.coupling is None:
        return log_own
    log_own = fences.materialise(log_own)
    own = fences.materialise(nx.scaled_exp(log_own, 1)[0])
    filtered, matrices = map(arithmetic.to_probabilities, (filtered, matrices))
    processes, width, _ = filtered.shape
    grid = nx.positions(width, 3), nx.positions(processes, 2), nx.positions(width, 1)

    def log_outgoing(source: tuple[Array, Array, Array]) -> Array:
        index, factor, probabilities = source
        without = fences.materialise(matrices / nx.nonzero(_averaged(factor, probabilities)))
        # Each state's factor for the move that was made: [source_state, C, from, N].
        made = nx.lookup(factor, *grid, following[:, None])
        arrives = fences.materialise(
            own / nx.nonzero(nx.total(made * probabilities[:, None, None]))
        )
        sums = nx.total(factor[..., None] * without[None], 3)  # [source_state, C, from, N]
        moves = fences.materialise(made * arrives[None] / nx.nonzero(sums))
        logs = fences.materialise(jnp.log(nx.total(moves, 2)))
        return nx.total(jnp.where(nx.positions(processes, 1)[None] == index, 0, logs), 1)

    logs = fences.map_rows(log_outgoing, (jnp.arange(len(filtered)), factors.coupling, filtered))
    return log_own + logs


def backward(
    found: Pass,
    at_risk: Bool[Array, "T N"],
    uniform: Float[Array, "T C N"] | None = None,
    paths: Int[Array, "T C N"] | None = None,
) -> tuple[Int[Array, "T C N"], Float[Array, " N"]]:
    """Equation 28 of the paper: draw paths with `uniform`, or follow `paths`, with their log-density."""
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
    _, (states, logs) = fences.scan(
        step, last, (filtered[:-1], matrices, at_risk[1:], earlier), reverse=True
    )
    log_density = jnp.where(at_risk, jnp.concatenate([logs, log_last[None]]), 0).sum(0)
    return jnp.concatenate([states, last[None]]), log_density


def sample(
    rng_key: PRNGKeyArray,
    stack: Stack,
    log_weights: Float[Array, "M N"],
    choice: Int[Array, " N"],
    paths: Int[Array, "T C N"],
    exact: bool,
) -> Draw:
    """Propose the candidate and the paths together, and test them together if `exact`."""
    _check_additive(stack.transition)
    path_key, choice_key, test_key = jax.random.split(rng_key, 3)
    # Only one candidate's paths are kept, so all candidates can use the same random numbers.
    uniform = nx.uniforms(path_key, paths.shape, stack.log_evidence.dtype)

    def propose(found: Pass) -> tuple[Array, Array, Array, Array | None]:
        walk = functools.partial(backward, found, stack.at_risk)
        return found.log_likelihood, *walk(uniform), walk(paths=paths)[1] if exact else None

    log_likelihood, proposals, log_new, log_old = fences.map_rows(
        lambda index: from_forward(propose, stack.candidate(index)),
        jnp.arange(stack.num_candidates),
    )
    new_choice = choose(choice_key, log_weights + log_likelihood)
    new_paths = nx.pick(proposals, new_choice)
    if not exact:
        always = jnp.ones_like(log_likelihood[0]), jnp.ones(choice.shape, bool)
        return Draw(new_choice, new_paths, log_likelihood, always)

    def log_importance(choice: Array, paths: Array, log_proposal: Array) -> Array:
        """Return log target − log proposal; the weights are in both and cancel."""
        log_target = nx.pick(transitions.path_log_density(stack, paths), choice)
        possible = jnp.isfinite(log_target + nx.pick(log_weights, choice))
        log_ratio = log_target - nx.pick(log_likelihood + log_proposal, choice)
        return jnp.where(possible, log_ratio, -jnp.inf)

    new = log_importance(new_choice, new_paths, log_new)
    old = log_importance(choice, paths, log_old)
    accepted = jnp.log(nx.uniforms(test_key, choice.shape, new.dtype)) + old < new
    rate = jnp.where(new > -jnp.inf, jnp.exp(jnp.minimum(new - old, 0)), 0)
    return Draw(
        jnp.where(accepted, new_choice, choice),
        jnp.where(accepted[None, None], new_paths, paths),
        log_likelihood,
        (rate, accepted),
    )


_SAMPLERS = {exact: functools.partial(sample, exact=exact) for exact in (False, True)}
