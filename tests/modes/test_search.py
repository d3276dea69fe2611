"""The search finds the best mode, and a fit gives each mode its mass and each state one meaning."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import chmm_jax as cj
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model import symmetry
from chmm_jax.modes import pilots, starts
from chmm_jax.modes import search as strategies
from chmm_jax.sampling import mode_shares
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings
from tests import reference

pytestmark = pytest.mark.optimised
SWABS = Path(__file__).parents[2] / "examples" / "data" / "one_cluster.csv"


def sticky_series(rng, individuals, steps, first, stay):
    states = np.empty((individuals, steps), int)
    states[:, 0] = rng.random(individuals) < first
    for t in range(1, steps):
        states[:, t] = states[:, t - 1] ^ (rng.random(individuals) > stay)
    return states


def share_of_the_first_labelling(series):
    """The likelihood is the same with the states swapped, and the prior is 2 × P(first state = 0).

    So the share is the mean of that probability under a flat prior, here by importance sampling.
    """
    patterns, counts = np.unique(series, axis=0, return_counts=True)

    def log_posterior(x):
        first, wrong = special.expit(x[:, :1]), special.expit(x[:, 1:3])
        rising, total = special.expit(-2 * x[:, 3:]), -0.5 * (x[:, 3:] ** 2).sum(1)
        total += (special.log_expit(x[:, :3]) + special.log_expit(-x[:, :3])).sum(1)
        chance = 1 - first
        for shown in patterns.T[:, None]:
            low = (1 - chance) * np.where(shown, wrong[:, :1], 1 - wrong[:, :1])
            high = chance * np.where(shown, 1 - wrong[:, 1:], wrong[:, 1:])
            total += np.log(low + high) @ counts
            chance = (low * rising[:, :1] + high * rising[:, 1:]) / (low + high)
        return total

    peak = optimize.minimize(lambda x: -log_posterior(x[None])[0], [1, -2, -2, 1, -1])
    proposal = stats.multivariate_t(peak.x, 2 * peak.hess_inv, df=4, seed=0)
    points = proposal.rvs(40_000)
    return special.softmax(log_posterior(points) - proposal.logpdf(points)) @ special.expit(
        points[:, 0]
    )


def test_two_modes_get_their_known_shares(tmp_path):
    rng = np.random.default_rng(0)
    series = sticky_series(rng, 400, 6, 0.3, 0.9) ^ (rng.random((400, 6)) < 0.08)
    model = cj.Model((2,), priors=cj.Priors(initial=[2, 1], emission=1))
    fit, expected = cj.fit(series[..., None], model), share_of_the_first_labelling(series)
    modes, is_first = fit.modes(), fit.params.emission[:, :, 0, 0, 0, 0] > 0.5
    assert 0.65 < expected < 0.75 and fit.verdict.converged
    assert (is_first == (fit.sample_stats["mode"] == 0)).all()
    assert 0 < modes["share_mcse"][0] < 0.02
    assert abs(is_first.mean() - expected) < reference.z_limit(1) * modes["share_mcse"][0]
    assert abs(modes["estimated_share"][0] - expected) < 0.1 and not fit.loo().other_modes
    fit.report(tmp_path / "report.html")
    assert "<h3>Modes</h3>" in (tmp_path / "report.html").read_text()


def three_subgroups(individuals):
    """Two clusters must merge two of the subgroups, and each choice is a mode."""
    rng = np.random.default_rng(1)
    group = rng.choice(3, individuals, p=[0.4, 0.32, 0.28])
    chance = np.where(group[:, None] == np.arange(3), 0.8, 0.1)
    observations = (rng.random((individuals, 3, 3)) < chance[:, None]).astype(int)
    known = [(c, k, k, 0.98) for c in range(3) for k in range(2)]
    return observations, cj.Model(
        (2, 2, 2), 2, coupling_mask=np.zeros((3, 3), bool), fixed_emission=known
    )


@pytest.mark.calibration
def test_every_seed_finds_the_best_of_three_modes_even_from_a_sample(monkeypatch):
    observations, model = three_subgroups(6000)
    searches = [cj.find_modes(observations, model, seed=seed) for seed in range(3)]
    assert not cj.find_modes(observations, model, num_starts=2).converged
    monkeypatch.setattr(strategies, "_SAMPLE_SIZES", (1500,))
    monkeypatch.setattr(Layout, "gradient_seconds", lambda x, _: 1e-5 * x.tiles.counts.sum())
    searches.append(cj.find_modes(observations, model))
    target = jax.jit(jax.value_and_grad(cj.collapsed_nuts.logdensity(model, observations)))
    for search in searches:
        best = search.modes[0]
        value, gradient = target(best.coordinates)
        assert search.converged and search.exact and best.share > 0.99
        assert value == pytest.approx(best.logdensity, abs=0.05)
        assert value == pytest.approx(searches[0].modes[0].logdensity, abs=0.3)
        assert best.covariance is None or gradient @ best.covariance @ gradient < 0.1
        # The largest subgroup has a cluster to itself.
        assert best.params.initial[1, 0, 1] > 0.7 and (best.params.initial[1, 1:, 1] < 0.2).all()


@pytest.mark.calibration
def test_a_broad_low_peak_is_weighed_however_far_below_the_highest(monkeypatch):
    """A second cluster that fits noise gives the highest peak, and an empty one holds the mass."""
    monkeypatch.setattr(strategies, "_WINDOW", 1e-3)
    panel = cj.read_panel(SWABS, id="patient", time="month", channels=["nares", "throat", "skin"])
    run = Run(cj.Model((2, 2, 2), 2), panel, Settings())
    best = run.find_modes().modes[0]
    smaller = [peak.params.weights.min() for peak in best.peaks]
    assert min(smaller) < 0.02 and best.params.weights.min() > 0.1


@pytest.mark.parametrize(
    "sampler", ["auto", "nuts", pytest.param("ffbs", marks=pytest.mark.calibration)]
)
def test_a_mirrored_start_gives_the_same_posterior(sampler):
    """Process 0 drives process 1, so the coupling prior depends on which of its states is the first."""
    rng = np.random.default_rng(0)
    source = sticky_series(rng, 80, 4, 0.5, 0.8)
    target = rng.random(source.shape) < 0.15 + 0.6 * np.roll(source, 1, 1)
    observations = np.stack([np.where(rng.random(source.shape) < 0.1, 1, 2 * source), target], 2)
    model = cj.Model((2, 2), num_symbols=(3, 2))
    start = cj.find_modes(observations, model).modes[0].params
    fields = {name: getattr(start, name)[None].copy() for name in model.blocks}
    fields = symmetry.permute_states(model, fields, 0, np.array([[[1, 0]]]))
    mirror = cj.Params(**{name: values[0] for name, values in fields.items()})
    options = {
        "num_chains": 2,
        "num_warmup": 150,
        "num_samples": 2000 if sampler == "ffbs" else 500,
    }
    first, second = (
        cj.fit(observations, model, sampler, initial_params=x, seed=seed, **options).summary()
        for seed, x in enumerate((start, mirror))
    )
    z = (first["mean"] - second["mean"]) / np.hypot(first["mcse"], second["mcse"])
    assert z.abs().max() < reference.z_limit(len(z))


def test_a_sparse_prior_on_the_weights_samples_without_divergences():
    rng = np.random.default_rng(0)
    series = sticky_series(rng, 200, 7, 0.5, np.repeat([0.3, 0.95], 100))
    fit = cj.fit(
        series[..., None], cj.Model((2,), 3, priors=cj.Priors(weights=0.01)), num_samples=500
    )
    assert fit.sample_stats["diverging"].mean() < 0.002
    assert (
        np.median(fit.params.weights[..., 2]) < 1e-6 < 0.3 < np.median(fit.params.weights[..., 1])
    )


def test_bridge_sampling_finds_a_known_mass():
    rng, target = np.random.default_rng(0), stats.t(5, 0.3)
    own, proposed = target.rvs(4000, rng), rng.normal(size=4000)
    ratios = (7 + target.logpdf(x) - stats.norm.logpdf(x) for x in (own, proposed))
    assert pilots.bridged(*ratios) == pytest.approx(7, abs=reference.z_limit(1) * 0.5 / 4000**0.5)


def test_every_comparable_mode_gets_a_chain_and_a_negligible_one_none():
    assert starts.allotted(np.array([0.9, 0.08, 0.02]), 4).tolist() == [3, 1, 0]
    assert starts.num_sampled([0.9, 0.0999, 0.0001]) == 2


def test_a_score_uses_one_mode_unless_the_shares_are_settled():
    rng = np.random.default_rng(0)
    search, values = {"modes": [{"share": 0.6}, {"share": 0.4}]}, rng.normal(size=(4, 300, 2))
    crossing, stuck = rng.integers(2, size=(4, 300)), np.repeat([[0], [0], [1], [1]], 300, 1)
    assert mode_shares.in_one_mode(values, None, crossing, search).all()
    assert (mode_shares.in_one_mode(values, None, stuck, search) == (stuck == 0)).all()
    apart = mode_shares.in_one_mode(values + 10 * stuck[..., None], None, None, None)
    assert (apart == (stuck == 0)).all()


def a_trait_and_two_subgroups(individuals, seed):
    """A strong trait shifts a reading. The subgroups differ, far less, in how often a sign changes."""
    rng = np.random.default_rng(seed)
    is_restless = rng.random(individuals) < 0.5
    sign = sticky_series(rng, individuals, 12, 0.5, np.where(is_restless, 0.25, 0.9))
    reading = 3 * rng.normal(size=(individuals, 1)) + rng.normal(size=sign.shape)
    return np.stack([sign, reading], axis=2), is_restless


def test_clusters_are_not_spent_on_a_trait_that_a_random_effect_explains():
    observations, is_restless = a_trait_and_two_subgroups(150, 0)
    plain = cj.Model((2, 1), 2, families=["categorical", "gaussian"], error_free_channels=[0])
    mixed = dataclasses.replace(plain, formulas={1: "(1 | id)"}, groups={"id": 150})
    means = cj.find_modes(observations, plain).modes[0].params.location[:, 1, 0]
    assert np.ptp(means) > 3  # Without the effect, the clusters are the high and the low readings.
    fit = cj.fit(observations, mixed, num_samples=100, progress=False)
    agreement = (fit.clusters()["cluster"].to_numpy() == is_restless).mean()
    assert max(agreement, 1 - agreement) > 0.9 and fit.history["search"]["converged"]
