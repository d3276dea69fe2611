"""Small and awkward input just works, in both precisions."""

import functools

import jax
import numpy as np
import pytest

import chmm_jax as cj
from tests.latent.cases import EXACT, Case

SPARSE = np.full((3, 4, 2), -1)  # nobody's second channel; one visit; no visit
SPARSE[0, :, 0], SPARSE[1, 2, 0] = [0, 1, 1, 0], 1
TINY = cj.Priors(weights=0.01, initial=0.01, emission=0.01)
CASES = {
    "one of everything": (cj.Model((2,)), np.ones((1, 1, 1), int), cj.ffbs, "random-walk"),
    "sparse, tiny concentrations": (
        cj.Model((2, 3), 3, priors=TINY),
        SPARSE,
        cj.particle_gibbs,
        "hmc",
    ),
    "5,000 steps": (
        cj.Model((2, 2)),
        np.random.default_rng(0).integers(-1, 2, (1, 5000, 2)),
        cj.iffbs,
        "hmc",
    ),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_sweep(case, x64):
    model, observations, latent, transition = CASES[case]

    @jax.jit
    def run(key):
        algorithm = cj.mixture(model, observations, latent, transition)
        start = cj.collapsed_nuts.constrain(
            model, np.full(sum(b.size for b in model.blocks.values()), 0.1)
        )
        step = lambda state, key: algorithm.step(key, state)  # noqa: E731
        return jax.lax.scan(step, algorithm.init(start), jax.random.split(key, 20))

    with jax.enable_x64(x64):
        state, info = jax.device_get(run(jax.random.key(0)))
    assert state.position.emission.dtype == (np.float64 if x64 else np.float32)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, info)))
    np.testing.assert_allclose(state.position.initial.sum(-1), 1, atol=1e-5)
    assert (state.states < np.array(model.num_states)).all()
    assert (
        (state.states >= 0).any(2).sum(1)
        == ([4, 3, 0] if observations is SPARSE else len(observations[0]))
    ).all()


@pytest.mark.parametrize(("x64", "steps"), [(False, 1), (True, 2)])
@pytest.mark.parametrize("name", [*EXACT, "particle-filter"])
@pytest.mark.slow
def test_latent_kernels_with_one_process_and_impossible_data(name, x64, steps):
    kernel = EXACT.get(name, functools.partial(cj.particle_filter, num_particles=1))
    case = Case((3,), steps=steps)

    def step(log_evidence):
        algorithm = kernel(
            cj.CoupledHMM(
                case.log_initial, cj.AdditiveTransition(case.intercept, None), log_evidence
            )
        )
        return algorithm.step(jax.random.key(0), algorithm.init(np.zeros((2, steps, 1), int)))

    log_evidence = np.zeros((2, steps, 1, 3))
    log_evidence[0, 0, 0, :2] = log_evidence[1, -1] = -np.inf
    with jax.enable_x64(x64):
        state, info = jax.device_get(jax.jit(step)(log_evidence))
    assert state.position[0, 0, 0] == 2
    np.testing.assert_allclose(info.log_likelihood, [case.log_initial[0, 2], -np.inf], atol=1e-6)


def test_an_empty_cluster_draws_beta_from_its_prior():
    model, n = cj.Model((2, 2), 2), 2000

    def draw(key):
        state = cj.mixture(model, SPARSE).init(cj.collapsed_nuts.constrain(model, np.full(29, 3.0)))
        state = state._replace(labels=np.zeros(3, np.int32))
        return cj.steps.update_transition(key, state, model, SPARSE)[0].position.intercept[
            :, 0, 0, 0
        ]

    occupied, empty = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), n))).T
    assert abs(empty.mean()) < 5 / n**0.5 and abs(empty.var() - 1) < 5 * (2 / n) ** 0.5
    assert occupied.mean() > 2
