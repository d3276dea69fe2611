"""What `fit` chooses for an accelerator. The CPU stands in for one, and runs its programs."""

import re

import jax
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.likelihood.series import Series
from chmm_jax.numerics import hardware, precision, tiles
from chmm_jax.panel.inputs import Inputs
from chmm_jax.runtime import compiling
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage.checkpoint import Checkpoint

MODEL = cj.Model((2, 2, 2), 2)


def planned(individuals=200, **options):
    observations = np.random.default_rng(0).integers(2, size=(individuals, 7, 3))
    return Run(MODEL, Inputs(observations).panel(MODEL), Settings(**options))


@pytest.mark.parametrize(
    ("options", "chains"),
    [
        ({}, 32),
        ({"individuals": 30_000}, 16),
        ({"individuals": 100_000}, 4),
        ({"max_gigabytes": 0.04}, 8),
        ({"num_chains": 3}, 3),
        ({"num_samples": 500}, 4),
    ],
)
def test_an_accelerator_gets_the_chains_that_cost_it_little(options, chains, request):
    assert planned(**options).settings.num_chains == options.get("num_chains", 4)
    request.getfixturevalue("as_on_a_gpu")
    run = planned(**options)
    assert (run.settings.sampler, run.settings.num_chains) == ("hmc", chains)


def test_a_run_keeps_its_chains_when_it_goes_on_elsewhere(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(hardware, "is_cpu", lambda: False)
        Checkpoint(tmp_path / "run.npz", planned())
    Checkpoint(tmp_path / "run.npz", resumed := planned())
    assert resumed.settings.num_chains == resumed.driver.num_chains == 32
    with pytest.raises(cj.InputError, match="num_chains was 32"):
        Checkpoint(tmp_path / "run.npz", planned(num_chains=4))


def test_tiles_follow_the_accelerators_memory(as_on_a_gpu, monkeypatch):
    sizes = []
    for gigabytes in (4, 64):
        monkeypatch.setattr(hardware, "accelerator_bytes", lambda size=gigabytes * 2**30: size)
        sizes.append(tiles.size_for(128))
    assert sizes == [2**16, 2**20]


def test_an_accelerator_gets_one_tile_of_series_whose_loop_has_a_fixed_length(as_on_a_gpu):
    layout = planned(5000).driver.executor.data
    assert type(layout.tiles) is Series and layout.num_tiles == 1 and not layout.tiles.stops_early


def test_an_accelerator_multiplies_at_full_precision(as_on_a_gpu):
    assert "HIGHEST" in compiling.Program(lambda x: x @ x).lower(np.eye(2)).as_text()


def test_an_accelerator_makes_the_sums_in_float64_side_by_side(as_on_a_gpu):
    def lost_in_float32(small, large):
        return precision.in_float64(lambda x, y: (x + y) - y, small, large)

    small, large = np.float32([1, 2, 3]), np.float32([1e9, 1e10])
    nested = jax.jit(jax.vmap(jax.vmap(lost_in_float32, (0, None)), (None, 0)))
    np.testing.assert_array_equal(nested(small, large), [small, small])
    text = nested.lower(small, large).as_text()
    assert "tensor<2x3xf64>" in text and "while" not in text


def test_a_leapfrog_step_makes_no_pass_in_float64_but_the_end_of_a_trajectory_does():
    model = cj.Model((2,))
    observations = np.random.default_rng(0).integers(2, size=(40_000, 7, 1))
    posterior = target.for_trajectories(model, target.laid_out(model, observations), np.float32(0))
    step = jax.jit(posterior.at).trace(np.zeros(5, np.float32), np.float32(0))
    end = jax.jit(posterior.refined).trace(step.out_info)
    in_float64 = [bool(re.search(r"f64\[", str(traced.jaxpr))) for traced in (step, end)]
    assert in_float64 == [False, True]
