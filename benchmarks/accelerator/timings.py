"""The workloads that have targets on an H100, at full size or scaled down. All times include compiling."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import chmm_jax as cj
from benchmarks import many_fits
from benchmarks.accelerator import studies
from benchmarks.accelerator.figures import Figure
from chmm_jax.panel.inputs import Observations

_BRIEF = {"num_starts": 1, "num_warmup": 50, "num_samples": 50}


class Timed(NamedTuple):
    """What was run, and figures of which the first is its seconds."""

    workload: str
    figures: list[Figure]


class Target(NamedTuple):
    """How many times as fast as two CPU cores an H100 should be, and in how many seconds it should end."""

    run: Callable[[bool], Timed]
    ratio: float
    seconds: float | None = None


def _trials(is_full: bool) -> Timed:
    count, patients = (256, 1000) if is_full else (2, 100)
    options = {} if is_full else {"num_starts": 3, "num_samples": 50, "max_thin": 1}
    found = many_fits.vectorised(many_fits.trials(count, patients, 0), 0, **options)
    workload = f"{count} simulated trials of {patients:,} patients in one vmap"
    return Timed(workload, [Figure(*item) for item in found.items()])


def _fit(workload: str, data: Observations, model: cj.Model, is_full: bool) -> Timed:
    began = time.perf_counter()
    fit = cj.fit(data, model, progress=False, **({} if is_full else _BRIEF))
    found = {
        "seconds": time.perf_counter() - began,
        "of them sampling": fit.history["seconds"],
        "converged": fit.history["ending"] == "converged",
        "chains": fit.posterior.sizes["chain"],
        "uses hmc": fit.settings.sampler == "hmc",
    }
    return Timed(workload, [Figure(*item) for item in found.items()])


def _labs(is_full: bool) -> Timed:
    """Four signs and two laboratory values, and so 96 joint states; scaled down, one of each."""
    states = (2, 2, 2, 3, 2, 2) if is_full else (2, 2)
    if is_full and "CHMM_JAX_DATA" in os.environ:
        panel = cj.read_panel(
            Path(os.environ["CHMM_JAX_DATA"]) / "pbcseq.csv",
            id="id",
            time="day",
            channels=["ascites", "hepato", "spiders", "edema", "bili", "albumin"],
            families={"bili": "lognormal", "albumin": "gaussian"},
            step=182.5,
        )
        return _fit("a fit of pbcseq with two laboratory values", panel, cj.Model(states, 2), True)
    (patients, steps), signs = ((312, 29), 4) if is_full else ((40, 5), 1)
    rng, chance = np.random.default_rng(0), np.resize([0.03, 0.15], patients)
    hidden = studies.hidden_states(rng, chance, steps, len(states))
    values = np.dstack(
        [studies.results_of(rng, hidden[..., :signs]), rng.normal(3 * hidden[..., signs:])]
    )
    if is_full:
        values[..., 3] += studies.hidden_states(rng, chance, steps)[..., 0]
    model = cj.Model(states, 2, families=dict.fromkeys(range(signs, len(states)), "gaussian"))
    workload = f"a fit of {patients} simulated patients with {model.num_joint_states} joint states"
    return _fit(workload, values, model, is_full)


def _patients(is_full: bool) -> Timed:
    count = 100_000 if is_full else 100
    observations = many_fits.trials(1, count, 0)[0]
    return _fit(f"a fit of {count:,} simulated patients", observations, many_fits.MODEL, is_full)


TARGETS = {
    "trials": Target(_trials, ratio=50, seconds=60),
    "labs": Target(_labs, ratio=5),
    "patients": Target(_patients, ratio=20),
}
