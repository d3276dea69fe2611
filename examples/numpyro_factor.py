"""Our exact likelihood as a factor in a NumPyro model, in which two sites share their dynamics.

NUTS draws the parameters with the hidden states summed out, and the states are drawn afterwards.
It needs `pip install numpyro`.
"""

import sys

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import chmm_jax as cj

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 500
model = cj.Model(num_states=(2, 2))


def params_of(persistence, spread):
    row = jnp.array([1.0, -1.0])
    return cj.Params(
        weights=jnp.ones(1),
        initial=jnp.full((1, 2, 2), 0.5),
        intercept=persistence * jnp.tile(jnp.stack([row, -row]), (1, 2, 1, 1)),
        coupling=jnp.zeros((1, 2, 2, 2, 2, 2)).at[0, [0, 1], [1, 0], 1, 0].set(-spread * row),
        emission=jnp.tile(jnp.array([[0.97, 0.03], [0.1, 0.9]]), (1, 2, 1, 1)),
    )


def study(observations):
    persistence = numpyro.sample("persistence", dist.Normal(0, 2))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    log_likelihood = cj.log_likelihood(model, params_of(persistence, spread), observations)
    numpyro.factor("swabs", log_likelihood.sum())


simulated = cj.simulate(jax.random.key(0), model, params_of(1.0, 0.6), 500, 6)
observations = simulated.observations
run = MCMC(NUTS(study), num_warmup=draws, num_samples=draws, progress_bar=False)
run.run(jax.random.key(1), observations)
posterior = run.get_samples()


def draw_states(key, draw):
    return cj.sample_latent(key, model, params_of(**draw), observations)[1]


# One exact draw of the states for each draw of the parameters: together, the joint posterior.
states = jax.vmap(draw_states)(jax.random.split(jax.random.key(2), draws), posterior)
is_negative = observations == 0
missed = (states * is_negative[None]).sum((1, 2, 3))
print("false negative swabs, simulated:", int((simulated.states * is_negative).sum()))
print(f"false negative swabs, posterior mean and SD: {missed.mean():.1f} {missed.std():.1f}")
print("error of the spread:", abs(float(posterior["spread"].mean()) - 0.6))
