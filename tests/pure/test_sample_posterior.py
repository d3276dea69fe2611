"""A whole fit as a pure function, against importance sampling in NumPy and against `cj.fit`."""

import collections
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import chmm_jax as cj
from chmm_jax.model import space
from chmm_jax.posterior import diagnostics
from chmm_jax.pure import fit, search
from tests import follow_up
from tests.reference import z_limit
from tests.workflow.test_follow_up import deaths_in_continuous_time

KEY, CHAIN, MIXTURE = jax.random.key(0), cj.Model((2,)), cj.Model((2, 2), 2)
Counter = collections.namedtuple("Counter", "position")
transposed = functools.partial(jnp.swapaxes, axis1=0, axis2=1)


def by_importance_sampling(observations, scale, count=400_000):
    """Return the posterior means of one binary chain's free parameters, and their standard errors."""
    rng = np.random.default_rng(0)
    first, logits = rng.random(count), scale * rng.normal(size=(2, count))
    negative = np.stack([rng.beta(30, 1, count), rng.beta(1, 15, count)])
    to_zero, weights = expit(2 * logits), np.ones(count)
    for series in observations[..., 0]:
        states = np.stack([first, 1 - first])
        for symbol in series:
            states = states * (1 - negative if symbol else negative)
            states = np.stack([(states * to_zero).sum(0), (states * (1 - to_zero)).sum(0)])
        weights *= states.sum(0)
    values, weights = np.vstack([first, logits, negative]), weights / weights.sum()
    means = values @ weights
    return means, np.sqrt((values - means[:, None]) ** 2 @ weights**2)


def z_scores(values, means, errors):
    values = np.asarray(values)
    return (values.mean((0, 1)) - means) / np.hypot(diagnostics.standard_error(values), errors)


def compared(model, draws, other):
    ours, theirs = (np.asarray(space.flatten(model, x)) for x in (draws, other))
    z = z_scores(ours, theirs.mean((0, 1)), diagnostics.standard_error(theirs))
    return abs(z).max() / z_limit(len(z))


@pytest.mark.lightly_optimised
def test_one_vmap_over_data_and_a_priors_scale_gives_each_its_posterior():
    data, scales = np.random.default_rng(0).integers(2, size=(3, 6, 4, 1)), np.array([0.3, 1, 2])

    def fitted(key, observations, scale):
        return cj.sample_posterior(
            key, CHAIN, observations, priors=cj.Priors(intercept=cj.Normal(scale))
        )

    runs = jax.jit(jax.vmap(fitted))(jax.random.split(KEY, 3), data, scales)
    assert runs.converged.all() and (runs.rhat < 1.01).all() and (runs.ess >= 400).all()
    rows = runs.draws.initial[..., None, :], runs.draws.intercept, runs.draws.emission
    values = np.concatenate(rows, -2)[..., 0, 0, :, 0]
    for own, observations, scale in zip(values, data, scales, strict=True):
        assert abs(z_scores(own, *by_importance_sampling(observations, scale))).max() < z_limit(15)
    assert abs(z_scores(values[0], *by_importance_sampling(data[0], 1))).max() > z_limit(15)
    rhat, ess = diagnostics.rhat_and_ess(everything := values[0])
    least = min(ess.min(), diagnostics.tail_ess(everything).min())
    assert runs.rhat[0] == pytest.approx(rhat.max(), abs=1e-3)
    assert runs.ess[0] == pytest.approx(least, rel=0.1)


