"""The block of one parameter of the measured channels, each with its own prior."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.model.blocks import Block, scatter
from chmm_jax.model.families.parameter import Parameter
from chmm_jax.numerics import arrays as nx


@dataclasses.dataclass(frozen=True, eq=False)
class ByChannel(Block):
    """Entries that are independent under the prior. Those that are not allowed are zero.

    Attributes:
        make_priors: returns `priors`. They may follow from traced numbers, so they are not kept.
        owner: for each entry, which of `priors` it has.
        shared: if so, the masks describe the first cluster alone, and the others repeat it.
    """

    make_priors: Callable[[], Sequence[Parameter]]
    owner: np.ndarray
    shared: bool

    @property
    def priors(self) -> Sequence[Parameter]:
        """One for each channel, or for each term and channel."""
        return self.make_priors()

    @functools.cached_property
    def estimated(self) -> np.ndarray:
        return self.allowed

    @functools.cached_property
    def free(self) -> np.ndarray:
        return self.allowed

    def tie(self, value: Any) -> Any:
        if not self.shared:
            return value
        return value.take(np.zeros(len(self.allowed), int), axis=value.ndim - len(self.shape))

    def each(self, function: Callable[[Parameter, Any], Any], entries: Any, xp: Any = jnp) -> Any:
        """Apply `function(prior, entries)` to the first estimated entries [..., entry], prior by prior."""
        owners, priors = self.owner[self.allowed][: entries.shape[-1]], self.priors
        parts = [function(priors[i], entries[..., owners == i]) for i in np.unique(owners)]
        return xp.concatenate(parts, -1)[..., np.argsort(np.argsort(owners, kind="stable"))]

    def _filled(self, offsets: Array) -> Array:
        return self.tie(scatter(self.each(Parameter.value_at, offsets), self.allowed))

    @property
    def steps(self) -> np.ndarray | Array:
        """How far one unit of each coordinate moves its link."""
        steps = [prior.step for prior in self.priors]
        return nx.namespace(*steps).array(steps)[self.owner[self.allowed]]

    def log_densities(self, coordinates: Array) -> Array:
        """Return each coordinate's prior log-density."""
        return self.each(lambda prior, x: prior.log_density(prior.step * x), coordinates)

    def draw(self, rng_key: PRNGKeyArray) -> Array:
        keys = iter(jax.random.split(rng_key, len(self.priors)))
        return self._filled(self.each(lambda prior, x: prior.draw(next(keys), x.shape), self.steps))

    def log_prior(self, value: Array) -> Array:
        """The density is that of the links."""
        return self.log_densities(self.unconstrain(value)).sum()

    def constrain(self, coordinates: Array) -> tuple[Array, Array]:
        offsets = coordinates * self.steps.astype(coordinates.dtype)
        return self._filled(offsets), self.log_densities(coordinates).sum()

    def _standardised(self, entries: Any, xp: Any) -> Any:
        return self.each(lambda prior, x: prior.offset_of(x, xp) / prior.step, entries, xp)

    def unconstrain(self, value: Array) -> Array:
        return self._standardised(jnp.asarray(value)[self.allowed], jnp)

    def features(self, entries: Any, xp: Any) -> Any:
        return xp.arcsinh(self._standardised(entries, xp)) / 2

    def renumbered(self, coordinates: np.ndarray, order: np.ndarray) -> np.ndarray:
        return coordinates if self.shared else super().renumbered(coordinates, order)
