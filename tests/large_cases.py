"""A model with every kind of covariate, and all that the kernels add up over its individuals."""

import jax
import numpy as np

import chmm_jax as cj

MODEL = cj.Model(
    (2, 2),
    2,
    membership_covariates=["x"],
    initial_covariates=["x"],
    transition_covariates=["x"],
)


def study(individuals):
    """Return data with missing values and known labels, and a state of the sweep."""
    rng = np.random.default_rng(0)
    observations, x = rng.integers(-1, 2, (individuals, 3, 2)), rng.normal(size=individuals)
    data = cj.prepare(MODEL, observations, {"x": x}, rng.choice([-1, -1, -1, 1], individuals))
    params = cj.collapsed_nuts.constrain(MODEL, 0.3 * rng.normal(size=dimension()))
    return data, cj.mixture.init(params, MODEL, data, transition="hmc")


def dimension():
    return sum(block.size for block in MODEL.blocks.values())


def sums(state, data):
    """Return what the parameters' steps draw and count, and the target of NUTS with its gradient."""
    key, found = jax.random.key(0), []
    for step in (cj.steps.update_weights, cj.steps.update_initial, cj.steps.update_emission):
        state, counts = step(key, state, MODEL, data)
        found.append(counts)
    state, rates = cj.steps.update_transition(key, state, MODEL, data, "hmc")
    target = jax.value_and_grad(cj.collapsed_nuts.logdensity(MODEL, data))
    return found, rates, state.position, target(np.linspace(-1, 1, dimension(), dtype=np.float32))
