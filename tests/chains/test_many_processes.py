"""The route of a fit whose joint state is too large to enumerate, on models where it is not."""

import dataclasses
import functools

import chex
import jax
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.chains import driver, tallies
from chmm_jax.kernels.gibbs import processes
from chmm_jax.likelihood import collapsed
from chmm_jax.likelihood.layout import lay_out
from chmm_jax.model import space, symmetry
from chmm_jax.modes import numbering, peaks, search
from chmm_jax.numerics import tiles
from chmm_jax.posterior import individuals
from chmm_jax.storage.checkpoint import Checkpoint
from tests import reference, studies

pytestmark = pytest.mark.lightly_optimised
MODEL = cj.Model((2, 2, 2), 2)


def opposite_couplings(individuals, steps, strength):
    """Each process copies its neighbour in one cluster, and does the opposite in the other."""
    coupling, half = np.zeros(MODEL.blocks["coupling"].shape), np.array([-0.5, 0.5])
    for process in range(3):
        coupling[:, process, process - 1, 1] = np.multiply.outer([[strength], [-strength]], half)
    emission = np.broadcast_to([[0.97, 0.03], [0.05, 0.95]], (2, 3, 2, 2))
    intercept = np.array([[-0.4], [0.4]]) * half - coupling.sum((2, 3)) / 2
    truth = cj.Params(
        np.array([0.65, 0.35]), np.full((2, 3, 2), 0.5), intercept, coupling, emission
    )
    return cj.simulate(jax.random.key(0), MODEL, truth, individuals, steps)


@pytest.mark.calibration
def test_the_sweep_agrees_with_the_collapsed_sampler_on_parameters_and_individuals(
    monkeypatch, tmp_path
):
    """Without the coupling the clusters are alike, so only a trial under the true model finds them."""
    simulated = opposite_couplings(150, 6, 3.0)
    observations = np.array(simulated.observations)
    observations[:40, 4:] = observations[30:90, 1, 0] = -1
    exact = cj.fit(observations, MODEL, "hmc")
    monkeypatch.setattr(search, "_AFFORDABLE_FOR_HOPS", 0)
    fit = cj.fit(observations, MODEL, "process-gibbs")
    assert fit.verdict.headline.startswith("Converged:")
    assert "approximate-individuals" not in {finding.code for finding in fit.verdict.findings}
    ours, theirs = fit.summary(), exact.summary()
    z = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    assert z.abs().max() < reference.z_limit(len(z))

    data = cj.prepare(MODEL, observations)
    expected, _ = individuals.average(individuals.marginals, MODEL, exact.params, data, 0, 6000)
    fit.save(tmp_path / "fit.nc")
    stored = cj.load(tmp_path / "fit.nc").individuals
    for name, values in zip(("cluster", "state"), expected, strict=True):
        found, error = (stored[f"{name}_probability{end}"].values for end in ("", "_mcse"))
        doubtful = (values > 0.05) & (values < 0.95)
        z = (found - values)[doubtful] / error[doubtful]
        assert 0.6 < np.sqrt(np.mean(z**2)) < 1.4 and np.abs(found - values).max() < 0.1


def test_a_tally_follows_clusters_that_change_places_and_knows_its_error():
    rng, sweeps, count = np.random.default_rng(0), 900, 400
    model = cj.Model((2,), 2)
    truth = reference.random_params(rng, cj.Params, (2,), 2)
    # Each label is kept with probability 0.8, and otherwise drawn anew: 9 sweeps an effective draw.
    labels = np.empty((sweeps, count), int)
    for sweep in range(sweeps):
        kept = (rng.random(count) < 0.8) & (sweep > 0)
        labels[sweep] = np.where(kept, labels[sweep - 1], rng.random(count) < 0.3)
    swapped = rng.integers(2, size=sweeps)
    raw = jax.tree.map(lambda x: x[np.stack([swapped, 1 - swapped], 1)], truth)

    def add(tally, row):
        return tallies.add(tally, model, (0, 1), *row), None

    states = labels[:, :, None, None]
    rows = raw, labels ^ swapped[:, None], states
    tally = jax.device_get(jax.lax.scan(add, tallies.empty(model, truth, states[0]), rows)[0])
    draws = jax.tree.map(lambda x: x[None, None], truth)
    (clusters, in_state), (error, _), total = tallies.averages([tally], model, None, draws, 1)
    np.testing.assert_allclose(clusters[:, 1], labels.mean(0), atol=1e-6)
    np.testing.assert_allclose(in_state[:, 0, 0], clusters, atol=1e-6)
    assert total == sweeps
    assert np.sqrt(np.mean(error**2)) == pytest.approx((0.21 * 9 / sweeps) ** 0.5, rel=0.15)


def test_the_steps_say_which_state_and_model_they_need():
    observations, key = np.zeros((3, 3, 3), int), jax.random.key(0)
    params = cj.sample_prior(key, MODEL)
    plain, tuned = (
        jax.eval_shape(kernel(MODEL, observations).init, params)
        for kernel in (cj.mixture, cj.process_gibbs)
    )
    with pytest.raises(cj.InputError, match=r"cj\.process_gibbs"):
        cj.steps.update_processes(key, plain, MODEL, observations)
    with pytest.raises(cj.InputError, match=r"cj\.mixture"):
        cj.steps.update_transition(key, tuned, MODEL, observations)
    with pytest.raises(cj.InputError, match=r"JointModel.*ffbs"):
        cj.fit(observations, cj.JointModel((2, 2, 2)), "process-gibbs")


