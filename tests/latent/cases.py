"""Tiny HMMs under strong coupling, each with its enumerated posterior."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_softmax, softmax

import chmm_jax as cj
from tests import reference

INDIVIDUALS, STEPS = 6, 12
EXACT = {
    "ffbs": cj.ffbs,
    "iffbs": cj.iffbs,
    "fffbs-exact": functools.partial(cj.fffbs, exact=True),
    "particle-gibbs": functools.partial(cj.particle_gibbs, num_particles=2),
}
# For tests that use each kernel within a sweep. The last two compile slowly, and are enumerated on their own.
IN_A_SWEEP = [
    pytest.param(name, marks=() if name in ("ffbs", "iffbs") else pytest.mark.calibration)
    for name in EXACT
]


def additive_function(intercept, coupling, effect, previous, inputs=None):
    each = jnp.arange(len(previous))
    logits = intercept[each, previous]
    logits += coupling[each[:, None], each[None], previous[None], previous[:, None]].sum(1)
    if inputs is not None:
        logits += jnp.einsum("q,qck->ck", inputs, effect[:, each, previous])
    return jax.nn.log_softmax(logits)


def extreme(seed, num_states=(2, 3), coupled=True, inputs=False, steps=STEPS):
    """An HMM with moves and first states that are ruled out or nearly so, and evidence of any size."""
    rng = np.random.default_rng(seed)
    params = reference.random_params(rng, cj.Params, num_states)
    real, width = params.initial[0] > 0, max(num_states)

    def with_gaps(logits, kept):
        gaps = rng.choice([0, -np.inf, -300], logits.shape, p=[0.5, 0.4, 0.1])
        return logits + np.where(kept, 0, gaps)

    first = np.where(real, rng.normal(size=real.shape), -np.inf)
    intercept = np.where(real[:, None], params.intercept[0], -np.inf)
    stays = np.eye(width, dtype=bool) | ~real[:, :, None]
    shape = (INDIVIDUALS, steps, *real.shape)
    sizes = rng.choice([1, 30, 1000], shape) if seed % 4 else rng.choice([1, 10, 30])
    arrays = (
        log_softmax(with_gaps(first, np.arange(width) == 0), axis=1),
        cj.AdditiveTransition(
            with_gaps(intercept, stays),
            params.coupling[0] * coupled,
            rng.normal(size=(1, *intercept.shape)) if inputs else None,
        ),
        sizes * rng.normal(size=shape),
        rng.normal(size=(*shape[:2], 1)) if inputs else None,
    )
    arrays = jax.tree.map(lambda x: x.astype(np.float32), arrays)
    return cj.CoupledHMM(*arrays, rng.integers(1, steps + 1, INDIVIDUALS), num_states)


@dataclasses.dataclass
class Case:
    """One series. `hmm(n)` repeats it for n individuals, whose draws are then independent."""

    num_states: tuple = (2, 3)
    steps: int = 3
    length: int | None = None
    inputs: bool = False
    function: bool = False
    forbidden: bool = False
    strength: float = 1.5
    seed: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        params = reference.random_params(rng, cj.Params, self.num_states, strength=self.strength)
        real = params.initial[0] > 0
        self.log_initial = log_softmax(np.where(real, rng.normal(size=real.shape), -np.inf), axis=1)
        self.intercept = np.where(real[:, None], params.intercept[0], -np.inf)
        self.coupling = params.coupling[0]
        self.log_evidence = rng.normal(size=(self.steps, *real.shape))
        self.log_evidence[min(1, self.steps - 1), 0] = 0  # a missing value
        if self.forbidden:
            self.intercept[0, 1, 0] = self.log_evidence[1, 1, 0] = -np.inf
        self.effect = rng.normal(size=(2, *self.intercept.shape)) if self.inputs else None
        self.values = rng.normal(size=(self.steps, 2))
        self.paths = reference.all_paths(self.num_states, self.length or self.steps)
        self.log_densities = self.log_densities_of(self.paths)

    def move(self, previous, t):
        return reference.log_moves(
            self.intercept, self.coupling, previous, self.effect, self.values[t]
        )

    def log_densities_of(self, paths):
        return reference.path_log_densities(paths, self.log_initial, self.move, self.log_evidence)

    def hmm(self, n):
        def repeat(array):
            return jnp.asarray(np.broadcast_to(array, (n, *np.shape(array))))

        parts = jax.tree.map(jnp.asarray, (self.intercept, self.coupling, self.effect))
        if self.function:
            transition = jax.tree_util.Partial(additive_function, *parts)
        else:
            transition = cj.AdditiveTransition(*parts)
        return cj.CoupledHMM(
            jnp.asarray(self.log_initial),
            transition,
            repeat(self.log_evidence),
            inputs=repeat(self.values) if self.inputs else None,
            lengths=repeat(self.length) if self.length else None,
            num_states=self.num_states,
        )

    def exact_draws(self, n):
        """Independent draws from the enumerated posterior, with zeros after the series ends."""
        rng = np.random.default_rng(self.seed)
        draws = rng.choice(self.paths, n, p=softmax(self.log_densities))
        return np.pad(draws, ((0, 0), (0, self.steps - draws.shape[1]), (0, 0)))

    def run(self, kernel, n, sweeps, start=None):
        """The states after `sweeps` from `start` or all zeros, and the last log-likelihood."""

        @jax.jit
        def run(hmm, start):
            algorithm, keys = kernel(hmm), jax.random.split(jax.random.key(self.seed), sweeps)
            state, info = jax.lax.scan(
                lambda s, k: algorithm.step(k, s), algorithm.init(start), keys
            )
            return state.position, info.log_likelihood[-1]

        start = np.zeros((n, self.steps, len(self.num_states)), int) if start is None else start
        return jax.tree.map(np.asarray, run(self.hmm(n), start))

    def p_value(self, states):
        numbers = reference.path_numbers(states[:, : self.paths.shape[1]], self.num_states)
        return reference.goodness_of_fit(numbers, self.log_densities)
