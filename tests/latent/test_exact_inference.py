"""`smooth`, `viterbi` and the filter's `update`, in float32, against enumeration in float64."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_softmax, logsumexp, softmax

import chmm_jax as cj
from chmm_jax.latent import joint_pass
from tests import reference
from tests.latent.cases import INDIVIDUALS, Case, extreme

STEPS, SEEDS = 4, st.integers(0, 2**31)


class Problem(NamedTuple):
    """An HMM, and its transition in NumPy: `move(individual, previous, step)`."""

    hmm: cj.CoupledHMM
    move: object


def additive(seed, inputs=False):
    hmm = extreme(seed, inputs=inputs, steps=STEPS)
    intercept, coupling, effect = hmm.transition

    def move(n, previous, t):
        values = hmm.inputs[n, t] if inputs else None
        return reference.log_moves(intercept, coupling, previous, effect, values)

    return Problem(hmm._replace(lengths=hmm.lengths * (np.arange(INDIVIDUALS) > 0)), move)


def from_own_table(previous, inputs):
    return inputs["table"][previous[0], previous[1]]


def dense(seed):
    """Each individual has its own first states, and at each step its own table of moves. NaN is unread."""
    rng, is_real = np.random.default_rng(seed), np.arange(3) < np.array([[3], [2]])

    def rows(*shape):
        is_kept = (rng.random((*shape, 2, 3)) < 0.7) | (np.arange(3) == 0)
        logits = np.where(is_real & is_kept, 2 * rng.normal(size=is_kept.shape), -np.inf)
        return log_softmax(logits, axis=-1).astype(np.float32)

    lengths = np.r_[STEPS, rng.integers(0, STEPS + 1, INDIVIDUALS - 1)]
    remaining, tables = lengths[:, None] - np.arange(STEPS), rows(INDIVIDUALS, STEPS, 3, 2)
    evidence = rng.normal(size=(INDIVIDUALS, STEPS, 2, 3)).astype(np.float32)
    evidence[rng.random(evidence.shape) < 0.1 * (seed % 2)] = -np.inf  # Some data are impossible.
    tables[remaining <= 1], evidence[remaining <= 0] = np.nan, np.nan
    hmm = cj.CoupledHMM(
        rows(INDIVIDUALS), from_own_table, evidence, {"table": tables}, lengths, (3, 2)
    )
    return Problem(hmm, lambda n, previous, t: tables[n, t, *previous].astype(float))


KINDS = {"additive": additive, "inputs": lambda seed: additive(seed, True), "dense": dense}


def enumerated(problem, n, length):
    """Return the paths of an individual's first steps, and the log-probability of each with its data."""
    hmm, paths = problem.hmm, reference.all_paths(problem.hmm.num_states, length)
    first = np.broadcast_to(hmm.log_initial, hmm.log_evidence[:, 0].shape)[n].astype(float)
    return paths, reference.path_log_densities(
        paths, first, lambda previous, t: problem.move(n, previous, t), hmm.log_evidence[n]
    )


def posterior(logs):
    return softmax(logs) if logs.max() > -np.inf else np.zeros_like(logs)


def smoothed_by_enumeration(problem):
    hmm = problem.hmm
    count, _, processes, width = hmm.log_evidence.shape
    probabilities, log_likelihood = np.zeros(hmm.log_evidence.shape), np.zeros(count)
    counts = np.zeros((count, processes, width, width))
    joint_counts = np.zeros((count, np.prod(hmm.num_states), processes, width))
    for n in np.flatnonzero(hmm.lengths):
        paths, logs = enumerated(problem, n, hmm.lengths[n])
        weights, is_in = posterior(logs), np.eye(width)[paths]
        codes = np.ravel_multi_index(np.moveaxis(paths, 2, 0), hmm.num_states)
        is_joint = np.eye(joint_counts.shape[1])[codes]
        probabilities[n, : hmm.lengths[n]] = np.einsum("p,ptck->tck", weights, is_in)
        counts[n] = np.einsum("p,ptci,ptcj->cij", weights, is_in[:, :-1], is_in[:, 1:])
        joint_counts[n] = np.einsum("p,pts,ptcj->scj", weights, is_joint[:, :-1], is_in[:, 1:])
        log_likelihood[n] = logsumexp(logs)
    return probabilities, counts, joint_counts, log_likelihood


