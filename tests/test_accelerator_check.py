"""The check of a device notices faults, goes on past them, and keeps what it has found."""

import json

import jax
import numpy as np
import pytest

import chmm_jax as cj
from benchmarks.accelerator import __main__ as command
from benchmarks.accelerator import figures, timings
from benchmarks.accelerator.figures import Figure


def rows_in(folder):
    return [json.loads(line) for line in (folder / command.RESULTS).read_text().splitlines()]


@pytest.mark.parametrize(
    ("fault", "failing"),
    [
        (lambda x: x, []),
        (lambda x: x + np.array([0.2, 0, 0]), ["shift"]),
        (lambda x: x * np.array([1, 0.85, 1]), ["spread"]),
        (lambda x: np.repeat(x[:, :4], 500, 1), ["Monte Carlo error"]),
    ],
    ids=["none", "shifted", "narrow", "stuck"],
)
def test_draws_from_another_density_fail(fault, failing):
    rng = np.random.default_rng(0)
    root = np.tril(rng.normal(size=(3, 3)), -1) + np.diag([0.01, 1, 5])
    noise = fault(rng.normal(size=(4, 2000, 3)))
    found = figures.of_draws(3 + noise @ root.T, -noise @ np.linalg.inv(root))
    failed = [figure.name.split(",")[0] for figure in found if not figure.passes]
    assert set(failing) <= set(failed) and bool(failed) == bool(failing)


def test_other_shares_and_nan_fail():
    assert figures.of_shares("", np.array([0.0, 0.31]), np.array([0.0, 0.3]), 5000).passes
    assert not figures.of_shares("", np.array([0.0, 0.36]), np.array([0.0, 0.3]), 5000).passes
    assert not figures.to_rounding("", np.array([0, np.nan]), np.zeros(2), 1).passes


def test_a_device_with_reduced_precision_fails_and_the_other_parts_still_run(tmp_path, monkeypatch):
    smooth = cj.smooth

    def in_tensor_float(hmm):
        if jax.enable_x64.value:
            return smooth(hmm)
        return smooth(jax.tree.map(lambda x: jax.lax.reduce_precision(x, 8, 10), hmm))

    monkeypatch.setattr(cj, "smooth", in_tensor_float)
    monkeypatch.setitem(command.CHECKS, "ffbs", lambda: 1 / 0)
    assert command.main(["smooth", "ffbs", "viterbi", "--out", str(tmp_path)]) == 1
    imprecise, broken, right = rows_in(tmp_path)
    assert not imprecise["passed"] and "error" not in imprecise
    assert not broken["passed"] and "ZeroDivisionError" in broken["error"]
    assert right["passed"] and right["figures"]


def test_a_run_that_is_cut_off_keeps_its_results(tmp_path, monkeypatch):
    def interrupted():
        raise KeyboardInterrupt

    monkeypatch.setitem(command.CHECKS, "smooth", lambda: [Figure("error", 0.5, 1)])
    monkeypatch.setitem(command.CHECKS, "viterbi", interrupted)
    with pytest.raises(KeyboardInterrupt):
        command.main(["latent", "--out", str(tmp_path)])
    assert [(row["part"], row["passed"]) for row in rows_in(tmp_path)] == [("smooth", True)]


def test_only_full_workloads_are_held_to_the_targets(tmp_path, monkeypatch, capsys):
    seconds = iter([1, 600, 20])
    target = timings.Target(lambda _: timings.Timed("work", [Figure("seconds", next(seconds))]), 50)
    monkeypatch.setitem(timings.TARGETS, "trials", target)
    printed = []
    for options in ([], ["--full"], ["--full", "--baseline", str(tmp_path)]):
        assert command.main(["trials", "--out", str(tmp_path), *options]) == 0
        printed.append(capsys.readouterr().out)
    assert "SCALED DOWN" in printed[0] and "target" not in printed[0]
    assert "no baseline" in printed[1] and "30× (at least 50×: MISSED)" in printed[2]
