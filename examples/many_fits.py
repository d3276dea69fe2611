"""Many simulated data sets, each with several chains, in one `vmap`: do the intervals cover?"""

import sys

import jax
import jax.numpy as jnp
from blackjax.util import run_inference_algorithm

import chmm_jax as cj

sweeps = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
model, num_data_sets, num_chains = cj.Model(num_states=(2, 2)), 50, 2


def chain(key, observations):
    start_key, run_key = jax.random.split(key)
    algorithm = cj.mixture(model, observations, transition="hmc", num_warmup=sweeps // 2)
    start = cj.sample_prior(start_key, model)
    _, draws = run_inference_algorithm(
        run_key,
        algorithm,
        sweeps,
        initial_position=start,
        transform=lambda state, _: state.position.intercept,
    )
    return draws[sweeps // 2 :]


def covered(key):
    truth_key, data_key, chain_key = jax.random.split(key, 3)
    truth = cj.sample_prior(truth_key, model)
    observations = cj.simulate(data_key, model, truth, 40, 6).observations
    draws = jax.vmap(chain, (0, None))(jax.random.split(chain_key, num_chains), observations)
    low, high = jnp.quantile(draws, jnp.array([0.05, 0.95]), axis=(0, 1))
    return (low < truth.intercept) & (truth.intercept < high)


coverage = jax.jit(jax.vmap(covered))(jax.random.split(jax.random.key(0), num_data_sets)).mean()
print("share of intercepts outside their 90% interval:", 1 - float(coverage))