def assert_close(found, expected):
    """Evidence of some 1,000 nats is held to about 10⁻⁴ in float32."""
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-6, atol=1e-3, equal_nan=False)


@pytest.mark.parametrize("kind", KINDS)
@given(SEEDS)
def test_smooth_matches_enumeration(kind, seed):
    problem = KINDS[kind](seed)
    assert_close(cj.smooth(problem.hmm), smoothed_by_enumeration(problem))


@pytest.mark.parametrize("kind", KINDS)
@given(SEEDS)
def test_viterbi_finds_the_most_likely_of_all_paths(kind, seed):
    problem = KINDS[kind](seed)
    found = np.asarray(cj.viterbi(problem.hmm))
    for n, length in enumerate(problem.hmm.lengths):
        assert (found[n, length:] == -1).all()
        logs = enumerated(problem, n, length)[1] if length else np.array([-np.inf])
        if logs.max() == -np.inf:
            assert (found[n] == -1).all()
        else:
            number = reference.path_numbers(found[n, :length], problem.hmm.num_states)
            assert logs[number] > logs.max() - 1e-3


@jax.jit
def visit_by_visit(hmm):
    """Return the belief after each step, from a belief that has seen nothing."""

    def step(belief, visit):
        belief = cj.ffbs.update(belief, hmm.transition, *visit)
        return belief, belief

    # The move into a step is driven by the row before it.
    visits = hmm.log_evidence, jax.tree.map(lambda x: jnp.roll(x, 1, axis=1), hmm.inputs)
    start = cj.ffbs.belief(hmm._replace(lengths=jnp.zeros(len(hmm.log_evidence), int)))
    beliefs = jax.lax.scan(step, start, jax.tree.map(lambda x: x.swapaxes(0, 1), visits))[1]
    return jax.tree.map(lambda x: x.swapaxes(0, 1), beliefs)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(SEEDS)
def test_updates_match_enumeration(kind, seed):
    problem = KINDS[kind](seed)
    beliefs, at_once = jax.device_get((visit_by_visit(problem.hmm), cj.ffbs.belief(problem.hmm)))
    for n, length in enumerate(problem.hmm.lengths):
        for t in range(length):
            paths, logs = enumerated(problem, n, t + 1)
            expected = (
                np.einsum("p,pck->ck", posterior(logs), np.eye(3)[paths[:, t]]),
                logsumexp(logs),
            )
            so_far = beliefs.log_increment[n, : t + 1].sum()
            assert_close((beliefs.probabilities[n, t], so_far), expected)
        if length:
            assert_close((at_once.probabilities[n], at_once.log_increment[n]), expected)


def test_updates_go_on_from_a_history_as_the_filter_does():
    hmm = Case(steps=5, inputs=True, function=True, forbidden=True).hmm(2)
    belief = cj.ffbs.belief(hmm._replace(lengths=np.array([2, 2])))
    filtered, total = jax.jit(cj.ffbs.filter)(hmm), belief.log_increment
    for t in range(2, 5):
        belief = cj.ffbs.update(
            belief, hmm.transition, hmm.log_evidence[:, t], hmm.inputs[:, t - 1]
        )
        np.testing.assert_allclose(belief.probabilities, filtered.probabilities[:, t], atol=1e-5)
        total += belief.log_increment
    np.testing.assert_allclose(total, filtered.log_likelihood, atol=1e-5)
    assert belief.lengths.tolist() == [5, 5]


@jax.jit
def everything(hmm):
    belief = cj.ffbs.belief(hmm)
    inputs = jax.tree.map(lambda x: x[:, 0], hmm.inputs)
    following = cj.ffbs.update(belief, hmm.transition, hmm.log_evidence[:, 0], inputs)
    return cj.smooth(hmm), cj.viterbi(hmm), following


def test_the_move_out_of_a_series_last_step_does_not_count():
    """State 1 has no way on, which says nothing against it at the last step of a series."""
    table = jnp.array([[np.log(0.5)] * 2, [-np.inf] * 2])
    hmm = cj.CoupledHMM(
        np.log([[0.2, 0.8]]), lambda s: table[s], np.zeros((1, 3, 1, 2)), None, np.ones(1, int)
    )
    np.testing.assert_allclose(cj.smooth(hmm).probabilities[0, 0], [[0.2, 0.8]], atol=1e-6)
    assert cj.viterbi(hmm).ravel().tolist() == [1, -1, -1]


