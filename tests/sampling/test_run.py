"""Chunks, thinning and the rules for stopping, with a sampler whose behaviour is known."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.chains import placement
from chmm_jax.chains.driver import Driver
from chmm_jax.chains.gibbs import FFBS
from chmm_jax.chains.sampler import Starts
from chmm_jax.model import space
from chmm_jax.panel.inputs import Inputs
from chmm_jax.sampling import run as runs
from chmm_jax.sampling.settings import Settings

MODEL = cj.Model((2,))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Autoregression(FFBS):
    """Each chain hovers around its own start."""

    memory: float = 0
    statistics = ("count",)
    per_individual = False

    def init(self, rng_key, coordinates, tuning, data):
        return coordinates, jnp.zeros_like(coordinates), jnp.zeros(())

    def step(self, rng_key, state, tuning, data, iteration):
        centre, offset, count = state
        offset = self.memory * offset + 0.1 * jax.random.normal(rng_key, offset.shape)
        return (centre, offset, count + 1), space.constrain(MODEL, centre + offset)[0], (count + 1,)


def autoregression(memory):
    return Autoregression(MODEL, (0,), 1, "hmc", 0.8, memory=memory)


def finished(memory, apart=0, **options):
    run = runs.Run(
        MODEL,
        Inputs(np.zeros((1, 1, 1), int)).panel(MODEL),
        Settings("ffbs", num_warmup=7, **options),
    )
    run.sampler = autoregression(memory)
    run.find_starts = lambda _: Starts.with_no_known_mode(MODEL, apart * np.eye(run.num_chains, 5))
    run.sample()
    return run


def test_a_run_of_open_length_goes_on_until_it_converges_and_thins_as_it_goes(monkeypatch):
    monkeypatch.setattr(runs, "_MOST_DRAWS", 1000)
    run = finished(0.95)
    thin, count = run.settings.thin, run.settings.num_samples
    assert run.ending == "converged" and thin > 1 and 500 <= count <= 1000
    np.testing.assert_array_equal(run.draws()[1]["count"][0], 7 + thin * np.arange(1, count + 1))
    repeated = finished(0.95, num_samples=count, thin=thin)
    assert repeated.ending == "counts"
    np.testing.assert_array_equal(repeated.progress.kept(), run.progress.kept())


def test_an_accelerator_ends_after_fewer_iterations_of_more_chains(request):
    few = finished(0.5)
    request.getfixturevalue("as_on_a_gpu")
    many = finished(0.5)
    assert (few.settings.num_chains, many.settings.num_chains) == (4, 32)
    assert few.ending == many.ending == "converged"
    assert many.progress.iteration < 0.6 * few.progress.iteration


def test_a_run_that_has_converged_at_its_first_check_ends_there():
    run = finished(0)
    assert (run.ending, run.settings.num_samples) == ("converged", 1000)


@pytest.mark.parametrize(
    ("options", "ending"), [({"max_seconds": 1e-9}, "budget"), ({"thin": 20}, "modes")]
)
def test_a_run_that_cannot_converge_ends(options, ending):
    assert finished(0.5, apart=3, **options).ending == ending


@pytest.mark.parametrize(("grace", "ending"), [(None, "budget"), (1e6, "converged")])
def test_a_run_that_is_on_course_may_outlast_its_budget_by_its_grace(grace, ending):
    assert finished(0.95, max_seconds=1e-9, grace_seconds=grace).ending == ending


def test_a_larger_budget_never_gives_less_time():
    budgets = [60, 299, 300, 300.5, 900, 1500, 4000]
    latest = [Settings(max_seconds=budget).latest_seconds for budget in budgets]
    assert latest == [60, 299, 1500, 1500, 1500, 1500, 4000]
    assert Settings(max_seconds=900, grace_seconds=0).latest_seconds == 900


def test_a_run_that_is_off_course_gets_no_grace(monkeypatch):
    monkeypatch.setattr(runs.diagnostics, "rhat_and_ess", lambda _: (np.full(1, 1e15), np.ones(1)))
    monkeypatch.setattr(runs.diagnostics, "meet_targets", lambda *_: np.zeros(1, bool))
    assert finished(0.95, max_seconds=1e-9, grace_seconds=1e6).ending == "budget"


def test_chains_under_vmap_make_the_draws_of_chains_on_threads(monkeypatch):
    draws = []
    for vectorised in (False, True):
        if vectorised:
            monkeypatch.setattr(
                placement, "executor_for", functools.partial(placement.OnMesh, vectorised=True)
            )
        driver = Driver(autoregression(0.5), None, 3, 0, placement.choose(1, "auto", 3, 1))
        progress = driver.blank()
        progress.goal = 30
        while progress.iteration < progress.goal:
            driver.advance(progress, 10)
        draws.append(progress.kept())
    assert draws[0].shape[:2] == (3, 20) and (draws[0][0] != draws[0][1]).any()
    np.testing.assert_allclose(*draws, atol=1e-5)
