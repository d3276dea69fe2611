"""Simulation-based calibration (Talts et al. 2018) of the default fit, of the pure one, and of kernels.

Each replicate draws parameters from the prior, simulates data, and ranks the truth among thinned
posterior draws from a start that does not know it. The ranks of a correct sampler are uniform. The
statistics are every estimated entry and the log-likelihood, which shows errors that they miss.
"""

import argparse
import functools
import sys
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.runtime import batching
from chmm_jax.sampling.plan import FEW_CHAINS
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings

MODEL, MIXTURE = cj.Model((2, 2)), cj.Model((2, 2), 2)
INDIVIDUALS, STEPS, DRAWS, BINS = 25, 5, 19, 5


def wrong_latent(hmm: cj.CoupledHMM) -> object:
    return cj.particle_filter(hmm, num_particles=1)


def gibbs(latent: object, observations: jax.Array, warmup: int) -> object:
    return cj.mixture(MODEL, observations, latent, "hmc", num_warmup=warmup)


# For each: the algorithm, its warm-up, the steps between kept draws, and whether it should pass.
SAMPLERS = {
    "hmc": (lambda x, warmup: cj.collapsed_hmc(MODEL, x, num_warmup=warmup), 120, 5, True),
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
    "one-particle-filter": (functools.partial(gibbs, wrong_latent), 200, 10, False),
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


@jax.jit
def unlabelled(params: cj.Params, observations: jax.Array) -> jax.Array:
    """Statistics of a mixture that do not depend on how its clusters are numbered."""
    blocks = [(name, block) for name, block in MIXTURE.blocks.items() if name != "weights"]
    averages = [params.weights @ getattr(params, n)[:, block.free[0]] for n, block in blocks]
    total = cj.log_likelihood(MIXTURE, params, observations).sum()
    return jnp.concatenate([*averages, jnp.array([params.weights.max(), total])])


def ranks_of_a_default_run(seed: int) -> np.ndarray:
    """Rank the truth among the draws of all that `fit` does: search, warm-up, jumps and relabelling."""
    truth_key, data_key = jax.random.split(jax.random.key(seed))
    truth = cj.sample_prior(truth_key, MIXTURE)
    observations = np.array(cj.simulate(data_key, MIXTURE, truth, INDIVIDUALS, STEPS).observations)
    observations[:, 2] = -1
    run = Run(MIXTURE, Inputs(observations).panel(MIXTURE), Settings(num_samples=75, seed=seed))
    run.sample()
    kept = jax.tree.map(lambda x: x[:, 14::15].reshape(-1, *x.shape[2:])[:DRAWS], run.draws()[0])
    found = jax.vmap(unlabelled, (0, None))(kept, observations)
    return np.asarray((found < unlabelled(truth, observations)).sum(0))


def ranks_of_a_pure_fit(key: jax.Array) -> jax.Array:
    """The same for `sample_posterior`, whether or not it says that it has converged."""
    truth_key, data_key, fit_key = jax.random.split(key, 3)
    truth = cj.sample_prior(truth_key, MIXTURE)
    observations = cj.simulate(data_key, MIXTURE, truth, INDIVIDUALS, STEPS).observations
    observations = observations.at[:, 2].set(-1)
    draws = cj.sample_posterior(fit_key, MIXTURE, observations, num_samples=75, max_thin=1).draws
    kept = jax.tree.map(lambda x: x[:, 14::15].reshape(-1, *x.shape[2:])[:DRAWS], draws)
    found = jax.vmap(unlabelled, (0, None))(kept, observations)
    return (found < unlabelled(truth, observations)).sum(0)


def is_uniform(name: str, ranks: Iterable[np.ndarray]) -> bool:
    found = np.array(list(ranks))
    counts = np.array([np.bincount(r * BINS // (DRAWS + 1), minlength=BINS) for r in found.T])
    smallest, limit = stats.chisquare(counts, axis=1).pvalue.min(), 0.001 / len(counts)
    verdict = "uniform" if smallest > limit else "NOT uniform"
    print(
        f"{name}: smallest of {len(counts)} p-values {smallest:.2g}, limit {limit:.2g}: {verdict}",
        flush=True,
    )
    return bool(smallest > limit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="*", default=["fit", "sample-posterior", *SAMPLERS])
    parser.add_argument("--replicates", type=int, default=200)
    options, as_expected = parser.parse_args(), True
    keys = jax.random.split(jax.random.key(0), options.replicates)
    for name in options.samplers:
        if name == "fit":
            seeds = range(options.replicates)
            found = batching.side_by_side(ranks_of_a_default_run, seeds, FEW_CHAINS)
            as_expected &= is_uniform(name, found)
        elif name == "sample-posterior":
            as_expected &= is_uniform(name, cj.batch_map(ranks_of_a_pure_fit, keys))
        else:
            *sampler, should_pass = SAMPLERS[name]
            found = cj.batch_map(jax.jit(lambda key, s=sampler: ranks(key, *s)), keys)
            as_expected &= is_uniform(name, found) == should_pass
    sys.exit(not as_expected)


if __name__ == "__main__":
    main()
