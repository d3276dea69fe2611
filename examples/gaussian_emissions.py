"""A coupled HMM with Gaussian emissions: the latent kernels need nothing but `log_evidence`."""

import sys

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import chmm_jax as cj

sweeps = int(sys.argv[1]) if len(sys.argv) > 1 else 500
true_means = jnp.array([[-1.0, 1.0], [0.0, 3.0], [-2.0, 0.5]])  # [process, state]
intercept = jnp.tile(jnp.array([[1.0, -1.0], [-0.5, 0.5]]), (3, 1, 1))
coupling = jnp.zeros((3, 3, 2, 2, 2)).at[1:, 0, 1, 0].set(jnp.array([-0.8, 0.8]))
transition, log_initial = cj.AdditiveTransition(intercept, coupling), jnp.log(jnp.full((3, 2), 0.5))

# Without evidence, a kernel draws from the prior of the states.
prior = cj.ffbs(cj.CoupledHMM(log_initial, transition, jnp.zeros((200, 20, 3, 2))))
hidden, _ = prior.step(jax.random.key(0), prior.init(jnp.zeros((200, 20, 3), int)))
signal = jnp.einsum("ntck,ck->ntc", jax.nn.one_hot(hidden.position, 2), true_means)
readings = signal + jax.random.normal(jax.random.key(1), signal.shape)

draw_states = cj.particle_gibbs.build_kernel(num_particles=8)


def sweep(carry, key):
    (state, means), (state_key, mean_key) = carry, jax.random.split(key)
    log_evidence = norm.logpdf(readings[..., None], means[None, None])
    state, _ = draw_states(state_key, state, cj.CoupledHMM(log_initial, transition, log_evidence))
    member = jax.nn.one_hot(state.position, 2)
    precision = member.sum((0, 1)) + 1 / 10**2  # Each mean has a Normal(0, 10²) prior.
    centre = (member * readings[..., None]).sum((0, 1)) / precision
    means = centre + jax.random.normal(mean_key, centre.shape) / jnp.sqrt(precision)
    return (state, means), means


start = (
    cj.particle_gibbs.init(jnp.zeros((200, 20, 3), int)),
    jnp.tile(jnp.array([-1.0, 1.0]), (3, 1)),
)
_, draws = jax.lax.scan(sweep, start, jax.random.split(jax.random.key(2), sweeps))
print("largest error of a mean:", float(jnp.abs(draws[sweeps // 2 :].mean(0) - true_means).max()))
