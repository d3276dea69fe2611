"""Our exact likelihood as a factor in a NumPyro model, in which two sites share their dynamics.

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


observations = cj.simulate(jax.random.key(0), model, params_of(1.0, 0.6), 500, 6).observations
run = MCMC(NUTS(study), num_warmup=draws, num_samples=draws, progress_bar=False)
run.run(jax.random.key(1), observations)
print("error of the spread:", abs(float(run.get_samples()["spread"].mean()) - 0.6))
