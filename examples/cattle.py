"""E. coli O157:H7 in pens of cattle (Touloupou, Finkenstädt and Spencer 2020, JCGS 29:238).

Each pen is an individual and its eight animals are the processes. Every day a clear animal is
infected with probability 1 − exp(−α − β · infected animals), and an infected one clears with
probability 1/m. Two tests of perfect specificity read each animal.

The priors are weak: Exponential(mean 1) on α and β, Exponential(mean 100) on m − 1, and uniform on
the initial prevalence ν and on both sensitivities. FILE is ecoli_cattle.csv of the R package epiPOMS.
"""

import argparse
import json

import jax
import jax.numpy as jnp
from jax.scipy.special import logit, xlogy

import chmm_jax as cj

NAMES = ("alpha", "beta", "m", "nu", "raj_sensitivity", "faecal_sensitivity")
PUBLISHED = (0.009, 0.011, 9.365, 0.098, 0.777, 0.466)


def read(path):
    """Return the results [pen, day, animal, test]: 0 negative, 1 positive, −1 not sampled."""
    tests = ["RAJ_PFGE", "Fecal_PFGE"]
    levels = {test: ["-", ["+", "*"]] for test in tests}
    panel = cj.read_panel(
        path, id="Group", time="Time", step=1, process="Individual", channels=tests, levels=levels
    )
    return panel.observations.reshape(*panel.observations.shape[:2], -1, 2)


def transition(alpha, beta, m, previous):
    infected = jnp.where(previous == 1, 1 - 1 / m, -jnp.expm1(-alpha - beta * previous.sum()))
    return jnp.stack([jnp.log1p(-infected), jnp.log(infected)], axis=1)


def pens(theta, results):
    sensitivity, positive = theta[4:].reshape(1, 1, 1, 2), results == 1
    if_infected = (xlogy(positive, sensitivity) + xlogy(results == 0, 1 - sensitivity)).sum(3)
    if_clear = jnp.where(positive.any(3), -jnp.inf, 0.0)
    log_initial = jnp.tile(jnp.log(jnp.stack([1 - theta[3], theta[3]])), (results.shape[2], 1))
    moves = jax.tree_util.Partial(transition, *theta[:3])
    return cj.CoupledHMM(log_initial, moves, jnp.stack([if_clear, if_infected], axis=3))


def constrain(x):
    return jnp.concatenate([jnp.exp(x[:2]), 1 + jnp.exp(x[2:3]), jax.nn.sigmoid(x[3:])])


def log_posterior(x, states, results):
    """The density of the unconstrained parameters, given the hidden states."""
    hmm, rates, shares = pens(constrain(x), results), jnp.exp(x[:3]), jax.nn.sigmoid(x[3:])
    moves = jax.vmap(jax.vmap(hmm.transition))(states[:, :-1])
    terms = (
        (hmm.log_initial[None], states[:, 0]),
        (moves, states[:, 1:]),
        (hmm.log_evidence, states),
    )
    log_joint = sum(
        jnp.where(state == 1, logs[..., 1], logs[..., 0]).sum() for logs, state in terms
    )
    log_prior = (
        -rates @ jnp.array([1, 1, 0.01]) + x[:3].sum() + jnp.log(shares * (1 - shares)).sum()
    )
    return log_joint + log_prior


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--sweeps", type=int, default=3000, help="a third of them are warm-up")
    options = parser.parse_args()
    results, warmup, steps = read(options.file), options.sweeps // 3, 6
    with jax.enable_x64():
        published = jax.jit(lambda theta: cj.ffbs.filter(pens(theta, results)))(
            jnp.array(PUBLISHED)
        )
        print(f"log-likelihood at the published means: {published.log_likelihood.sum():.4f}")

    draw_states, walk = cj.ffbs.build_kernel(), cj.adaptive_metropolis.build_kernel(warmup * steps)

    def sweep(carry, key):
        (hidden, chain), keys = carry, jax.random.split(key, steps + 1)
        hidden, _ = draw_states(keys[0], hidden, pens(constrain(chain.position), results))
        target = jax.tree_util.Partial(log_posterior, states=hidden.position, results=results)
        chain = chain._replace(logdensity=target(chain.position))  # The states have moved it.
        chain, _ = jax.lax.scan(lambda chain, key: walk(key, chain, target), chain, keys[1:])
        return (hidden, chain), constrain(chain.position)

    hidden = cj.ffbs.init(jnp.zeros(results.shape[:3], int))
    start = jnp.append(jnp.log(jnp.array([0.02, 0.02, 4])), logit(jnp.array([0.2, 0.6, 0.6])))
    chain = cj.adaptive_metropolis.init(start, jnp.sum)
    _, draws = jax.lax.scan(
        sweep, (hidden, chain), jax.random.split(jax.random.key(0), options.sweeps)
    )
    print(json.dumps(dict(zip(NAMES, draws[warmup:].mean(0).tolist(), strict=True))))


if __name__ == "__main__":
    main()
