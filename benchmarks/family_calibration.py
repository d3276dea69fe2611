"""Simulation-based calibration of the emission families, in a mixture of two coupled processes.

Each family has a channel on both processes, with a covariate. A categorical channel on each names the states.
The statistics are the mixture's averages of every free entry, which do not depend on how the clusters are
numbered, and the log-likelihood. `calibration` describes the method.
"""

import argparse
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import chmm_jax as cj
from benchmarks.calibration import DRAWS, is_uniform
from chmm_jax.model.families.registry import FAMILIES

INDIVIDUALS, STEPS, WARMUP, THIN = 6, 3, 200, 40
COVARIATES = {"dose": np.linspace(-1, 1, INDIVIDUALS * STEPS).reshape(INDIVIDUALS, STEPS)}


def model_of(family: str) -> cj.Model:
    return cj.Model(
        (2, 2),
        2,
        channel_process=(0, 1, 0, 1),
        families=[family, family, None, None],
        emission_covariates=[cj.Covariate("dose", center=0)],
    )


def ranks_in_a_chain(
    keys: list,
    model: cj.Model,
    data: object,
    truth: cj.Params,
    algorithm: object,
    warmup: int,
    thin: int,
) -> jax.Array:
    """Rank the truth among the thinned draws of a chain that starts from the prior."""
    start_key, run_key = keys

    def step(state: tuple, key: jax.Array) -> tuple:
        state, _ = algorithm.step(key, state)
        return state, state.position

    def statistics(params: cj.Params) -> jax.Array:
        blocks = [(name, block) for name, block in model.blocks.items() if name != "weights"]
        averages = [params.weights @ getattr(params, n)[:, block.free[0]] for n, block in blocks]
        total = cj.log_likelihood(model, params, data).sum()
        return jnp.concatenate([*averages, jnp.array([params.weights.max(), total])])

    start = algorithm.init(cj.sample_prior(start_key, model), start_key)
    _, draws = jax.lax.scan(step, start, jax.random.split(run_key, warmup + DRAWS * thin))
    kept = jax.tree.map(
        lambda x, y: jnp.concatenate([x[None], y[warmup + thin - 1 :: thin]]), truth, draws
    )
    found = jax.vmap(statistics)(kept)
    return (found[1:] < found[0]).sum(0)


def ranks(model: cj.Model, key: jax.Array) -> jax.Array:
    truth_key, data_key, *keys = jax.random.split(key, 4)
    truth = cj.sample_prior(truth_key, model)
    simulated = cj.simulate(data_key, model, truth, INDIVIDUALS, STEPS, covariates=COVARIATES)
    data = cj.prepare(model, simulated.observations.at[0, 1].set(jnp.nan), COVARIATES)
    algorithm = cj.mixture(model, data, cj.ffbs, "hmc", num_warmup=WARMUP)
    return ranks_in_a_chain(keys, model, data, truth, algorithm, WARMUP, THIN)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "families", nargs="*", default=["binomial(5)" if x == "binomial" else x for x in FAMILIES]
    )
    parser.add_argument("--replicates", type=int, default=200)
    options, is_calibrated = parser.parse_args(), True
    keys = jax.random.split(jax.random.key(0), options.replicates)
    for family in options.families:
        found = cj.batch_map(jax.jit(functools.partial(ranks, model_of(family))), keys)
        is_calibrated &= is_uniform(family, found)
    sys.exit(not is_calibrated)


if __name__ == "__main__":
    main()
