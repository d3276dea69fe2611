"""Every sweep keeps the joint distribution of a model with endings, by the test in `geweke`.

The endings are not simulated again between sweeps, since that would change which states exist.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.model.simulation import simulate_like
from tests import follow_up
from tests.kernels.gibbs.test_geweke import PROCESSES, WIDE_WALK, steps_alone
from tests.latent.cases import EXACT
from tests.reference import z_limit

pytestmark = pytest.mark.lightly_optimised
MODEL = cj.Model(
    (2, 2),
    2,
    causes=follow_up.CAUSES,
    ending_covariates=[cj.Covariate("dose", center=0)],
    time_scale=5.0,
    priors=cj.Priors(coupling=cj.Horseshoe(2.0, 2.5), rate=cj.Normal(1.0), emission=3.0),
)
CHAINS, ROUNDS = 5000, 5


def plan():
    """Two individuals are censored between two steps."""
    dose, ends = np.random.default_rng(0).normal(size=(4, 4)), [3, 2.4, 1.7, 3]
    return cj.prepare(
        MODEL, np.full((4, 4, 2), -1), {"dose": dose}, end_time=ends, end_cause=[0] * 4
    )


def exact_draw(key):
    params, data, steps = cj.sample_prior(key, MODEL), plan(), np.arange(4)[:, None]
    (observations, states, labels), ends = simulate_like(
        jax.random.fold_in(key, 99), MODEL, params, data
    )
    last, has_ended = ends.step[None], ends.cause > 0
    # The endings of the first three are exactly timed, and that of the last is known only by its step.
    shares = jnp.where((steps == last) & (np.arange(4) < 3)[None], ends.elapsed[None], 1)
    data = dataclasses.replace(
        data,
        exposures=jnp.where(has_ended[None], shares, data.exposures),
        symbols=jnp.where(
            ((steps <= last) & (steps == 1))[:, None], observations.transpose(1, 2, 0), -1
        ),
        lengths=jnp.where(has_ended, ends.step + 2, data.lengths),
        outcomes=jnp.where(
            has_ended[None] & (steps >= last),
            jnp.where(steps == last, ends.cause[None], -1),
            data.outcomes,
        ),
    )
    return params, labels, jnp.where(data.at_risk.T[..., None], states, -1), data


def statistics(params, labels, states, data):
    """The parameters, and how well they, the labels and the states explain the outcomes."""
    values = jnp.concatenate([jnp.tanh(leaf).ravel() for leaf in jax.tree.leaves(params)])
    own = labels[:, None, None], np.arange(2)[None, None], jnp.maximum(states, 0)
    terms = [
        jnp.broadcast_to(params.ending_intercept[labels, None], (4, 4, 2)),
        params.ending_coupling[own].sum(2),
        params.ending_effect[labels, None, 0] * data.ending_covariates[:, 0].T[..., None],
    ]
    shown = jax.nn.one_hot(data.outcomes.T, 3)
    logs = [jax.nn.log_softmax(jnp.pad(x, ((0, 0), (0, 0), (1, 0)))) for x in (*terms, sum(terms))]
    fits = [(shown * jnp.exp(x)).sum((0, 1)) for x in logs] + [(shown * logs[-1]).sum((1, 2))]
    return jnp.concatenate(
        [values, values**2, *fits, params.weights[labels], (states == 1).sum((0, 2))]
    )


@functools.cache
def start():
    return jax.jit(jax.vmap(exact_draw))(jax.random.split(jax.random.key(0), CHAINS))


def largest_z(kernel, **options):
    def run(key, params, labels, states, data):
        algorithm = kernel(MODEL, data, **options)
        state = algorithm.init(params)._replace(labels=labels, states=states)
        last = jax.lax.scan(
            lambda x, k: (algorithm.step(k, x)[0], None), state, jax.random.split(key, ROUNDS)
        )[0]
        moved = (last.position.ending_coupling != params.ending_coupling)[:, :, 1].mean()
        return statistics(*last[:3], data) - statistics(params, labels, states, data), moved

    changes, moved = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(1), CHAINS), *start())
    changes = np.asarray(changes, float)
    assert np.isfinite(changes).all() and moved.mean() > 0.9
    changes = changes[:, changes.std(0) > 1e-6]
    return abs(changes.mean(0) / changes.std(0) * CHAINS**0.5).max() / z_limit(changes.shape[1])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name == "iffbs" else pytest.mark.calibration)
        for name in EXACT
    ],
)
def test_the_sweep_keeps_the_prior_of_the_endings_with_every_exact_kernel(name):
    assert largest_z(cj.mixture, latent=EXACT[name], transition=WIDE_WALK) < 1


@pytest.mark.calibration
def test_the_steps_for_many_processes_keep_the_prior_of_the_endings():
    assert largest_z(steps_alone(PROCESSES, cj.steps.update_labels, cj.steps.update_endings)) < 1


@pytest.mark.calibration
def test_the_same_test_rejects_states_that_are_drawn_without_regard_to_the_endings():
    def blind(hmm):
        return cj.ffbs(hmm._replace(log_evidence=hmm.log_evidence.at[:, :, 2:].set(0)))

    assert largest_z(cj.mixture, latent=blind, transition=WIDE_WALK) > 1
