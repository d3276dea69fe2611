"""The sweep's steps with measured channels, a user's own family, and plain evidence."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import chmm_jax as cj
from chmm_jax.kernels.mixture import MixtureState
from tests import measured, reference
from tests.latent.cases import EXACT, IN_A_SWEEP
from tests.measured import LIMITS, MODEL, SERIES

COPIES = 20_000


def p_value(state, log_joint):
    numbers = state.labels * log_joint.shape[1] + reference.path_numbers(state.states, (2, 3))
    return reference.goodness_of_fit(np.asarray(numbers), log_joint.ravel())


@pytest.mark.lightly_optimised
@pytest.mark.parametrize("name", IN_A_SWEEP)
def test_labels_and_states_follow_the_enumerated_posterior(name):
    params, data = measured.params(), measured.repeated(COPIES, SERIES, LIMITS * [1, 0, 1, 0, 0, 0])
    log_joint, paths = measured.log_joint(params, SERIES, LIMITS * [1, 0, 1, 0, 0, 0])
    drawn = np.random.default_rng(0).choice(log_joint.size, COPIES, p=softmax(log_joint.ravel()))
    labels, states = drawn // len(paths), paths[drawn % len(paths)]
    start = MixtureState(params, labels, states, None)

    def step(state, key):
        return cj.steps.update_latent(key, state, MODEL, data, EXACT[name])[0], None

    first = jax.eval_shape(step, start, jax.random.key(0))[0]
    start = jax.tree.map(lambda x, like: x.astype(like.dtype), start, first)
    last, _ = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 8))
    assert np.mean(last.states != states) > 0.2 and np.mean(last.labels != labels) > 0.01
    assert p_value(last, log_joint) > reference.FALSE_ALARM


def test_plain_evidence_stands_in_for_observations():
    params, model = measured.params(), cj.Model((2, 3), 2)
    plain = cj.Params(*params[:4], emission=cj.sample_prior(jax.random.key(0), model).emission)
    evidence = np.broadcast_to(measured.log_evidence(params)[:, None], (2, COPIES, 3, 2, 3))
    data = cj.prepare(model, None, log_evidence=evidence)
    np.testing.assert_allclose(
        cj.log_likelihood(model, plain, data), measured.log_likelihood(params), rtol=1e-5
    )

    @jax.jit
    def drawn(evidence):
        state = cj.mixture(model, data).init(plain)
        return cj.steps.update_latent(jax.random.key(1), state, model, log_evidence=evidence)[0]

    assert p_value(drawn(evidence), measured.log_joint(params)[0]) > reference.FALSE_ALARM
    with pytest.raises(cj.InputError, match="cluster, individual, step, process, state"):
        cj.prepare(model, None, log_evidence=evidence[:1])
    with pytest.raises(cj.InputError, match=r"log_evidence\[0, 0, 0, 0, 0\] is nan"):
        cj.prepare(model, None, log_evidence=evidence * np.nan)


@pytest.mark.lightly_optimised
@pytest.mark.parametrize("is_own", [False, True])
def test_the_slice_step_finds_the_posterior_of_censored_values_from_any_start(is_own):
    """With one state, the posterior of one parameter is known on a grid."""
    values, limits = np.array([[[3.0], [1.0], [7.0], [2.0]]]), np.array([[[0], [-1], [1], [0]]])
    logs = np.linspace(-4, 5, 4001)
    if is_own:
        family, law, limits = measured.Exponential(), stats.expon(scale=np.exp(logs)), 0 * limits
    else:
        family, law = cj.Poisson(cj.Parameter(0, 2, "log")), stats.poisson(np.exp(logs))
    terms = map(measured.log_probability, [law] * 4, values.ravel(), limits.ravel())
    cumulative = softmax(sum(terms) + stats.norm.logpdf(logs, 0, 2)).cumsum()
    model = cj.Model((1,), families=[family])
    data = cj.prepare(model, values, censored=limits)

    def chain(key):
        def step(state, key):
            return cj.steps.update_emission(key, state, model, data)[0], None

        start = cj.mixture(model, data).init(cj.sample_prior(key, model))
        return jax.lax.scan(step, start, jax.random.split(key, 40))[0].position.location[0, 0, 0]

    draws = np.log(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 2000)))
    assert (
        stats.kstest(draws, lambda x: np.interp(x, logs, cumulative)).pvalue > reference.FALSE_ALARM
    )


def test_a_family_that_lacks_a_method_says_which():
    @dataclasses.dataclass(frozen=True)
    class Unfinished(cj.Family):
        location: cj.Parameter = cj.Parameter()

    values = np.ones((2, 2, 1))
    for family, limits, method in (
        (Unfinished(), None, "log_density"),
        (measured.Exponential(), values.astype(int), "log_tail"),
    ):
        model = cj.Model((2,), families=[family])
        params = cj.sample_prior(jax.random.key(0), model)
        with pytest.raises(cj.InputError, match=f"has no {method}"):
            cj.log_likelihood(model, params, cj.prepare(model, values, censored=limits))
