"""How `select` runs its fits."""

import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.sampling.run import Run


@pytest.mark.slow
def test_fits_side_by_side_are_those_made_in_turn(monkeypatch):
    observations = np.random.default_rng(0).integers(2, size=(30, 4, 1))
    brief = {
        "num_chains": 2,
        "num_warmup": 20,
        "num_samples": 30,
        "num_starts": 1,
        "progress": False,
    }
    found = []
    for is_quick in (True, False):
        monkeypatch.setattr(Run, "is_quick", is_quick)
        found.append(cj.select(observations, cj.Model((2,)), (1, 2), **brief))
    pd.testing.assert_frame_equal(found[0].table, found[1].table)
    assert [(key, fit.model.num_clusters) for key, fit in found[0].fits.items()] == [(1, 1), (2, 2)]
