"""A neural network as the transition, trained with optax on the exact likelihood of simulated data.

Two sites are colonised or not, and are read with noise. A middling dose protects a site best, and less so
while the other site is colonised. The network is told none of this.
"""

import sys

import jax
import jax.numpy as jnp
import optax
from jax.scipy.stats import norm
from jax.tree_util import Partial

import chmm_jax as cj

updates = int(sys.argv[1]) if len(sys.argv) > 1 else 500
individuals, steps, hidden_units, noise = 400, 12, 16, 0.4
dose_key, state_key, noise_key, weight_key = jax.random.split(jax.random.key(0), 4)
log_initial = jnp.log(jnp.full((2, 2), 0.5))
doses = jax.random.uniform(dose_key, (individuals, steps), minval=-2, maxval=2)


def from_log_odds(log_odds):  # [site] to log-probabilities [site, state]
    return jax.nn.log_sigmoid(jnp.stack([-log_odds, log_odds], axis=1))


def truth(previous, dose):
    protection = 3 * jnp.exp(-(dose**2)) * (1 - 0.7 * previous[::-1])
    return from_log_odds(2.5 * previous + previous[::-1] - 1 - protection)


def network(weights, previous, dose):
    hidden = jnp.tanh(jnp.append(2 * previous - 1, dose) @ weights["in"] + weights["bias"])
    return from_log_odds(hidden @ weights["out"])


# Without evidence, a kernel draws from the prior of the states.
prior = cj.ffbs(cj.CoupledHMM(log_initial, truth, jnp.zeros((individuals, steps, 2, 2)), doses))
states = prior.step(state_key, prior.init(jnp.zeros((individuals, steps, 2), int)))[0].position
readings = states + noise * jax.random.normal(noise_key, states.shape)
log_evidence = jnp.stack([norm.logpdf(readings, mean, noise) for mean in (0, 1)], axis=3)


def hmm_of(weights):
    return cj.CoupledHMM(log_initial, Partial(network, weights), log_evidence, inputs=doses)


def loss(weights):
    return -cj.ffbs.filter(hmm_of(weights)).log_likelihood.mean()


def train(carry, _):
    weights, moments = carry
    change, moments = optimiser.update(jax.grad(loss)(weights), moments)
    return (optax.apply_updates(weights, change), moments), None


@jax.jit
def error(weights):
    """The mean error in the probability of colonisation, over the simulated states and doses."""

    def of_move(previous, dose):
        return jnp.abs(jnp.exp(network(weights, previous, dose)) - jnp.exp(truth(previous, dose)))

    return jax.vmap(jax.vmap(of_move))(states, doses).mean()


first = jax.random.normal(weight_key, (4, hidden_units))
start = {"in": first[:3], "bias": first[3], "out": jnp.zeros((hidden_units, 2))}
optimiser = optax.adam(0.02)
(trained, _), _ = jax.lax.scan(train, (start, optimiser.init(start)), length=updates)

print(f"error of the transition before training: {error(start):.3f}")
print(f"error of the transition after training: {error(trained):.3f}")
print(
    f"share of states that the readings alone get wrong: {((readings > 0.5) != states).mean():.3f}"
)
print(
    f"share that the most likely path gets wrong: {(cj.viterbi(hmm_of(trained)) != states).mean():.3f}"
)
