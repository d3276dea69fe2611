"""Results do not depend on the pieces, the threads or the devices. As a program, this file uses two."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.runtime import batching, machine, threads

ROWS = np.random.default_rng(0).normal(size=(37, 50)).astype(np.float32)


@pytest.fixture(params=["cores", "devices"])
def anywhere(request, monkeypatch):
    monkeypatch.setattr(batching, "is_one_cpu", lambda: request.param == "cores")


def check_order(at_once):
    keys = jax.random.split(jax.random.key(0), len(ROWS))
    items = zip(keys, ROWS, strict=True)
    found = cj.batch_map(lambda x: (jax.random.bits(x[0]), x[1].max()), items, at_once=at_once)
    bits, largest = zip(*found, strict=True)
    np.testing.assert_array_equal(bits, jax.vmap(jax.random.bits)(keys))
    np.testing.assert_array_equal(largest, ROWS.max(1))


@pytest.mark.parametrize("at_once", [None, 1, 2, 100])
def test_each_item_gets_its_own_result_in_order(anywhere, at_once):
    check_order(at_once)


def test_items_are_taken_a_piece_at_a_time(anywhere):
    endless = itertools.count()
    found = cj.batch_map(lambda x: 2 * x, endless, at_once=2)
    assert list(itertools.islice(found, 5)) == [0, 2, 4, 6, 8] and next(endless) < 50
    assert not list(cj.batch_map(lambda x: x, []))


def test_a_piece_shrinks_until_it_fits_the_memory(monkeypatch):
    sizes, stacked = [], batching._stacked
    monkeypatch.setattr(batching, "is_one_cpu", lambda: False)
    monkeypatch.setattr(batching, "_stacked", lambda *x: sizes.append(x[1]) or stacked(*x))
    monkeypatch.setattr(machine, "num_bytes", lambda: 10 * ROWS[0].nbytes)
    np.testing.assert_array_equal(list(cj.batch_map(lambda x: -x, ROWS)), -ROWS)
    assert 1 < sizes[-1] <= 5 < sizes[0]


def test_devices_refuse_items_of_several_sizes(monkeypatch):
    monkeypatch.setattr(batching, "is_one_cpu", lambda: False)
    with pytest.raises(cj.InputError, match="once for each size"):
        list(cj.batch_map(lambda x: x, [np.zeros(2), np.zeros(3)]))


@pytest.mark.slow
def test_folds_side_by_side_score_as_they_do_in_turn(monkeypatch):
    model, observations = cj.Model((2,)), np.random.default_rng(0).integers(2, size=(20, 3, 1))
    brief, found = {"num_chains": 1, "num_warmup": 20, "num_samples": 20, "num_starts": 1}, []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "num_cores", lambda cores=cores: cores)
        found.append(cj.kfold(observations, model, 4, **brief).pointwise)
    np.testing.assert_array_equal(*found)


@pytest.mark.slow
def test_two_devices_share_the_items_and_fit_as_one_does():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-m", "tests.runtime.test_batching"]
    assert not subprocess.run(command, cwd=Path(__file__).parents[2], env=environment).returncode


def check_fits():
    """With tests that never err, the share of first states has a Beta posterior."""
    model, positives = cj.Model((2,), error_free_channels=[0]), np.array([2, 10, 17])
    data = (np.arange(20) < positives[:, None])[:, :, None, None] * np.ones((2, 1), int)

    def fitted(observations):
        run = cj.sample_posterior(jax.random.key(0), model, observations)
        return run.draws.initial[..., 1].mean(), run.ess

    means, ess = np.transpose(list(cj.batch_map(fitted, data)))
    exact = (positives + 1) / 22
    assert (abs(means - exact) < 5 * np.sqrt(exact * (1 - exact) / 23 / ess)).all()


if __name__ == "__main__":
    assert jax.device_count() == 2
    check_order(5)
    check_fits()
