"""A Gibbs sweep of your own, in which a validation study replaces the emission step.

The tests' accuracy is drawn from that study alone, so the trial's data cannot feed back into it.
"""

import sys

import jax
import jax.numpy as jnp

import chmm_jax as cj

sweeps = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
model = cj.Model(num_states=(2, 2))
truth = cj.sample_prior(jax.random.key(0), model)
observations = cj.simulate(jax.random.key(1), model, truth, 500, 8).observations
validation_counts = 1 + 2000 * truth.emission


def sweep(state, key):
    keys = jax.random.split(key, 4)
    emission = jax.random.dirichlet(keys[0], validation_counts)
    state = state._replace(position=state.position._replace(emission=emission))
    state, _ = cj.steps.update_latent(keys[1], state, model, observations, cj.ffbs)
    state, _ = cj.steps.update_initial(keys[2], state, model, observations)
    state, _ = cj.steps.update_transition(
        keys[3], state, model, observations, "hmc", num_warmup=sweeps // 2
    )
    return state, state.position


state = cj.mixture(model, observations, transition="hmc").init(
    cj.sample_prior(jax.random.key(2), model)
)
_, draws = jax.lax.scan(sweep, state, jax.random.split(jax.random.key(3), sweeps))
estimate = draws.initial[sweeps // 2 :].mean(0)
print("largest error of an initial probability:", float(jnp.abs(estimate - truth.initial).max()))
