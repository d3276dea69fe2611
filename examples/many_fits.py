"""Many simulated data sets, each under two priors, in one `vmap`: do the intervals cover?"""

import sys

import jax
import jax.numpy as jnp

import chmm_jax as cj

num_samples = int(sys.argv[1]) if len(sys.argv) > 1 else 500
model, num_data_sets = cj.Model(num_states=(2, 2)), 20
scales = jnp.array([0.1, 1.0])  # of the intercepts' prior. The truth is drawn with the second.


def missed(key, scale):
    truth_key, data_key, fit_key = jax.random.split(key, 3)
    truth = cj.sample_prior(truth_key, model)
    observations = cj.simulate(data_key, model, truth, 40, 6).observations
    priors = cj.Priors(intercept=cj.Normal(scale))
    run = cj.sample_posterior(fit_key, model, observations, num_samples=num_samples, priors=priors)
    low, high = jnp.quantile(run.draws.intercept, jnp.array([0.05, 0.95]), axis=(0, 1))
    return ((truth.intercept < low) | (high < truth.intercept)).mean(), run.converged


keys = jax.random.split(jax.random.key(0), num_data_sets)
shares, converged = jax.jit(jax.vmap(jax.vmap(missed, (0, None)), (None, 0)))(keys, scales)
print(f"{converged.sum()} of {converged.size} fits converged")
for scale, share in zip(scales, shares.mean(1), strict=True):
    print(f"share of intercepts outside their 90% interval, at a scale of {scale:g}: {share:.3f}")
