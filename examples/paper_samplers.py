"""The paper's four samplers for one individual, written as plainly as JAX allows.

Each is a `lax.scan` over time. `vmap` adds the particles, and then the individuals. The library's
kernels draw from the same distributions many times faster, and the tests hold them to these.

`log_initial` is [C, K] and `log_evidence` is [T, C, K]. States are [T, C].
"""

import functools
import itertools
import sys

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_softmax, logsumexp, softmax

import chmm_jax as cj


def log_moves(transition, previous):
    """Equations 15 and 16: each process's next state [C, K], given all the previous states [C]."""
    each = jnp.arange(len(previous))
    terms = transition.coupling[each[:, None], each[None], previous[None], previous[:, None]]
    return log_softmax(transition.intercept[each, previous] + terms.sum(1))


def at(logs, states):
    """Pick each process's entry of `logs` [C, K]."""
    return logs[jnp.arange(len(states)), states]


def filter_forward(log_initial, log_matrices, log_evidence):
    """Equations 3 and 4 for one chain of hidden states, with a matrix [from, to] for each step."""

    def step(log_predicted, row):
        log_matrix, log_corrector = row
        log_constant = logsumexp(log_predicted + log_corrector)
        log_alpha = log_predicted + log_corrector - log_constant
        return logsumexp(log_alpha[:, None] + log_matrix, axis=0), (log_alpha, log_constant)

    _, (log_alphas, log_constants) = lax.scan(step, log_initial, (log_matrices, log_evidence))
    return log_alphas, log_constants.sum()


def sample_backward(key, log_alphas, log_matrices):
    """Equations 7 and 8."""

    def step(following, row):
        key, log_alpha, log_matrix = row
        state = jax.random.categorical(key, log_alpha + log_matrix[:, following])
        return state, state

    keys = jax.random.split(key, len(log_alphas))
    last = jax.random.categorical(keys[-1], log_alphas[-1])
    rows = keys[:-1], log_alphas[:-1], log_matrices[:-1]
    return jnp.append(lax.scan(step, last, rows, reverse=True)[1], last)


def ffbs(key, log_initial, transition, log_evidence):
    """FFBS on the joint state of equation 2. Returns the states and the exact log-likelihood."""
    steps, processes, width = log_evidence.shape
    joint = jnp.array(list(itertools.product(range(width), repeat=processes)))

    def over_joint(logs):
        return jax.vmap(lambda states: at(logs, states).sum())(joint)

    log_matrix = jax.vmap(lambda previous: over_joint(log_moves(transition, previous)))(joint)
    log_matrices = jnp.broadcast_to(log_matrix, (steps, *log_matrix.shape))
    log_alphas, log_likelihood = filter_forward(
        over_joint(log_initial), log_matrices, jax.vmap(over_joint)(log_evidence)
    )
    return joint[sample_backward(key, log_alphas, log_matrices)], log_likelihood


def iffbs(key, log_initial, transition, log_evidence, states):
    """One sweep of individual FFBS, equations 9 to 11, from the current `states`."""
    steps, processes, width = log_evidence.shape

    def terms(process, previous, following, own_state):
        """The process's own row of its matrix, and the modifying mass, if it is in `own_state`."""
        logs = log_moves(transition, previous.at[process].set(own_state))
        return logs[process], at(logs, following).at[process].set(0).sum()

    for process, process_key in enumerate(jax.random.split(key, processes)):
        in_each_state = jax.vmap(functools.partial(terms, process), (None, None, 0))
        following = jnp.roll(states, -1, axis=0)
        log_matrices, log_mass = jax.vmap(in_each_state, (0, 0, None))(
            states, following, jnp.arange(width)
        )
        modified = log_evidence[:, process] + log_mass.at[steps - 1].set(0)
        log_alphas, _ = filter_forward(log_initial[process], log_matrices, modified)
        states = states.at[:, process].set(sample_backward(process_key, log_alphas, log_matrices))
    return states


def dynamic_transition(transition, alpha):
    """Equation 26: each process's matrix [C, from, to], with the sources averaged over `alpha`."""
    averaged = (jnp.exp(transition.coupling) * alpha[None, :, :, None, None]).sum(2)
    return softmax(transition.intercept + jnp.log(averaged).sum(1))


