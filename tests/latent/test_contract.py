"""What a latent kernel ignores is harmless, and what is wrong is never quietly repaired."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chmm_jax as cj
from tests import reference
from tests.latent.cases import Case

KEY, HALF = jax.random.key(0), np.log(np.full((1, 2), 0.5))
KERNELS = [cj.ffbs, cj.iffbs, cj.fffbs, cj.particle_filter, cj.particle_gibbs]
EVIDENCE = np.random.default_rng(0).normal(size=(3, 4, 1, 2))


def one_step(kernel, hmm):
    state, info = kernel(hmm).step(KEY, kernel.init(np.zeros(hmm.log_evidence.shape[:3], int)))
    return state.position, info.log_likelihood


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.slow
def test_nan_is_harmless_past_the_end_and_shows_within(kernel):
    transition = cj.AdditiveTransition(np.eye(2)[None], None, np.eye(2)[None, None])
    inputs, lengths = np.ones((3, 4, 1)), np.array([4, 2, 0])
    hmm = cj.CoupledHMM(HALF, transition, EVIDENCE, inputs, lengths)
    remaining = lengths[:, None] - np.arange(4)
    padded = hmm._replace(
        log_evidence=np.where(remaining[..., None, None] > 0, EVIDENCE, np.nan),
        inputs=np.where(remaining[..., None] > 1, inputs, np.nan),
    )
    jax.tree.map(np.testing.assert_array_equal, one_step(kernel, padded), one_step(kernel, hmm))
    for wrong in (np.nan, np.inf):
        hmm = hmm._replace(
            log_evidence=np.where(np.arange(24).reshape(3, 4, 1, 2) == 10, wrong, EVIDENCE)
        )
        with pytest.raises(cj.InputError, match=r"log_evidence\[1, 1, 0, 0\] is .*log-evidence 0"):
            kernel(hmm)
        state, info = jax.jit(kernel.build_kernel())(
            KEY, kernel.init(np.zeros((3, 4, 1), int)), hmm
        )
        assert np.isnan(info.log_likelihood).tolist() == [False, True, False]
        assert (state.position[0] >= 0).all() and (state.position[1] == -1).all()


def decay(rate, previous, gap):
    change = gap / (gap + 1 / rate)
    return jnp.log(jnp.where(previous[:, None] == jnp.arange(2)[None], 1 - change, change))


@pytest.mark.parametrize("lengths", [[4, 2, 1], [1, 1, 0]])
@pytest.mark.parametrize("padding", [0.0, np.nan])
def test_inputs_that_drive_no_move_leave_the_gradient_alone(lengths, padding):
    gaps, lengths = np.arange(1.0, 13).reshape(3, 4), np.array(lengths)

    def expected(rate):
        def move(n, previous, t):
            change = gaps[n, t] / (gaps[n, t] + 1 / rate)
            return np.log(np.where(previous[:, None] == np.arange(2), 1 - change, change))

        return sum(
            reference.forward_backward(
                (2,), HALF, functools.partial(move, n), EVIDENCE[n, :length]
            )[0]
            for n, length in enumerate(lengths)
            if length
        )

    def total(rate):
        inputs = np.where(np.arange(4) < lengths[:, None] - 1, gaps, padding)
        hmm = cj.CoupledHMM(HALF, jax.tree_util.Partial(decay, rate), EVIDENCE, inputs, lengths)
        return cj.ffbs.filter(hmm).log_likelihood.sum()

    slope = (expected(0.3 + 1e-6) - expected(0.3 - 1e-6)) / 2e-6
    found = jax.jit(jax.value_and_grad(total))(0.3)
    np.testing.assert_allclose(found, (expected(0.3), slope), atol=1e-4)


def test_every_row_of_a_function_is_checked_and_none_is_normalised():
    def leaky(previous, leak):
        is_both = (previous == jnp.array([1, 2])).all()
        return jnp.log(jnp.full((2, 3), 1 / 3) * jnp.where(is_both, 1 - leak, 1))

    first, leaks = np.where(np.eye(3)[1:], 0, -np.inf), np.array([[0, 0], [0.25, 0]])
    hmm = cj.CoupledHMM(first, leaky, np.zeros((2, 2, 2, 3)), leaks)
    with pytest.raises(cj.InputError, match=r"states \[1, 2\] and inputs\[1, 0\].*sum to 0.75"):
        cj.ffbs(hmm)
    for kernel in (cj.ffbs, cj.particle_filter):
        found = jax.jit(one_step, static_argnums=0)(kernel, hmm)[1]
        np.testing.assert_allclose(found, [0, 2 * np.log(0.75)], atol=1e-6)


def test_numpy_in_a_transition_function():
    table = np.log([[0.9, 0.1], [0.3, 0.7]])
    bound = cj.CoupledHMM(HALF, jax.tree_util.Partial(lambda table, s: table[s], table), EVIDENCE)
    additive = bound._replace(transition=cj.AdditiveTransition(table[None], None))
    np.testing.assert_allclose(*(cj.ffbs.filter(h).log_likelihood for h in (bound, additive)), 1e-6)
    for function in (lambda s: table[s], lambda s: table[:1] if s[0] else table[1:]):
        with pytest.raises(cj.InputError, match=r"cannot trace\. Use jax\.numpy"):
            cj.ffbs.filter(bound._replace(transition=function))


def test_an_additive_transition_can_be_called():
    case, previous = Case(inputs=True), np.array([1, 2])
    found = case.hmm(1).transition(previous, case.values[0])
    np.testing.assert_allclose(found, case.move(previous, 0), atol=1e-5)


def test_masked_evidence_is_missing():
    masked = np.ma.masked_array(EVIDENCE, EVIDENCE > 1)
    hmm = cj.CoupledHMM(HALF, cj.AdditiveTransition(np.zeros((1, 2, 2)), None), masked)
    expected = np.log(np.exp(np.where(EVIDENCE > 1, 0, EVIDENCE)).mean(3)).sum((1, 2))
    np.testing.assert_allclose(cj.ffbs.filter(hmm).log_likelihood, expected, 1e-5)
