"""A second fit of one model, to other data of the same size, compiles nothing."""

from unittest import mock

import jax.monitoring
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.likelihood import collapsed

INDIVIDUALS, STEPS = 80, 5
COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **details: (
        "backend_compile" in event and COMPILED.append(details.get("fun_name"))
    )
)


def states(rng):
    return np.cumsum(rng.random((INDIVIDUALS, STEPS, 1)) < rng.uniform(0.1, 0.3), axis=1) % 2


def with_an_arm(rng):
    observations = np.where(rng.random((INDIVIDUALS, STEPS, 1)) < 0.2, -1, states(rng))
    covariates = {"arm": rng.choice(["a", "b"], INDIVIDUALS)}
    return cj.fit(
        observations, cj.Model((2,), treatment="arm"), covariates=covariates, **length(rng)
    )


def with_readings_and_age(rng):
    """Their priors follow the data."""
    values = rng.uniform(1, 9) * (4 * states(rng) + rng.normal(size=(INDIVIDUALS, STEPS, 1)))
    model = cj.Model((2,), families=["gaussian"], transition_covariates=["age"])
    return cj.fit(values, model, covariates={"age": rng.normal(50, 10, INDIVIDUALS)}, **length(rng))


def with_deaths_in_continuous_time(rng):
    times = rng.uniform(0.2, 2, (INDIVIDUALS, STEPS)).cumsum(1)
    ends = {
        "end_time": times[:, -1] + rng.random(INDIVIDUALS),
        "end_cause": rng.integers(2, size=INDIVIDUALS),
    }
    model = cj.Model((2,), continuous_time=True, causes=["death"])
    return cj.fit(states(rng), model, times=times, **ends, **length(rng))


def length(rng):
    return {"num_samples": int(rng.integers(60, 120)), "num_warmup": 50, "progress": False}


@pytest.mark.slow
@pytest.mark.parametrize(
    "fitted", [with_an_arm, with_readings_and_age, with_deaths_in_continuous_time]
)
def test_other_data_of_the_same_size_reuse_every_program(fitted):
    rng = np.random.default_rng(0)
    jax.clear_caches()
    COMPILED.clear()
    fitted(rng)
    assert COMPILED
    COMPILED.clear()
    fitted(rng)
    assert not COMPILED


@pytest.mark.slow
def test_the_search_and_the_chains_trace_the_likelihood_once():
    jax.clear_caches()
    with mock.patch.object(collapsed, "total", wraps=collapsed.total) as total:
        with_an_arm(np.random.default_rng(0))
    assert total.call_count == 1
