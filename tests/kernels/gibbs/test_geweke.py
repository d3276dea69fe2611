import dataclasses
import functools

import blackjax
import jax
import jax.numpy as jnp
import pytest
from blackjax.base import SamplingAlgorithm

import chmm_jax as cj
from tests import measured, studies
from tests.kernels.gibbs.geweke import passes
from tests.latent.cases import EXACT

pytestmark = pytest.mark.lightly_optimised

MODEL = cj.Model((2, 3), 2, priors=cj.Priors(coupling=cj.Horseshoe(1.0, 2.5)))
WIDE_WALK = functools.partial(
    blackjax.additive_step_random_walk.normal_random_walk, sigma=jnp.array(0.2)
)
FROZEN_WALK = functools.partial(cj.adaptive_metropolis, num_warmup=0)


@pytest.mark.parametrize(
    ("name", "transition"),
    [
        ("ffbs", functools.partial(blackjax.mala, step_size=0.02)),
        pytest.param("iffbs", "hmc", marks=pytest.mark.calibration),
        pytest.param("fffbs-exact", FROZEN_WALK, marks=pytest.mark.calibration),
        pytest.param("particle-gibbs", WIDE_WALK, marks=pytest.mark.calibration),
    ],
)
def test_the_sweep_keeps_the_prior_with_every_exact_kernel(name, transition):
    assert passes(
        MODEL, transition=transition, num_transition_steps=2, num_warmup=0, latent=EXACT[name]
    )


def test_the_same_test_rejects_the_particle_filter_at_two_particles():
    latent = functools.partial(cj.particle_filter, num_particles=2)
    assert not passes(MODEL, transition=WIDE_WALK, num_transition_steps=2, latent=latent)


def test_the_unstructured_mixture_keeps_its_prior():
    assert passes(cj.JointModel((2, 3), 2))


@pytest.mark.calibration
def test_the_sweep_keeps_the_prior_with_every_covariate_and_constraint():
    assert passes(studies.MODEL, known=(1,), transition="hmc", num_warmup=0, chains=5000)


@pytest.mark.calibration
def test_the_sweep_keeps_the_prior_of_every_family():
    assert passes(measured.MODEL, transition=WIDE_WALK, num_transition_steps=1, chains=3000)


def test_the_sweep_for_many_processes_keeps_the_prior():
    assert passes(MODEL, kernel=cj.process_gibbs, num_warmup=0, chains=3000)


@pytest.mark.calibration
def test_the_sweep_for_many_processes_keeps_the_prior_of_shared_families():
    model = dataclasses.replace(measured.MODEL, shared_emission=True)
    assert passes(model, kernel=cj.process_gibbs, num_warmup=0, chains=3000)


TIED = dataclasses.replace(
    MODEL,
    tied=[
        {"parameter": "coupling"},
        {"parameter": "intercept", "process": 1, "over": ["from_state", "to_state"]},
        {"parameter": ["initial", "emission"], "process": 0},
    ],
)


@pytest.mark.parametrize(
    "kernel", [cj.process_gibbs, pytest.param(cj.mixture, marks=pytest.mark.calibration)]
)
def test_the_sweeps_keep_the_prior_with_ties(kernel):
    assert passes(TIED, kernel=kernel, num_warmup=0, chains=3000)


def steps_alone(*steps):
    """A kernel of these steps and no others, since a conjugate draw could hide their errors."""

    def kernel(model, observations, **given):
        data = cj.prepare(model, observations, **given)

        def step(key, state):
            for one, own_key in zip(steps, jax.random.split(key, len(steps)), strict=True):
                state, _ = one(own_key, state, model, data)
            return state, None

        return SamplingAlgorithm(cj.process_gibbs(model, data).init, step)

    return kernel


PROCESSES = functools.partial(cj.steps.update_processes, num_warmup=0)


@pytest.mark.calibration
def test_moving_a_process_with_its_path_summed_out_keeps_the_prior():
    assert passes(MODEL, kernel=steps_alone(PROCESSES), fixed=("weights",), chains=5000)


@pytest.mark.calibration
def test_both_steps_for_many_processes_keep_the_prior_with_every_covariate_and_constraint():
    kernel, fixed = (
        steps_alone(PROCESSES, cj.steps.update_labels),
        ("weights", "membership_effect", "initial_effect"),
    )
    assert passes(studies.MODEL, known=(1,), kernel=kernel, fixed=fixed, chains=5000)


@pytest.mark.calibration
def test_the_sweep_for_many_processes_keeps_a_sparse_prior():
    model = cj.Model((2, 2), 3, priors=cj.Priors(initial=0.3, coupling=cj.Normal(1.5)))
    assert passes(model, kernel=cj.process_gibbs, num_warmup=0, chains=5000)
