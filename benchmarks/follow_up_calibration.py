"""Simulation-based calibration of the endings on a grid, and of continuous time with endings.

The model is a mixture of two coupled processes, with two causes and a covariate on their hazards. The
statistics are those of `family_calibration`, and `calibration` describes the method. As a check of its power,
one more run is told that the individuals who ended were only censored.
"""

import argparse
import dataclasses
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import chmm_jax as cj
from benchmarks.calibration import is_uniform
from benchmarks.family_calibration import ranks_in_a_chain

INDIVIDUALS, STEPS = 10, 4
COVARIATES = {"age": np.linspace(-1, 1, INDIVIDUALS)}
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, (INDIVIDUALS, STEPS)), axis=1)
GRID = cj.Model(
    (2, 2),
    2,
    causes=["death", "transplant"],
    ending_covariates=[cj.Covariate("age", center=0)],
    time_scale=12.0,
)
TIMED = dataclasses.replace(GRID, continuous_time=True, time_scale=6.0)


def sweep(model: cj.Model, data: object, warmup: int) -> object:
    return cj.mixture(model, data, cj.ffbs, "hmc", num_warmup=warmup)


def collapsed(model: cj.Model, data: object, warmup: int) -> object:
    return cj.collapsed_hmc(model, data, num_warmup=warmup)


# For each: the model, the algorithm, its warm-up, the steps between kept draws, and whether it should pass.
RUNS = {
    "grid-ffbs": (GRID, sweep, 200, 30, True),
    "grid-hmc": (GRID, collapsed, 200, 20, True),
    "continuous-hmc": (TIMED, collapsed, 200, 20, True),
    "grid-without-causes": (GRID, sweep, 200, 5, False),
}


def ranks(run: tuple, key: jax.Array) -> jax.Array:
    model, build, warmup, thin, knows_causes = run
    truth_key, data_key, *keys = jax.random.split(key, 4)
    truth, times = cj.sample_prior(truth_key, model), TIMES if model.continuous_time else None
    study = cj.simulate(
        data_key, model, truth, INDIVIDUALS, STEPS, covariates=COVARIATES, times=times
    )
    data = cj.prepare(
        model,
        study.observations.at[::2, 1].set(-1),
        COVARIATES,
        times=times,
        end_time=study.end_time,
        end_cause=jnp.where(knows_causes, study.end_cause, 0),
    )
    return ranks_in_a_chain(keys, model, data, truth, build(model, data, warmup), warmup, thin)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=list(RUNS))
    parser.add_argument("--replicates", type=int, default=200)
    options, as_expected = parser.parse_args(), True
    keys = jax.random.split(jax.random.key(0), options.replicates)
    for name in options.runs:
        found = cj.batch_map(jax.jit(functools.partial(ranks, RUNS[name])), keys)
        as_expected &= is_uniform(name, found) == RUNS[name][-1]
    sys.exit(not as_expected)


if __name__ == "__main__":
    main()