@pytest.mark.slow
def test_a_batch_of_hmms_in_tiles_in_which_nan_stays_with_its_individual(monkeypatch):
    monkeypatch.setattr(joint_pass, "tile_size", lambda *_: 16)
    problems, copies = [additive(seed, inputs=True) for seed in (0, 1)], 7

    def repeated(array):
        return np.concatenate([array] * copies)

    hmms = [
        hmm._replace(
            **{x: repeated(getattr(hmm, x)) for x in ("log_evidence", "inputs", "lengths")}
        )
        for hmm, _ in problems
    ]
    hmms[1].log_evidence[-1, 0] = np.nan
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *hmms)
    smoothed, paths, beliefs = jax.device_get(jax.vmap(everything)(batch))
    for index, problem in enumerate(problems):
        expected = smoothed_by_enumeration(problem)
        assert_close((x[index, :-1] for x in smoothed), (repeated(x)[:-1] for x in expected))
        _, path, belief = everything(problem.hmm)
        np.testing.assert_array_equal(paths[index, :-1], repeated(path)[:-1])
        assert_close([beliefs.probabilities[index, :-1]], [repeated(belief.probabilities)[:-1]])
    assert np.isnan(smoothed.log_likelihood[1, -1]) and np.isnan(beliefs.log_increment[1, -1])
    assert (paths[1, -1] == -1).all()


@jax.jit
def gradient(hmm, weights):
    """Differentiate a weighted sum of all that `smooth` returns, and the sum of the updates' increments."""

    def of_smooth(log_evidence, transition):
        found = cj.smooth(hmm._replace(log_evidence=log_evidence, transition=transition))
        return sum((x * w).sum() for x, w in zip(found, weights, strict=True))

    def of_updates(log_evidence):
        increments = visit_by_visit(hmm._replace(log_evidence=log_evidence)).log_increment
        return jnp.where(jnp.arange(STEPS)[None] < hmm.lengths[:, None], increments, 0).sum()

    by_smooth = jax.grad(of_smooth, (0, 1))(hmm.log_evidence, hmm.transition)
    return by_smooth, jax.grad(of_updates)(hmm.log_evidence)


@pytest.mark.slow
@given(SEEDS)
def test_gradients_match_differences_of_the_enumeration(seed):
    hmm, rng = additive(seed).hmm, np.random.default_rng(seed)
    point = hmm.log_evidence, hmm.transition
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), point)

    def at(distance):
        evidence, moved = jax.tree.map(lambda x, d: x + distance * d, point, direction)
        return smoothed_by_enumeration(
            Problem(
                hmm._replace(log_evidence=evidence),
                lambda _, previous, t: reference.log_moves(*moved[:2], previous),
            )
        )

    above, below = at(1e-5), at(-1e-5)
    weights = [rng.normal(size=x.shape).astype(np.float32) for x in above]
    expected = (
        sum(((a - b) * w).sum() for a, b, w in zip(above, below, weights, strict=True)) / 2e-5
    )
    by_smooth, by_updates = gradient(hmm, weights)
    slopes = jax.tree.map(lambda g, d: (np.asarray(g) * d).sum(), by_smooth, direction)
    np.testing.assert_allclose(sum(jax.tree.leaves(slopes)), expected, atol=0.01)
    assert_close([by_updates], above[:1])


def test_the_gradient_is_right_where_the_data_force_a_rare_move():
    """The move has probability 10⁻²⁵, whose square float32 cannot hold, and is made at one of two steps."""
    evidence = np.array([[[[0, -np.inf]], [[0, 0]], [[-np.inf, 0]]]], np.float32)

    def has_moved(log_evidence):
        transition = cj.AdditiveTransition(np.array([[[0, -57.6], [-np.inf, 0]]]), None)
        hmm = cj.CoupledHMM(np.array([[0, -np.inf]]), transition, log_evidence)
        return cj.smooth(hmm).probabilities[0, 1, 0, 1]

    value, slopes = jax.jit(jax.value_and_grad(has_moved))(evidence)
    assert_close((value, slopes[0, :, 0]), (0.5, [[0, 0], [-0.25, 0.25], [0, 0]]))


