"""The kernels are exact under a log-prior of the user's own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.kernels.binding import with_priors
from chmm_jax.kernels.gibbs import own_prior
from tests.kernels.gibbs.geweke import passes
from tests.reference import z_limit

WANTED = cj.Model(
    (2, 3), 2, priors=cj.Priors(2, 2, intercept=cj.Normal(0.5), coupling=cj.Horseshoe(1, 1))
)
WIDE = cj.Priors(intercept=cj.Normal(1.0), coupling=cj.Horseshoe(1, None))


def to_the_wanted_priors(params):
    """Turn `WIDE` into the priors of `WANTED`."""
    intercepts, couplings = (
        getattr(params, name)[WANTED.blocks[name].free] for name in ("intercept", "coupling")
    )
    shares = jnp.concatenate([params.weights, params.initial[WANTED.blocks["initial"].allowed]])
    return jnp.log(shares).sum() - 1.5 * jnp.sum(intercepts**2) - 0.5 * jnp.sum(couplings**2)


@pytest.mark.calibration
@pytest.mark.parametrize(
    "kernel",
    [functools.partial(cj.mixture, transition="hmc"), cj.process_gibbs],
    ids=["mixture", "process_gibbs"],
)
def test_a_sweep_keeps_the_prior_that_the_term_leads_to(kernel):
    given = {"priors": WIDE, "log_prior": to_the_wanted_priors}
    assert passes(WANTED, kernel=kernel, num_warmup=0, chains=2000, rounds=12, **given)


@pytest.mark.parametrize("are_tied", [False, True])
def test_the_tests_are_exact_for_a_term_that_joins_the_rows(are_tied):
    """Standard normal rows and the term −(x − y)² give x − y the variance 2/5."""
    model, chains = cj.Model((2,), 2), 20_000
    params = cj.sample_prior(jax.random.key(0), model)
    model = with_priors(model, None, lambda p: -(jnp.diff(p.weights)[0] ** 2))

    def step(rows, key):
        proposal, params_at = (
            jax.random.normal(key, (2, 1)),
            lambda x: params._replace(weights=x[:, 0]),
        )
        return own_prior.tested_by_row(key, model, params_at, rows, proposal, are_tied), None

    run = jax.jit(jax.vmap(lambda keys: jax.lax.scan(step, jnp.zeros((2, 1)), keys)[0]))
    rows = np.asarray(run(jax.random.split(jax.random.key(1), (chains, 30))))[..., 0]
    found = [np.mean((rows[:, 0] - rows[:, 1]) ** 2) / 0.4, np.mean(rows.sum(1) ** 2) / 2]
    np.testing.assert_allclose(found, 1, atol=z_limit(4) * (2 / chains) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cj.Model, cj.JointModel])
def test_a_chain_finds_the_region_that_the_term_allows_and_stays_there(kind):
    model = kind((2,), **({"causes": 1} if kind is cj.Model else {}))
    name = "ending_intercept" if kind is cj.Model else "transition"

    def first(params):
        return getattr(params, name).ravel()[0]

    ends = {"end_time": np.ones(1), "end_cause": np.zeros(1, int)} if model.causes else {}
    data = cj.prepare(model, np.zeros((1, 2, 1), int), **ends)
    sweep = cj.mixture(model, data, log_prior=lambda p: jnp.where(first(p) < 0.3, 0, -jnp.inf))
    params = cj.sample_prior(jax.random.key(0), model)
    start = params._replace(**{name: jnp.full_like(getattr(params, name), 0.5)})

    def step(state, key):
        return sweep.step(key, state)[0], first(state.position)

    values = jax.lax.scan(step, sweep.init(start), jax.random.split(jax.random.key(1), 300))[1]
    inside = np.asarray(values)[np.argmax(values < 0.3) :]
    assert inside.max() < 0.3 and len(np.unique(inside)) > 5
