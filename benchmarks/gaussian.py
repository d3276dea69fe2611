"""Table 6: one Gaussian HMM's log-likelihood with its gradient, beside dynamax."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.stats import gmean

import chmm_jax as cj
from benchmarks import timing

SIZES = [(2, 1000, 20), (4, 1000, 20), (8, 1000, 20), (3, 100, 200), (3, 1, 2000)]


def workload(states: int, individuals: int, steps: int) -> tuple[cj.Model, cj.Params, Array]:
    """States that tend to last, with means two SDs apart."""
    model = cj.Model((states,), families="gaussian")
    params = cj.sample_prior(jax.random.key(0), model)._replace(
        intercept=3 * jnp.eye(states)[None, None],
        location=jnp.arange(states, dtype=float)[None, None],
        scale=jnp.full((1, 1, states), 0.5),
    )
    return (
        model,
        params,
        cj.simulate(jax.random.key(1), model, params, individuals, steps).observations,
    )


def with_dynamax(params: cj.Params, values: Array) -> Array:
    """Its filter on plain normal densities, which is faster than its `GaussianHMM`."""
    from dynamax.hidden_markov_model.inference import hmm_filter

    logs = jax.scipy.stats.norm.logpdf(values, params.location, params.scale)
    matrix = jax.nn.softmax(params.intercept[0, 0])
    return jax.vmap(hmm_filter, (None, None, 0))(
        params.initial[0, 0], matrix, logs
    ).marginal_loglik.sum()


def measure(*sizes: int) -> dict[str, float]:
    model, params, values = workload(*sizes)
    ours = jax.value_and_grad(lambda params, data: cj.log_likelihood(model, params, data).sum())
    calls = {
        "chmm_jax": (ours, (params, jax.device_put(cj.prepare(model, values)))),
        "dynamax": (jax.value_and_grad(with_dynamax), (params, values)),
    }
    (value, slopes), (expected, expected_slopes) = (jax.jit(f)(*x) for f, x in calls.values())
    np.testing.assert_allclose(value, expected, rtol=1e-4)
    np.testing.assert_allclose(slopes.location, expected_slopes.location, rtol=1e-2, atol=0.1)
    times = timing.time_in_turns(calls)
    return {name: ms for name, (ms, _) in times.items()} | {"compile_s": times["chmm_jax"][1]}


def main() -> None:
    index = pd.MultiIndex.from_tuples(SIZES, names=["states", "individuals", "steps"])
    table = pd.DataFrame([timing.in_new_process(measure, *sizes) for sizes in SIZES], index)
    table["ratio"] = table["dynamax"] / table["chmm_jax"]
    print(__doc__, "Milliseconds.", table.round(2).to_string(), sep="\n")
    print(timing.judged("against dynamax", gmean(table["ratio"]), 2))
