"""The kernels of the hidden states, the smoother, Viterbi's path and the update of the filter."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_softmax

import chmm_jax as cj
from benchmarks.accelerator import figures
from benchmarks.accelerator.figures import Figure
from chmm_jax.runtime import compiling

Result = TypeVar("Result")

_SERIES, _STEPS, _PROCESSES, _STATES, _COPIES, _SWEEPS = 4, 6, 2, 3, 5000, 3
_ROUNDING = 2e-5
"""float32 stays below this, and the reduced precision of a GPU's matrix products does not."""


def _hmm(copies: int) -> cj.CoupledHMM:
    rng, pair = np.random.default_rng(0), (_STATES, _STATES)
    is_source = ~np.eye(_PROCESSES, dtype=bool)[:, :, None, None, None]
    coupling = 0.5 * rng.normal(size=(_PROCESSES, _PROCESSES, _STATES, *pair)) * is_source
    return cj.CoupledHMM(
        log_softmax(rng.normal(size=(_PROCESSES, _STATES)), 1),
        cj.AdditiveTransition(rng.normal(size=(_PROCESSES, *pair)), coupling),
        np.tile(rng.normal(size=(_SERIES, _STEPS, _PROCESSES, _STATES)), (copies, 1, 1, 1)),
    )


def _on_both(function: Callable[[jax.Array, cj.CoupledHMM], Result], copies: int) -> list[Result]:
    """Run on the default device, and then with another key on the CPU in float64."""
    program = compiling.Program(function)
    found = jax.device_get(program(jax.random.key(0), _hmm(copies)))
    with figures.on_the_cpu_in_float64():
        return [found, jax.device_get(program(jax.random.key(1), _hmm(copies)))]


def _smoothed(_: jax.Array, hmm: cj.CoupledHMM) -> dict[str, jax.Array]:
    return cj.smooth(hmm)._asdict()


def _decoded(_: jax.Array, hmm: cj.CoupledHMM) -> dict[str, jax.Array]:
    return {"path": cj.viterbi(hmm)}


def _updated(_: jax.Array, hmm: cj.CoupledHMM) -> dict[str, jax.Array]:
    belief = cj.ffbs.update(cj.ffbs.belief(hmm), hmm.transition, hmm.log_evidence[:, 0])
    return {"probabilities": belief.probabilities, "log_increment": belief.log_increment}


def _exact(function: Callable) -> list[Figure]:
    found, expected = _on_both(function, copies=64)
    return [figures.to_rounding(name, found[name], expected[name], _ROUNDING) for name in found]


def _sampled(name: str) -> list[Figure]:
    """From one start, a few steps have the same law on both devices, even if the kernel is approximate."""

    def paths(key: jax.Array, hmm: cj.CoupledHMM) -> jax.Array:
        kernel = getattr(cj, name)(hmm)
        first = kernel.init(jnp.zeros(hmm.log_evidence.shape[:3], jnp.int32))
        keys = jax.random.split(key, _SWEEPS)
        return jax.lax.scan(lambda state, key: kernel.step(key, state), first, keys)[0].position

    shares = []
    for states in _on_both(paths, _COPIES):
        joint = np.ravel_multi_index(tuple(np.moveaxis(states, 2, 0)), (_STATES,) * _PROCESSES)
        shares.append(np.eye(_STATES**_PROCESSES)[joint.reshape(_COPIES, -1)].mean(0))
    return [figures.of_shares("shares of the joint states", *shares, _COPIES)]


KERNELS = ("ffbs", "iffbs", "fffbs", "particle_filter", "particle_gibbs")
PARTS = {
    "smooth": functools.partial(_exact, _smoothed),
    "viterbi": functools.partial(_exact, _decoded),
    "update": functools.partial(_exact, _updated),
    **{name: functools.partial(_sampled, name) for name in KERNELS},
}
