"""Priors that are traced, and a log-prior of the user's own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from scipy import stats

import chmm_jax as cj
from chmm_jax.kernels import collapsed_target
from chmm_jax.kernels.binding import with_priors
from chmm_jax.model import space, symmetry

KEY, MODEL = jax.random.key(0), cj.Model((2, 2), 2)
DATA = np.random.default_rng(0).integers(-1, 2, (12, 4, 2))
POINT = np.random.default_rng(1).normal(size=space.num_free(MODEL)).astype(np.float32)


def stacked(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def assert_same(found, expected, tolerance=1e-4):
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance)


def test_stacked_priors_give_the_draws_and_densities_of_each():
    each = [
        cj.Priors(0.2, [1, 4], 3, cj.Laplace(0.5), cj.Horseshoe(0.1, 1)),
        cj.Priors(5, [0.1, 2], 0.7, cj.Laplace(2), cj.Horseshoe(1, 4)),
    ]
    params = cj.sample_prior(KEY, MODEL)

    def use(priors):
        model = dataclasses.replace(MODEL, priors=priors)
        drawn = cj.sample_prior(KEY, model)
        return drawn, cj.log_prior(model, params), cj.simulate(KEY, model, drawn, 5, 3)

    found = jax.jit(jax.vmap(use))(stacked(each))
    assert_same(found, stacked([jax.jit(lambda x=x: use(x))() for x in each]))
    second = jax.tree.map(lambda leaf: leaf[1], stacked(each))
    assert cj.Model((2, 2), priors=second).priors.coupling == each[1].coupling


def test_the_coordinates_of_a_traced_concentration_carry_its_density():
    def on_weights(concentration, x):
        model = with_priors(cj.Model((1,), 2), cj.Priors(weights=concentration), None)
        params, log_density = space.constrain(model, x[None])
        return params.weights[0], (log_density, model.blocks["weights"].centre)

    with_slope = jax.vmap(jax.value_and_grad(on_weights, 1, has_aux=True), (None, 0))
    for concentration in (0.05, 1.0, 6.0):
        (share, (found, centre)), slope = jax.jit(with_slope)(concentration, jnp.linspace(-2, 1, 9))
        expected = stats.beta.logpdf(share, concentration, concentration) + np.log(slope)
        assert np.ptp(found - expected) < 1e-3 and not centre.any()


@pytest.mark.parametrize(("shape", "count"), [((), 6), ((1, 1, 3), 6), ((1, 3, 3), 1)])
def test_a_traced_concentration_tells_states_apart_if_it_has_an_entry_for_each(shape, count):
    def check(concentration):
        model = cj.Model((3,), priors=cj.Priors(emission=concentration))
        assert len(symmetry.symmetries(model, 0)) == count and model.may_underflow

    jax.eval_shape(check, np.ones(shape))


def test_traced_numbers_out_of_range_give_nan():
    def drawn(number):
        priors = cj.Priors(weights=number, coupling=cj.Horseshoe(number))
        return cj.sample_prior(KEY, dataclasses.replace(MODEL, priors=priors))

    params = jax.jit(drawn)(-1.0)
    assert np.isnan(params.weights).all() and np.isnan(params.coupling).any()


@pytest.mark.parametrize("is_large", [False, True])
def test_a_model_carries_what_its_log_prior_closes_over_into_other_programs(is_large):
    layout = dataclasses.replace(collapsed_target.laid_out(MODEL, DATA), is_large=is_large)

    def target(strength, index):
        model = with_priors(MODEL, None, lambda p: -strength * p.weights[index])
        return collapsed_target.evaluate(model, layout, None, POINT)[0]

    strengths, indices = jnp.array([0.0, 2.0, 3.0]), jnp.array([0, 0, 1])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(target)))(strengths, indices)
    weights = jax.nn.softmax(jnp.array([POINT[0], 0]))[indices]
    assert_same((values - values[0], slopes), (-strengths * weights, -weights))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"priors": cj.Normal(1.0)}, "Pass a Priors"),
        ({"priors": stacked([cj.Priors()] * 2)}, "Pass a finite number"),
        ({"log_prior": cj.Priors()}, "Pass a function"),
        ({"log_prior": lambda params: params.weights}, r"shape \(2,\). Return one number"),
        ({"log_prior": lambda params: None}, "returns None"),
    ],
)
def test_wrong_priors_are_refused(given, message):
    with pytest.raises(cj.InputError, match=message):
        with_priors(MODEL, **{"priors": None, "log_prior": None} | given)


NORMALS = cj.Model((2, 2), 2, priors=cj.Priors(coupling=cj.Normal(1.0)))


def test_a_log_prior_that_narrows_a_normal_gives_the_target_of_the_narrow_one():
    narrow, kernel = cj.Priors(coupling=cj.Normal(0.5)), cj.collapsed_hmc

    def narrowing(params):
        return -1.5 * jnp.sum(params.coupling[..., 0] ** 2)

    @jax.jit
    @jax.vmap
    def both(params):
        with_term = kernel.logprior(NORMALS, log_prior=narrowing)
        point = kernel.unconstrain(NORMALS, params, priors=narrow)
        back = kernel.constrain(NORMALS, point, priors=narrow)
        expected = kernel.logprior(NORMALS, priors=narrow)(point)
        return with_term(kernel.unconstrain(NORMALS, params)), expected, back

    draws = jax.vmap(cj.sample_prior, (0, None))(jax.random.split(KEY, 5), NORMALS)
    found, expected, back = both(draws)
    assert_same((found, back), (expected, draws))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mixture", "process_gibbs", "collapsed_hmc", "collapsed_nuts"])
def test_a_traced_scale_gives_the_draws_of_that_scale(name):
    model, kernel = cj.Model((2,)), getattr(cj, name)
    params, data = cj.sample_prior(KEY, model), DATA[:, :, :1]

    def moved(model, **given):
        algorithm = kernel(model, data, num_warmup=0, **given)
        return run_inference_algorithm(KEY, algorithm, 5, initial_position=params)[0].position

    def priors(scale):
        return cj.Priors(intercept=cj.Normal(scale))

    found = jax.jit(jax.vmap(lambda s: moved(model, priors=priors(s))))(jnp.array([0.1, 1.0]))
    expected = jax.jit(lambda: moved(dataclasses.replace(model, priors=priors(0.1))))()
    assert_same(jax.tree.map(lambda x: x[0], found), expected, 1e-3)
    assert (found.intercept[0] != found.intercept[1]).any()


def test_the_log_density_has_a_gradient_in_a_scale():
    def at(scale):
        priors = cj.Priors(coupling=cj.Horseshoe(scale))
        return cj.collapsed_nuts.logdensity(cj.Model((2, 2)), DATA, priors=priors)(POINT[:14])

    with jax.enable_x64():
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(at)))(np.array([0.499, 0.5, 0.501]))
        np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 0.002, 1e-4)


@pytest.mark.parametrize("name", ["mixture", "process_gibbs", "collapsed_hmc"])
@pytest.mark.slow
def test_every_prior_of_a_measured_model_with_endings_can_be_traced(name):
    ages = {"age": np.arange(5.0)}

    def use(priors, number):
        family = cj.LogNormal(cj.Parameter(number, number), cj.Parameter(0, number, "log"))
        roles = {f"{role}_covariates": ["age"] for role in ("membership", "emission")}
        model = cj.Model((2, 2), 2, families=[None, family], causes=1, priors=priors, **roles)
        params = cj.sample_prior(KEY, model)
        assert cj.simulate(KEY, model, params, 5, 4, covariates=ages).states.shape == (5, 4, 2)
        ends = {"end_time": np.full(5, 3), "end_cause": np.zeros(5, int)}
        data = cj.prepare(model, abs(DATA[:5]) + np.array([[[0, 1.0]]]), ages, **ends)
        algorithm = getattr(cj, name)(model, data, log_prior=lambda p: number * p.weights[0])
        return algorithm.step(KEY, algorithm.init(params))[0].position

    assert jax.eval_shape(use, cj.Priors(emission=2.0), 1.0).location.shape == (2, 2, 2)


@pytest.mark.parametrize("function", ["fit", "find_modes", "kfold", "select"])
def test_what_cannot_be_traced_names_what_can(function):
    call = getattr(cj, function)

    def with_scale(scale):
        return call(DATA, cj.Model((2, 2), priors=cj.Priors(coupling=cj.Normal(scale))))

    for attempt in (
        jax.jit(lambda: call(DATA, MODEL)),
        lambda: jax.vmap(lambda data: call(data, MODEL))(DATA[None]),
        lambda: jax.vmap(lambda seed: call(DATA, MODEL, seed=seed))(np.arange(2)),
        lambda: jax.grad(with_scale)(1.0),
    ):
        with pytest.raises(cj.InputError, match=rf"{function} cannot run.*cj\.sample_posterior"):
            attempt()


@pytest.mark.parametrize(
    "use",
    [
        lambda x: cj.Model((2,), fixed_emission=[(0, 0, 0, x)]),
        lambda x: cj.Model((2, 2), coupling_mask=x * jnp.ones((2, 2)) > 0),
        lambda x: cj.Model((2,), x.astype(int)),
        lambda x: cj.Covariate("age", scale=x),
        lambda x: cj.Gaussian().fitted_to(x * jnp.arange(3)),
        lambda x: cj.prepare(MODEL, DATA, censored=x * DATA),
        lambda x: cj.collapsed_hmc(MODEL, DATA, trajectory_length=x),
    ],
)
def test_a_value_that_must_be_known_says_so(use):
    with pytest.raises(cj.InputError, match="is traced, but its value must be known"):
        jax.eval_shape(use, 1.0)
