"""The log-posterior and its gradient, the kernels of the parameters, and `sample_posterior`."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import PyTree

import chmm_jax as cj
from benchmarks.accelerator import figures, reference, studies
from benchmarks.accelerator.figures import Figure
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.model import space
from chmm_jax.runtime import compiling

_CHAINS, _WARMUP, _DRAWS = 4, 300, 750


def _scattered(study: studies.Study) -> cj.Params:
    """Return parameters for each chain, as the search for modes scatters its starts."""
    noise = 0.3 * np.random.default_rng(0).normal(size=(_CHAINS, space.num_free(study.model)))
    at = jax.vmap(lambda noise: target.constrain(study.model, space.scattered(study.model, noise)))
    return jax.device_get(compiling.Program(at)(noise))


def _logdensity(make: Callable[[], studies.Study], spread: float) -> list[Figure]:
    """Compare the changes that a Metropolis test would see, under `vmap`."""
    (model, observations, others), rng = make(), np.random.default_rng(0)
    centre, *noise = rng.normal(size=(1 + _CHAINS, space.num_free(model)))
    points = np.float32(0.5 * centre + spread * np.array(noise))
    with figures.on_the_cpu_in_float64():
        params = compiling.Program(target.constrain)(model, points[None].astype(float))
    expected = reference.at_draws(model, observations, params, **others)
    offset = np.float32(expected.logdensity.mean())
    layout = target.for_chains(model, cj.prepare(model, observations, **others))
    function = jax.vmap(jax.value_and_grad(target.logdensity(model, layout, offset)))
    values, gradients = jax.device_get(compiling.Program(function)(points))
    scale = np.abs(expected.gradient).max()
    return [
        figures.to_rounding("value", values, expected.logdensity - float(offset), 0.002),
        figures.to_rounding(
            "relative gradient", gradients / scale, expected.gradient / scale, 1e-4
        ),
    ]


def _held_to_the_posterior(study: studies.Study, draws: cj.Params) -> list[Figure]:
    values = reference.at_draws(study.model, study.observations, draws, **study.others)
    return figures.of_draws(values.coordinates, values.gradient)


def _draws(algorithm: SamplingAlgorithm, thin: int, key: jax.Array, start: cj.Params) -> cj.Params:
    def step(state: PyTree, key: jax.Array) -> tuple[PyTree, cj.Params]:
        state, _ = algorithm.step(key, state)
        return state, state.position

    keys = jax.random.split(key, 1 + _WARMUP + thin * _DRAWS)
    positions = jax.lax.scan(step, algorithm.init(start, keys[0]), keys[1:])[1]
    return jax.tree.map(lambda x: x[_WARMUP::thin], positions)


def _kernel(name: str, thin: int = 1, **options: str) -> list[Figure]:
    model, observations, others = study = studies.categorical()
    algorithm = getattr(cj, name)(model, observations, num_warmup=_WARMUP, **others, **options)
    run, key = functools.partial(_draws, algorithm, thin), jax.random.key(0)
    if name == "ensemble_hmc":  # Its position has an axis of chains already.
        draws = compiling.Program(run)(key, _scattered(study))
        return _held_to_the_posterior(study, jax.tree.map(lambda x: np.swapaxes(x, 0, 1), draws))
    keys = jax.random.split(key, _CHAINS)
    return _held_to_the_posterior(study, compiling.Program(jax.vmap(run))(keys, _scattered(study)))


def _sample_posterior() -> list[Figure]:
    """Fit the same data twice in one `vmap`, and pool the chains."""
    model, observations, others = study = studies.categorical()

    def fitted(key: jax.Array, observations: jax.Array) -> cj.Params:
        return cj.sample_posterior(key, model, observations, **others).draws

    keys = jax.random.split(jax.random.key(0), 2)
    draws = compiling.Program(jax.vmap(fitted))(keys, np.stack([observations] * 2))
    return _held_to_the_posterior(study, jax.tree.map(np.concatenate, jax.device_get(draws)))


PARTS = {
    "logdensity": functools.partial(_logdensity, studies.categorical, 1),
    "large_logdensity": functools.partial(_logdensity, studies.large, 0.002),
    "mixture": functools.partial(_kernel, "mixture", thin=4, transition="hmc"),
    "process_gibbs": functools.partial(_kernel, "process_gibbs", thin=2),
    "collapsed_hmc": functools.partial(_kernel, "collapsed_hmc"),
    "collapsed_nuts": functools.partial(_kernel, "collapsed_nuts"),
    "ensemble_hmc": functools.partial(_kernel, "ensemble_hmc"),
    "sample_posterior": _sample_posterior,
}
