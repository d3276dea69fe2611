"""Simulation-based calibration (Talts et al. 2018), with all replicates under one vmap.

Each replicate draws parameters from the prior, simulates data, and ranks the truth among thinned
posterior draws from a start that does not know it. The ranks of a correct sampler are uniform. The
statistics are every estimated entry and the log-likelihood, which shows errors that they miss.
"""

import argparse
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import chmm_jax as cj

MODEL = cj.Model((2, 2))
INDIVIDUALS, STEPS, DRAWS, BINS = 25, 5, 19, 5


def wrong_latent(hmm: cj.CoupledHMM) -> object:
    return cj.particle_filter(hmm, num_particles=1)


def gibbs(latent: object, observations: jax.Array, warmup: int) -> object:
    return cj.mixture(MODEL, observations, latent, "hmc", num_warmup=warmup)


# For each: the algorithm, its warm-up, the steps between kept draws, and whether it should pass.
SAMPLERS = {
    "nuts": (
        lambda x, warmup: cj.collapsed_nuts(MODEL, x, num_warmup=warmup, max_num_doublings=5),
        120,
        5,
        True,
    ),
    "particle-gibbs": (
        functools.partial(gibbs, functools.partial(cj.particle_gibbs, num_particles=3)),
        200,
        25,
        True,
    ),
    "particle-filter, 1 particle (wrong)": (functools.partial(gibbs, wrong_latent), 200, 10, False),
}


def ranks(key: jax.Array, build: object, warmup: int, thin: int) -> jax.Array:
    truth_key, data_key, start_key, run_key = jax.random.split(key, 4)
    truth = cj.sample_prior(truth_key, MODEL)
    observations = (
        cj.simulate(data_key, MODEL, truth, INDIVIDUALS, STEPS).observations.at[:, 2].set(-1)
    )
    algorithm = build(observations, warmup)

    def step(state: tuple, key: jax.Array) -> tuple:
        state, _ = algorithm.step(key, state)
        return state, state.position

    def statistics(params: cj.Params) -> jax.Array:
        free = [getattr(params, name)[block.free] for name, block in MODEL.blocks.items()]
        return jnp.append(
            jnp.concatenate(free), cj.log_likelihood(MODEL, params, observations).sum()
        )

    start = algorithm.init(cj.sample_prior(start_key, MODEL), start_key)
    _, draws = jax.lax.scan(step, start, jax.random.split(run_key, warmup + DRAWS * thin))
    kept = jax.tree.map(lambda x: x[warmup + thin - 1 :: thin], draws)
    return (jax.vmap(statistics)(kept) < statistics(truth)).sum(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    keys, as_expected = jax.random.split(jax.random.key(0), parser.parse_args().replicates), True
    for name, (*sampler, should_pass) in SAMPLERS.items():
        found = np.asarray(jax.jit(jax.vmap(lambda key, s=sampler: ranks(key, *s)))(keys))
        counts = np.array([np.bincount(r * BINS // (DRAWS + 1), minlength=BINS) for r in found.T])
        smallest, limit = stats.chisquare(counts, axis=1).pvalue.min(), 0.001 / len(counts)
        verdict = "uniform" if smallest > limit else "NOT uniform"
        print(
            f"{name}: smallest of {len(counts)} p-values {smallest:.2g}, limit {limit:.2g}: {verdict}",
            flush=True,
        )
        as_expected &= (smallest > limit) == should_pass
    sys.exit(not as_expected)


if __name__ == "__main__":
    main()
