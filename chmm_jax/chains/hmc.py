"""The sampler that `fit` calls hmc: the stages of `cj.ensemble_hmc`, in the driver's loop.

The driver moves each chain on a thread or a device of its own, which one program for all chains could not do.
They meet at the ends of the warm-up's windows. Between those, only chains that share an accelerator tune
their step size together.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.chains.collapsed import CollapsedSampler, statistics_of
from chmm_jax.chains.sampler import MOST_MODES, FitData, Starts
from chmm_jax.kernels import approximations, ensemble
from chmm_jax.kernels.collapsed_target import LARGEST_DENSE_METRIC, num_dense
from chmm_jax.kernels.ensemble import Chain, Ensemble
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model import space
from chmm_jax.model.params import AnyParams
from chmm_jax.runtime import compiling

_MOST_DRAWS_OF_A_PILOT = 300
_MOST_ENTRIES = 2**20

_refit = compiling.Program(ensemble.refit, work="brief")


class Tuning(NamedTuple):
    """The ensemble's tuning, and whether the warm-up has given up the surrogate."""

    ensemble: ensemble.Tuning
    has_dropped_surrogate: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EnsembleHmc(CollapsedSampler):
    """`num_warmup` and `is_corrected` are traced, so that pilot runs and the fit share one compilation."""

    num_warmup: int = 0
    is_corrected: bool = True

    name = "hmc"
    statistics = (*CollapsedSampler.statistics, "mode")
    jumps = True
    patience = 3000

    def seconds_per_effective_draw(self, data: FitData) -> float:
        if num_dense(self.model) > LARGEST_DENSE_METRIC:
            return math.inf
        return 20 * space.num_free(self.model) ** 0.25 * data.gradient_seconds(self.model)

    def default_warmup(self, data: FitData) -> int:
        return ensemble.usual_warmup(self.model)

    def has_dropped_surrogate(self, tuning: Tuning) -> bool:
        return bool(tuning.has_dropped_surrogate)

    def initial_tuning(self, starts: Starts) -> Tuning:
        model, normals = self.model, starts.known_or_vague(self.model)
        copies = len(approximations.cluster_orders(model, self.movable, len(normals)))
        tuning = ensemble.first_tuning(
            model,
            normals,
            starts.repeated_peaks,
            self.movable,
            has_surrogate=model.continuous_time or model.may_underflow,
            known_draws=min(starts.num_draws, _MOST_DRAWS_OF_A_PILOT),
            room=1
            if model.random_effects
            else min(MOST_MODES, _MOST_ENTRIES // (copies * normals[0].root.size)),
        )
        return Tuning(tuning, np.zeros((), bool))

    def init(
        self, rng_key: PRNGKeyArray, coordinates: Array, tuning: Tuning, data: Layout
    ) -> Chain:
        return ensemble.first_chain(self.model, data, tuning.ensemble, coordinates)

    def step(
        self, rng_key: PRNGKeyArray, chain: Chain, tuning: Tuning, data: Layout, iteration: Array
    ) -> tuple[Chain, AnyParams, Sequence[Array]]:
        rules = Ensemble(self.model, self.num_warmup, self.acceptance_rate, self.is_corrected)
        chain, info = rules.move(rng_key, chain, tuning.ensemble, data, iteration)
        rate = info.acceptance_rate
        rate = lax.pmean(rate, self.chain_axis) if self.chain_axis else rate
        chain = rules.tune_step_size(chain, rate, iteration)
        statistics = statistics_of(info, info.logdensity, info.step_size)
        return chain, chain.point.params, (*statistics, info.mode)

    @property
    def window_ends(self) -> list[int]:
        """The window that ends at once is empty, and only fills in the copies of the modes."""
        return [0, *ensemble.window_ends(self.num_warmup)]

    def adapt(
        self, chains: list[Chain], tuning: Tuning, iteration: int
    ) -> tuple[list[Chain], Tuning]:
        first = max((end for end in self.window_ends if end < iteration), default=0)
        window = np.int32(first), np.int32(iteration), np.bool(iteration == self.num_warmup)
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)
        stack, learnt, falls_short = jax.device_get(
            _refit(self.model, stack, tuning.ensemble, *window)
        )
        tuning = tuning._replace(ensemble=learnt)
        if falls_short and self.num_warmup / 2 - 1 < iteration < self.num_warmup:
            learnt = learnt._replace(correction_gradients=0 * learnt.correction_gradients)
            tuning = Tuning(learnt, np.ones((), bool))
            not_evaluated = stack.point._replace(logdensity=stack.point.logdensity - np.inf)
            stack = stack._replace(point=not_evaluated)
        return [jax.tree.map(lambda x, c=c: x[c], stack) for c in range(len(chains))], tuning
