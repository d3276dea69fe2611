"""What we are timed against: the textbook forms of the same computations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

import chmm_jax as cj


def log_moves(intercept: Array, coupling: Array, previous: Array) -> Array:
    """Each process's next-state log-probabilities [C, K], by gathers."""
    each = jnp.arange(len(previous))
    terms = coupling[each[:, None], each[None], previous[None], previous[:, None]]
    return jax.nn.log_softmax(intercept[each, previous] + terms.sum(1))


def textbook_filter(rng_key: Array, hmm: cj.CoupledHMM, count: int = 10) -> Array:
    """The forward pass alone: a scan for each individual under vmap, and a key for each particle."""
    intercept, coupling, _ = hmm.transition

    def propose(key: Array, logs: Array) -> tuple[Array, Array]:
        return jax.random.categorical(key, logs), logsumexp(logs, axis=1).sum()

    def step(carry: tuple, row: tuple) -> tuple:
        (particles, log_weights), (key, log_evidence) = carry, row
        keys, weights = jax.random.split(key, count + 1), jnp.exp(log_weights)
        points = (jnp.arange(count) + jax.random.uniform(keys[0])) / count
        drawn = jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), points), count - 1)
        degenerate = 1 / jnp.sum(weights**2) < count / 2
        particles = particles[jnp.where(degenerate, drawn, jnp.arange(count))]
        logs = jax.vmap(log_moves, (None, None, 0))(intercept, coupling, particles) + log_evidence
        particles, increments = jax.vmap(propose)(keys[1:], logs)
        log_weights = jnp.where(degenerate, -jnp.log(count), log_weights) + increments
        return (particles, jax.nn.log_softmax(log_weights)), logsumexp(log_weights)

    def individual(key: Array, log_evidence: Array) -> Array:
        keys = jax.random.split(key, len(log_evidence))
        first = hmm.log_initial + log_evidence[0]
        particles, logs = jax.vmap(propose, (0, None))(jax.random.split(keys[0], count), first)
        start = (particles, jnp.full(count, -jnp.log(count)))
        return logs[0] + jax.lax.scan(step, start, (keys[1:], log_evidence[1:]))[1].sum()

    return jax.vmap(individual)(jax.random.split(rng_key, len(hmm.log_evidence)), hmm.log_evidence)


def joint_form(log_initial: Array, intercept: Array, coupling: Array, log_evidence: Array) -> tuple:
    """The joint HMM's log-initial [S], log-transition [S, S] and log-evidence [N, T, S]."""
    processes, width = log_initial.shape
    joint, each = (
        np.array(list(itertools.product(range(width), repeat=processes))),
        np.arange(processes),
    )
    moves = jax.vmap(log_moves, (None, None, 0))(intercept, coupling, joint)
    return (x[..., each, joint].sum(-1) for x in (log_initial, moves, log_evidence))


def dynamax_call(rng_key: Array, hmm: cj.CoupledHMM) -> tuple:
    """dynamax's sampler and its arguments. Building the joint HMM is left out of its time."""
    from dynamax.hidden_markov_model.inference import hmm_posterior_sample

    log_initial, log_matrix, log_evidence = joint_form(
        hmm.log_initial, *hmm.transition[:2], hmm.log_evidence
    )
    keys = jax.random.split(rng_key, len(log_evidence))
    sample = jax.vmap(hmm_posterior_sample, (0, None, None, 0))
    return sample, (keys, jnp.exp(log_initial), jnp.exp(log_matrix), log_evidence)


def numpyro_model(observations: np.ndarray) -> None:
    """One cluster of binary processes under the default priors, with a textbook forward pass."""
    import numpyro
    import numpyro.distributions as dist

    processes, row = observations.shape[2], jnp.array([1.0, -1.0])
    initial = numpyro.sample("initial", dist.Dirichlet(jnp.ones((processes, 2))))
    accurate = jnp.broadcast_to(jnp.array([[30.0, 1.0], [1.0, 15.0]]), (processes, 2, 2))
    emission = numpyro.sample("emission", dist.Dirichlet(accurate))
    intercept = numpyro.sample("intercept", dist.Normal(jnp.zeros((processes, 2)), 1))
    shape = (processes * (processes - 1), 2)
    local = 0.25 * numpyro.sample("local", dist.HalfCauchy(jnp.ones(shape)))
    numpyro.factor("slab", -0.5 * jnp.log(local**2 + 2.5**2).sum())
    unit = numpyro.sample("unit", dist.Normal(jnp.zeros(shape), 1))
    free = numpyro.deterministic("coupling", unit * local * 2.5 / jnp.sqrt(local**2 + 2.5**2))
    targets, sources = np.nonzero(~np.eye(processes, dtype=bool))
    coupling = (
        jnp.zeros((processes, processes, 2, 2, 2))
        .at[targets, sources, 1]
        .set(free[..., None] * row)
    )

    seen = jnp.log(emission)[np.arange(processes), :, np.maximum(observations, 0)]
    seen = jnp.where(observations[..., None] < 0, 0, seen)
    log_initial, log_matrix, log_evidence = joint_form(
        jnp.log(initial), intercept[..., None] * row, coupling, seen
    )

    def step(predicted: Array, logs: Array) -> tuple[Array, Array]:
        weights = predicted * jnp.exp(logs)
        return weights / weights.sum() @ jnp.exp(log_matrix), jnp.log(weights.sum())

    forward = jax.vmap(lambda logs: jax.lax.scan(step, jnp.exp(log_initial), logs)[1].sum())
    numpyro.factor("likelihood", forward(log_evidence).sum())