def fffbs(key, log_initial, transition, log_evidence):
    """Factorised FFBS, equations 25 to 29. Returns the states and the approximate log-likelihood."""
    _, processes, width = log_evidence.shape
    each = jnp.arange(processes)

    def forward(predicted, log_corrector):
        weights = predicted * jnp.exp(log_corrector)
        alpha = weights / weights.sum(1, keepdims=True)
        predicted = (alpha[:, :, None] * dynamic_transition(transition, alpha)).sum(1)
        return predicted, (alpha, jnp.log(weights.sum(1)))

    def log_weight(alpha, following, process, state):
        """If `process` is in `state`, how likely is everyone to move to `following`?"""
        given = alpha.at[process].set(jax.nn.one_hot(state, width))
        arriving = dynamic_transition(transition, given)[each, :, following]
        return jnp.log(alpha[process, state]) + jnp.log((given * arriving).sum(1)).sum()

    def backward(following, row):
        key, alpha = row
        weigh = jax.vmap(
            jax.vmap(functools.partial(log_weight, alpha, following), (None, 0)), (0, None)
        )
        states = jax.random.categorical(key, weigh(each, jnp.arange(width)))
        return states, states

    _, (alphas, log_constants) = lax.scan(forward, jnp.exp(log_initial), log_evidence)
    keys = jax.random.split(key, len(alphas))
    last = jax.random.categorical(keys[-1], jnp.log(alphas[-1]))
    earlier = lax.scan(backward, last, (keys[:-1], alphas[:-1]), reverse=True)[1]
    return jnp.vstack([earlier, last]), log_constants.sum()


def particle_filter(key, log_initial, transition, log_evidence, num_particles=10):
    """The particle filter, equations 18 to 23. Returns a path and the log of an unbiased likelihood."""
    steps, processes, _ = log_evidence.shape
    equal, own = jnp.full(num_particles, 1 / num_particles), jnp.arange(num_particles)

    def propose(key, log_prior, log_corrector):
        """The optimal proposal for one particle, and its weight."""
        logs = log_prior + log_corrector
        return jax.random.categorical(key, logs), jnp.exp(logsumexp(logs, axis=1).sum())

    def step(carry, row):
        (paths, weights), (time, key, log_corrector) = carry, row
        resample_key, propose_key = jax.random.split(key)
        # Resample, systematically, if the effective sample size is below a half.
        is_degenerate = 1 / (weights**2).sum() < num_particles / 2
        points = (jax.random.uniform(resample_key) + own) / num_particles
        ancestors = jnp.searchsorted(jnp.cumsum(weights)[:-1], points, side="right")
        paths = jnp.where(is_degenerate, paths[ancestors], paths)
        weights = jnp.where(is_degenerate, equal, weights)
        # Propose, append and reweight.
        log_priors = jax.vmap(lambda path: log_moves(transition, path[time - 1]))(paths)
        log_priors = jnp.where(time == 0, log_initial[None], log_priors)
        keys = jax.random.split(propose_key, num_particles)
        states, factors = jax.vmap(propose, (0, 0, None))(keys, log_priors, log_corrector)
        constant = (weights * factors).sum()
        return (paths.at[:, time].set(states), weights * factors / constant), jnp.log(constant)

    keys = jax.random.split(key, steps + 1)
    start = jnp.zeros((num_particles, steps, processes), int), equal
    rows = jnp.arange(steps), keys[:-1], log_evidence
    (paths, weights), log_constants = lax.scan(step, start, rows)
    return paths[jax.random.categorical(keys[-1], jnp.log(weights))], log_constants.sum()


def for_everyone(sampler, key, hmm, *states):
    """Run one of the samplers above on every individual of a `CoupledHMM`."""

    def one(key, log_evidence, *states):
        return sampler(key, hmm.log_initial, hmm.transition, log_evidence, *states)

    return jax.vmap(one)(jax.random.split(key, len(hmm.log_evidence)), hmm.log_evidence, *states)


if __name__ == "__main__":
    model, key = cj.Model(num_states=(2, 2, 2)), jax.random.key(0)
    params = cj.sample_prior(key, model)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    hmm = cj.cluster_hmm(model, params, cj.simulate(key, model, params, count, 10).observations)
    exact = cj.ffbs.filter(hmm).log_likelihood
    for sampler in (particle_filter, fffbs, ffbs):
        _, log_likelihood = jax.jit(for_everyone, static_argnums=0)(sampler, key, hmm)
        gap = jnp.abs(log_likelihood - exact).mean()
        print(f"{sampler.__name__}: mean distance from the exact log-likelihood {gap:.2g}")
