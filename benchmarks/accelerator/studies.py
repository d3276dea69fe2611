"""Small simulated studies, each with one mode. NumPy makes them, so they are the same on any device."""

from typing import NamedTuple

import numpy as np

import chmm_jax as cj


class Study(NamedTuple):
    """`others` are the keywords that `cj.prepare` and `cj.fit` take beside the observations."""

    model: cj.Model | cj.JointModel
    observations: np.ndarray
    others: dict


def hidden_states(
    rng: np.random.Generator, chance: np.ndarray, steps: int, processes: int = 1
) -> np.ndarray:
    """Return binary states [N, T, C], which at each step change with each individual's `chance` [N]."""
    changes = rng.random((len(chance), steps, processes)) < chance[:, None, None]
    changes[:, 0] = rng.random(changes[:, 0].shape) < 0.5
    return changes.cumsum(1) % 2


def results_of(rng: np.random.Generator, states: np.ndarray) -> np.ndarray:
    """Test the states, with one result in twenty wrong."""
    return states ^ (rng.random(states.shape) < 0.05)


def _plain(model: cj.Model | cj.JointModel, individuals: int, steps: int) -> Study:
    rng = np.random.default_rng(0)
    states = hidden_states(rng, np.full(individuals, 0.15), steps, len(model.num_states))
    return Study(model, results_of(rng, states), {})


def categorical() -> Study:
    """Two coupled processes with missing results. Known labels keep the two clusters from changing places."""
    rng, clusters = np.random.default_rng(0), np.arange(120) % 2
    results = results_of(rng, hidden_states(rng, np.where(clusters, 0.4, 0.1), 5, 2))
    results[rng.random(results.shape) < 0.1] = -1
    labels = np.where(np.arange(120) < 80, clusters, -1)
    return Study(cj.Model((2, 2), 2), results, {"labels": labels})


def measured() -> Study:
    rng = np.random.default_rng(0)
    states = hidden_states(rng, np.full(100, 0.2), 4)
    values = np.dstack([rng.normal(3 * states, 1), rng.poisson(1 + 3 * states)])
    model = cj.Model((2,), channel_process=(0, 0), families=["gaussian", "poisson"])
    return Study(model, values, {})


def covariates() -> Study:
    rng = np.random.default_rng(0)
    dose = rng.uniform(-1, 1, 200)
    results = results_of(rng, hidden_states(rng, 0.2 + 0.1 * dose, 5))
    model = cj.Model((2,), initial_covariates=["dose"], transition_covariates=["dose"])
    return Study(model, results, {"covariates": {"dose": dose}})


def endings() -> Study:
    rng, steps = np.random.default_rng(0), 5
    states = hidden_states(rng, np.full(200, 0.15), steps)
    dies = rng.random((200, steps - 1)) < 0.05 + 0.15 * states[:, :-1, 0]
    last = np.where(dies.any(1), dies.argmax(1), steps - 1)
    results = np.where((np.arange(steps) <= last[:, None])[..., None], results_of(rng, states), -1)
    ends = {"end_time": last + dies.any(1), "end_cause": dies.any(1).astype(int)}
    return Study(cj.Model((2,), causes=["death"]), results, ends)


def continuous_time() -> Study:
    gaps = np.random.default_rng(1).uniform(0.5, 1.5, (100, 5))
    study = _plain(cj.Model((2,), continuous_time=True), *gaps.shape)
    return study._replace(others={"times": gaps.cumsum(1) - gaps[:, :1]})


def joint() -> Study:
    return _plain(cj.JointModel((2, 2)), 300, 5)


def large() -> Study:
    """So many results that a sum in float32 would be too coarse for a Metropolis test."""
    return _plain(cj.Model((2,)), 100_000, 7)
