"""Each example runs, in brief, and comes near the truth that it simulated."""

import json
import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out.splitlines()

    return run


# Each limit is about five standard errors at the example's sample size.
@pytest.mark.parametrize(
    ("name", "sweeps", "limit"),
    [
        ("custom_loop", 100, 0.14),
        ("gaussian_emissions", 40, 0.16),
        pytest.param("many_fits", 100, 0.28, marks=pytest.mark.lightly_optimised),
    ],
)
@pytest.mark.slow
def test_examples(run, name, sweeps, limit):
    assert 0 < float(run(name, sweeps)[-1].split()[-1]) < limit


@pytest.mark.slow
def test_numpyro_finds_the_spread_and_the_states_behind_the_swabs(run):
    (*_, truth), (*_, mean, sd), (*_, error) = map(str.split, run("numpyro_factor", 40))
    assert 0 < float(error) < 0.3
    assert abs(float(mean) - int(truth)) < 5 * float(sd) < int(truth) / 2


@pytest.mark.slow
def test_a_neural_transition_learns_the_simulated_one(run):
    """The best model that ignores the dose errs by 0.08, and the best that ignores the other site by 0.1."""
    before, after, swabs, decoded = (float(x.split()[-1]) for x in run("neural_transition", 300))
    assert after < 0.05 < 0.1 < before
    assert decoded < swabs


def test_the_plain_samplers_are_as_exact_as_they_should_be(run):
    particles, factorised, exact = (float(line.split()[-1]) for line in run("paper_samplers", 50))
    assert exact < 1e-4 < min(particles, factorised)


@pytest.mark.calibration
@pytest.mark.optimised
def test_the_cattle_model(run, real_data):
    first, last = run("cattle", real_data / "ecoli_cattle.csv", "--sweeps", 240)
    assert first.endswith("-1679.4057")
    published = [
        (0.009, 0.001),
        (0.011, 0.002),
        (9.365, 0.743),
        (0.098, 0.025),
        (0.777, 0.022),
        (0.466, 0.022),
    ]
    for found, (mean, sd) in zip(json.loads(last).values(), published, strict=True):
        assert abs(found - mean) < 2.5 * sd  # A run this short has few effective draws.