@pytest.mark.lightly_optimised
def test_a_long_series_in_float32():
    steps, case = 30_000, Case((2, 2))
    evidence = np.random.default_rng(0).normal(size=(1, steps, 2, 2)).astype(np.float32)
    hmm = case.hmm(1)._replace(log_evidence=evidence)
    log_likelihood, filtered, smoothed = reference.forward_backward(
        (2, 2), case.log_initial, lambda s, _: case.move(s, 0), evidence[0], constant=True
    )
    found, beliefs = cj.smooth(hmm), visit_by_visit(hmm)
    np.testing.assert_allclose(found.probabilities[0], smoothed, atol=1e-5)
    np.testing.assert_allclose(found.move_counts[0].sum(2), smoothed[:-1].sum(0), atol=0.01)
    np.testing.assert_allclose(found.move_counts[0].sum(1), smoothed[1:].sum(0), atol=0.01)
    np.testing.assert_allclose(beliefs.probabilities[0], filtered, atol=1e-5)
    totals = found.log_likelihood[0], np.asarray(beliefs.log_increment, float).sum()
    np.testing.assert_allclose(totals, log_likelihood, atol=0.05)

    joint, each = reference.all_paths((2, 2), 1)[:, 0], np.arange(2)
    matrix = np.array([case.move(previous, 0)[each, joint].sum(1) for previous in joint])
    reach = case.log_initial[each, joint].sum(1)
    for row in evidence[0][:, each, joint].astype(float).sum(2):
        best = reach + row
        reach = (best[:, None] + matrix).max(0)
    path = np.asarray(cj.viterbi(hmm))[0]
    codes = np.ravel_multi_index(path.T, (2, 2))
    shown = np.take_along_axis(evidence[0], path[..., None], 2).sum(dtype=float)
    score = case.log_initial[each, path[0]].sum() + matrix[codes[:-1], codes[1:]].sum() + shown
    assert abs(score - best.max()) < 1e-3


@pytest.mark.parametrize("options", [{"function": True}, {"inputs": True}], ids=str)
def test_the_programs_hold_no_callback_and_no_product_of_reduced_precision(options):
    hmm = Case((3, 6), **options).hmm(5)
    module = everything.trace(hmm).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", module)
    assert "callback" not in module
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.parametrize("function", [cj.smooth, cj.viterbi, cj.ffbs.belief])
def test_wrong_hmms_are_refused(function):
    transition = cj.AdditiveTransition(np.zeros((13, 2, 2)), None)
    hmm = cj.CoupledHMM(np.log(np.full((13, 2), 0.5)), transition, np.zeros((1, 2, 13, 2)))
    with pytest.raises(cj.InputError, match="8,192 joint states"):
        function(hmm)
    with pytest.raises(cj.InputError, match=r"log_evidence\[0, 0, 0, 0\] is nan"):
        function(hmm._replace(log_evidence=np.nan * hmm.log_evidence))


def test_wrong_visits_are_refused_in_their_own_axes():
    hmm = Case(steps=5, inputs=True, function=True, forbidden=True).hmm(2)
    belief = cj.ffbs.belief(hmm._replace(lengths=np.array([0, 2])))
    additive = Case(inputs=True).hmm(2).transition
    good = {"belief": belief, "transition": additive}
    good |= {"log_evidence": np.zeros((2, 2, 3)), "inputs": np.zeros((2, 2))}
    mistakes = {
        "belief is a ndarray": {"belief": np.asarray(belief.probabilities)},
        r"\(2, 2, 3\): \(individual, process, state\)": {"log_evidence": np.zeros((2, 1, 2, 3))},
        r"log_evidence\[0, 0, 0\] is nan": {"log_evidence": np.full((2, 2, 3), np.nan)},
        r"inputs\[1, 0\] is nan": {"inputs": np.full((2, 2), np.nan)},
        r"\(2, 2\): \(individual, input\)": {"inputs": np.zeros((2, 1, 2))},
        "Pass both, or neither": {"inputs": None},
        r"inputs\[1\].*sum to 3": {"transition": lambda *_: jnp.zeros((2, 3))},
    }
    for message, change in mistakes.items():
        with pytest.raises(cj.InputError, match=message):
            cj.ffbs.update(**good | change)