@pytest.mark.parametrize("is_large", [False, True])
def test_short_steps_conserve_the_energy_with_every_covariate_and_constraint(is_large, monkeypatch):
    """A wrong gradient would leave the sweep exact but slow. A large data set has tiles and float64."""
    if is_large:
        monkeypatch.setattr(processes, "_MOST_PLAIN_TERMS", 0)
        monkeypatch.setattr(tiles, "size_for", lambda _: 100)
    model, rng = studies.MODEL, np.random.default_rng(0)
    covariates = studies.repeated(250, age=50 + 10 * rng.normal())[1]
    observations = rng.integers(-1, (2, 3), (250, 3, 2))
    algorithm = cj.process_gibbs(model, observations, covariates=covariates)
    state, data = algorithm.init(studies.params()), cj.prepare(model, observations, covariates)
    short = state.tuning.steps._replace(step_size=np.full((2, 2), 0.002, np.float32))
    state = state._replace(tuning=state.tuning._replace(steps=short))
    step = jax.jit(lambda key: cj.steps.update_processes(key, state, model, data, 0))
    moved, rates = zip(*map(step, jax.random.split(jax.random.key(0), 10)), strict=True)
    changes = [likelihood_of(x.position, data) - likelihood_of(state.position, data) for x in moved]
    assert np.min(rates) > 0.998 and np.abs(changes).mean() > 0.01


def likelihood_of(params, data):
    return cj.log_likelihood(studies.MODEL, params, data).sum()


def test_without_coupling_the_searchs_own_likelihood_has_the_exact_value_and_gradient():
    changes = {"coupling_mask": np.zeros((2, 2), bool), "transition_covariates": ()}
    model, rng = dataclasses.replace(studies.MODEL, **changes), np.random.default_rng(0)
    observations, covariates = rng.integers(-1, (2, 3), (30, 4, 2)), studies.repeated(30)[1]
    del covariates["dose"]
    data, x = cj.prepare(model, observations, covariates), rng.normal(size=space.num_free(model))

    def uncoupled(model, params, data):
        return collapsed.total(model, params, lay_out(model, data, approximation="uncoupled"))

    def at(function):
        return jax.jit(
            jax.value_and_grad(lambda x: function(model, space.constrain(model, x)[0], data).sum())
        )(x)

    for found, expected in zip(at(uncoupled), at(cj.log_likelihood), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_exchanged_states_are_put_right_unless_a_constraint_tells_them_apart():
    model, rng = cj.Model((2, 3), 2), np.random.default_rng(0)
    params = reference.random_params(rng, cj.Params, (2, 3), 2)
    accurate = (0.1 + np.eye(3)) * model.blocks["emission"].allowed
    params = params._replace(emission=accurate / np.maximum(accurate.sum(3, keepdims=True), 1))
    assert numbering.renumbered(model, params) is None

    fields = peaks.as_fields(model, [params])
    fields = symmetry.permute_states(model, fields, 1, np.array([[[0, 1, 2], [2, 0, 1]]]))
    exchanged = peaks.first_of(model, fields)
    chex.assert_trees_all_close(numbering.renumbered(model, exchanged), params, atol=1e-6)
    worse = params._replace(emission=exchanged.emission)
    expected = float(cj.log_prior(model, params) - cj.log_prior(model, worse))
    gap = numbering.log_prior_of_states(model, params) - numbering.log_prior_of_states(
        model, exchanged
    )
    assert gap == pytest.approx(expected, rel=1e-4)
    one_way = dataclasses.replace(model, forbidden_transitions=[(1, 2, 0)])
    assert numbering.renumbered(one_way, exchanged) is None


def test_the_warm_up_alone_learns_whether_offers_of_another_cluster_are_taken():
    """A label that is known cannot change, and one that three results hardly inform often does."""
    model, sweeps, warmup = cj.Model((2,), 2), 400, 40
    observations = np.random.default_rng(0).integers(2, size=(6, 3, 1))

    @jax.jit
    def learnt(labels):
        data = cj.prepare(model, observations, labels=labels)
        algorithm = cj.process_gibbs(model, data, num_warmup=warmup)

        def step(state, key):
            state, _ = algorithm.step(key, state)
            return state, state.tuning.switch_probability

        start = algorithm.init(cj.sample_prior(jax.random.key(0), model))
        return jax.lax.scan(step, start, jax.random.split(jax.random.key(1), sweeps))[1]

    known, free = learnt(np.arange(6) % 2), learnt(np.full(6, -1))
    assert known[-1] < 0.1 < free[-1]
    assert np.ptp(known[warmup:]) == np.ptp(free[warmup:]) == 0


def test_a_stopped_run_goes_on_to_the_same_draws_and_tallies(tmp_path, monkeypatch):
    model, simulated = cj.Model((2, 2, 2), 2), opposite_couplings(20, 3, 3.0)
    start = cj.sample_prior(jax.random.key(0), model)
    options = {"num_chains": 2, "num_warmup": 10, "num_samples": 30, "initial_params": start}
    run = functools.partial(cj.fit, simulated.observations, model, "process-gibbs", **options)

    def stop(self):
        if self.run.progress is not None and self.run.progress.iteration >= 20:
            self.save()
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver, "_CHUNK_SECONDS", 0)
        patch.setattr(Checkpoint, "save_if_due", stop)
        run(checkpoint=tmp_path / "run.npz")
    resumed, whole = run(checkpoint=tmp_path / "run.npz"), run()
    assert "cluster_probability_mcse" in resumed.individuals
    assert resumed.posterior.equals(whole.posterior) and resumed.individuals.equals(
        whole.individuals
    )
