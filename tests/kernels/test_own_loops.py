"""The kernels of a model, as a loop of one's own uses them."""

import functools
import pydoc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import chmm_jax as cj

KEY, MODEL = jax.random.key(0), cj.Model((2, 2), 2)
DATA = np.random.default_rng(0).integers(-1, 2, (20, 5, 2))


@pytest.mark.parametrize("observations", [None, np.full((20, 5, 2), -1)], ids=["none", "missing"])
def test_the_steps_count_the_states_that_they_are_given(observations):
    model = cj.JointModel((2, 2), priors=cj.Priors(transition=1e-3))
    state = cj.mixture.init(cj.sample_prior(KEY, model), model, DATA)
    state = state._replace(states=np.broadcast_to(np.array([2, 3, 1, -1, -1])[:, None], (20, 5, 1)))
    assert cj.steps.update_initial(KEY, state, model, observations)[1].tolist() == [[0, 0, 20, 0]]
    moves = cj.steps.update_transition(KEY, state, model, observations)[0].position.transition[0]
    assert min(moves[2, 3], moves[3, 1]) > 0.9


def test_the_prior_is_finite_at_its_own_draws():
    model = cj.Model((3,), 3, priors=cj.Priors(weights=0.02, initial=0.005))
    draws = jax.vmap(lambda key: cj.sample_prior(key, model))(jax.random.split(KEY, 300))
    values = jax.jit(jax.vmap(functools.partial(cj.log_prior, model)))(draws)
    assert (draws.initial == 0).any() and np.isfinite(values).all()
    one = jax.tree.map(lambda x: x[0], draws)
    rows = np.array([[1e-30, 0.4, 0.6], [0.2, 0.3, 0.5]])
    found = [cj.log_prior(model, one._replace(weights=row)) for row in rows]
    expected = stats.dirichlet.logpdf(rows.T, [0.02] * 3)
    np.testing.assert_allclose(found[0] - found[1], expected[0] - expected[1], 1e-4)


@pytest.mark.slow
def test_coordinates_of_many_draws_and_of_the_wrong_number():
    kernel, points = cj.collapsed_nuts, np.random.default_rng(0).normal(size=(2, 3, 29))
    draws = kernel.constrain(MODEL, points)
    np.testing.assert_allclose(
        draws.emission[1, 2], kernel.constrain(MODEL, points[1, 2]).emission, 1e-5
    )
    np.testing.assert_allclose(kernel.unconstrain(MODEL, draws), points, atol=1e-3)
    for function in (kernel.logdensity(MODEL, DATA), kernel.logprior(MODEL)):
        for size in (3, 30):
            with pytest.raises(cj.InputError, match=rf"coordinates has shape \({size},\).*\(29,\)"):
                function(np.zeros(size))


def test_parameters_that_rule_out_an_estimated_move():
    params = jax.tree.map(np.array, cj.sample_prior(KEY, MODEL))
    params.intercept[1, 0, 1, 0] = -np.inf
    assert cj.log_prior(MODEL, params) == -np.inf
    for start in (
        cj.collapsed_hmc(MODEL, DATA).init,
        lambda p: cj.fit(DATA, MODEL, initial_params=p),
    ):
        with pytest.raises(
            cj.InputError, match=r"intercept\[1, 0, 1, 0\] is -inf.*forbidden_trans"
        ):
            start(params)


@pytest.mark.parametrize("cluster", [np.zeros(20, int), np.int64(2), -1, 0.5])
def test_a_coupled_hmm_is_of_one_cluster(cluster):
    with pytest.raises(cj.InputError, match=r"cluster (has shape|is)"):
        cj.cluster_hmm(MODEL, cj.sample_prior(KEY, MODEL), DATA, cluster)


def test_help_shows_how_to_call_a_kernel_and_its_parts():
    text = pydoc.render_doc(cj.particle_gibbs, renderer=pydoc.plaintext)
    for call in ("(hmm, num_particles=10)", ".init(position", ".build_kernel(", ".filter(rng_key"):
        assert f"particle_gibbs{call}" in text


@pytest.mark.parametrize("names", [[], ["x"]])
@pytest.mark.slow
def test_everything_traces_with_strict_dtypes(names):
    model = cj.Model((2, 2), 2, membership_covariates=names, transition_covariates=names)
    covariates = dict.fromkeys(names, np.arange(20.0))

    def use(data):
        params = cj.sample_prior(KEY, model)
        hmm, point = (
            cj.cluster_hmm(model, params, data),
            cj.collapsed_nuts.unconstrain(model, params),
        )
        kernels = [
            (k(model, data), params) for k in (cj.mixture, cj.process_gibbs, cj.collapsed_hmc)
        ]
        for kernel in (cj.ffbs, cj.iffbs, cj.fffbs, cj.particle_filter, cj.particle_gibbs):
            kernels.append((kernel(hmm), np.zeros((20, 5, 2), int)))
        steps = [kernel.step(KEY, kernel.init(position)) for kernel, position in kernels]
        return jax.grad(cj.collapsed_nuts.logdensity(model, data))(point), steps

    with jax.numpy_dtype_promotion("strict"):
        gradient, _ = jax.eval_shape(lambda: use(cj.prepare(model, DATA, covariates)))
    assert gradient.dtype == jnp.float32