@pytest.mark.parametrize("num_samples", [8, 50, 501])
def test_a_lengthened_run_keeps_distinct_draws_from_all_of_its_length(num_samples, monkeypatch):
    """The chain here counts its iterations, and never converges."""

    def counting(key, settings, model, peaks, data):
        first = jax.tree.map(lambda x: 0 * x[:1], peaks.params)
        return fit._Chains(
            Counter(first), lambda _, state: (jax.tree.map(lambda x: x + 1, state), jnp.int32(0))
        )

    start = jax.tree.map(lambda x: x[None], cj.sample_prior(KEY, CHAIN))
    monkeypatch.setattr(search, "peaks", lambda *_: search.Peaks(start, jnp.int32(3)))
    monkeypatch.setattr(search, "for_hmc", lambda found, *_: found)
    monkeypatch.setattr(fit, "_hmc_chains", counting)
    monkeypatch.setattr(fit, "_relabelled", lambda _, x, *__: jax.tree.map(transposed, x))
    monkeypatch.setattr(fit, "_worst_rhat_and_ess", lambda _: (jnp.ones(()) * 2, jnp.ones(())))
    settings = fit._Settings(True, 1, 10, num_samples, 3, 8, 1, 0.8, ())
    run = fit._fit(settings, KEY, (CHAIN, CHAIN), (None, None), None)
    kept = np.asarray(run.draws.weights[0, :, 0]) - 10
    assert 6 < run.thin <= 8 and not run.converged
    assert kept[0] > 0 and np.diff(kept).min() > 0 and kept[-1] == np.ceil(num_samples * run.thin)
    assert abs(kept - run.thin * np.arange(1, num_samples + 1)).max() < 3 * run.thin


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["hmc", "process-gibbs"])
def test_the_program_for_a_gpu_has_no_callback_and_full_precision(sampler, as_on_a_gpu):
    def fitted(observations, labels, scale):
        priors = cj.Priors(coupling=cj.Horseshoe(scale))
        options = {"priors": priors, "labels": labels, "sampler": sampler}
        return cj.sample_posterior(KEY, MIXTURE, observations, **options).draws

    given = np.zeros((3, 20, 4, 2), int), np.zeros((3, 20), int), np.ones(3)
    module = jax.export.export(jax.jit(jax.vmap(fitted)), platforms=["cuda"])(*given).mlir_module()
    assert "callback" not in module and "lapack" not in module
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo.dot_general.*", module))


@pytest.mark.lightly_optimised
def test_it_says_when_its_starts_disagree_and_keeps_clusters_that_a_prior_tells_apart():
    model = cj.Model((2,), 2)
    observations = np.random.default_rng(0).integers(2, size=(10, 3, 1))

    @jax.jit
    def fitted(roughness):
        def log_prior(params):
            cusps = jnp.cos(9 * params.intercept[..., 0]).sum() + params.intercept[..., 0].sum()
            return roughness * cusps + 20 * jnp.log(params.weights[1])

        return cj.sample_posterior(KEY, model, observations, log_prior=log_prior)

    smooth, rough = fitted(0.0), fitted(30.0)
    assert smooth.converged and smooth.draws.weights[..., 1].mean() > 0.85
    assert not rough.starts_agree and not rough.converged


@pytest.mark.calibration
@pytest.mark.lightly_optimised
def test_both_samplers_give_one_posterior():
    model = cj.Model((2, 2))
    observations = cj.simulate(KEY, model, cj.sample_prior(KEY, model), 100, 5).observations
    fitted = functools.partial(cj.sample_posterior, KEY, model, observations, max_thin=16)
    hmc, gibbs = fitted(sampler="hmc"), fitted(sampler="process-gibbs")
    assert hmc.converged and gibbs.converged and compared(model, hmc.draws, gibbs.draws) < 1


@pytest.mark.calibration
@pytest.mark.lightly_optimised
def test_a_panel_with_deaths_in_continuous_time_gives_the_posterior_of_fit():
    panel, model = deaths_in_continuous_time()
    fit, run = cj.fit(panel, model), cj.sample_posterior(KEY, model, panel, surrogate=True)
    assert run.converged and run.model == fit.model
    assert compared(fit.model, run.draws, fit.params) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_starts": 2}, "num_starts"),
        ({"sampler": "nuts"}, "sampler"),
        ({"sampler": "process-gibbs"}, "continuous time"),
    ],
)
def test_wrong_options_are_refused(options, message):
    model = follow_up.TIMED
    with pytest.raises(cj.InputError, match=message):
        panel = follow_up.as_panel(model, follow_up.study_of(model, 5, 3))
        cj.sample_posterior(KEY, model, panel, **options)
