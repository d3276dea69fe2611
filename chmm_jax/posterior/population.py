"""What the model expects of the study's own individuals at each reporting time: states, results and endings.

Each individual is followed in the model from its entry, along its own covariates. If all enter together, a
figure is the mean of theirs. Otherwise each time has the mean of those who would then be in the study, which
for the incidence is what the Aalen-Johansen estimate also aims at.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.kernels import costs
from chmm_jax.latent import joint, joint_pass, unconditional
from chmm_jax.latent.stack import choose
from chmm_jax.likelihood import collapsed
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import aalen_johansen, expected_results, outlook, pointwise, scenarios
from chmm_jax.posterior.draws import over_draws
from chmm_jax.runtime import compiling

_SECONDS_A_DRAW, FEWEST_SAMPLED = 0.02, 500
"""If everyone's covariates would take longer than this, a random sample of at least so many stands in."""
_SECONDS, _FEWEST_DRAWS, _MOST_DRAWS = 2, 200, 1000
_GROUPS, _LEAST_UNCENSORED = 20, 1e-6


class Course(NamedTuple):
    """Figures for each cluster, and last for everyone. States and results are of those still followed.

    Attributes:
        shares: of each result of the categorical channels.
        means: of the measured channels, and zero for the others.
        incidence: the share who have ended by each cause.
    """

    sizes: Float[np.ndarray, "*draw M+1"]
    states: Float[np.ndarray, "*draw M+1 time C K"]
    shares: Float[np.ndarray, "*draw M+1 time D L"]
    means: Float[np.ndarray, "*draw M+1 time D"]
    incidence: Float[np.ndarray, "*draw M+1 time J"]


class Population(NamedTuple):
    """The course at each draw.

    Attributes:
        without_each: if a sample of the individuals stood in, the mean course without each group of them.
        share_sampled: that sample's share of the individuals.
    """

    course: Course
    without_each: Course
    share_sampled: float
    method: str

    def sampling_error(self, figures: Float[np.ndarray, "row group"]) -> Float[np.ndarray, " row"]:
        """Return the standard error that the sample gives some figures, from those `without_each` group."""
        return np.sqrt((figures.shape[1] - 1) * figures.var(1) * max(1 - self.share_sampled, 0))


def _chances_of_staying(panel: Panel) -> Float[np.ndarray, "N time"]:
    """Return each individual's chance of being in the study after each reporting time, were it alive."""
    timeline, steps = panel.timeline, np.arange(len(panel.times))
    spans, is_censored = timeline.end - timeline.entry, timeline.cause == 0
    censored = aalen_johansen.estimate(
        0 * spans, spans, is_censored.astype(int), 1, panel.step * (steps + 0.5)
    )
    since_entry = steps - panel.entry_places[:, None]
    return np.maximum(1 - censored[:, 0], _LEAST_UNCENSORED)[since_entry] * (since_entry >= 0)


def _outlook(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, exact: bool
) -> outlook.Outlook:
    """Return that of individuals who have no results."""
    if exact and model.causes:
        return outlook.exactly(model, params, data)
    stack, width = clusters.stack_of_clusters(model, params, data), max(model.num_states)
    log_weights = clusters.log_weights(params, data)
    if exact:
        filtered = joint_pass.from_forward(
            lambda _, found: found.filtered_probabilities(), None, stack.whole_grid(), log_weights
        )
        states = joint.marginals(jnp.moveaxis(filtered, 2, 0), model.num_states, width)
        member = nx.softmax(log_weights)
    else:
        labels = choose(jax.random.fold_in(key, 1), log_weights)
        paths = unconditional.on_the_grid(key, stack, labels, None)
        if model.causes:
            return outlook.along(model, params, data, labels, paths)
        states = jax.nn.one_hot(paths, width, axis=2)[None]
        member = jax.nn.one_hot(labels, model.num_clusters, axis=0)
    states = states * member[:, None, None, None]
    return outlook.Outlook(states, states[:, :, 0, :0])


@functools.partial(compiling.light_jit, static_argnums=(0,))
def _at_draws(
    exact: bool,
    model: BaseModel,
    data: Data,
    weights: Float[Array, "group N time"],
    keys: Array,
    draws: AnyParams,
) -> tuple[Array, Array, Array]:
    """Add up the individuals' masses [draw, group, M, time, ...].

    They are those of the states, of the measured channels' means, and of each cause before the next time.
    """

    def of_tile(params: AnyParams, key: Array, data: Data) -> tuple[Array, Array, Array]:
        states, incidence = _outlook(key, model, params, data, exact)
        return states, expected_results.means(key, model, params, data, states), incidence

    def at_reporting_times(masses: Array) -> Array:
        return data.at_given_steps(jnp.moveaxis(masses, (-1, 1), (0, 1)), 0)[:, : weights.shape[2]]

    def one(row: tuple[Array, AnyParams]) -> tuple[Array, Array, Array]:
        each = pointwise.over_tiles(functools.partial(of_tile, row[1]), row[0], model, data, exact)
        states, means, incidence = map(at_reporting_times, each)
        ending = jnp.diff(incidence, axis=1, append=incidence[:, -1:])
        total = functools.partial(jnp.einsum, "gnt,ntm...->gmt...", weights, precision="highest")
        return total(states), total(means), total(ending)

    return lax.map(one, (keys, draws))


def _course(model: BaseModel, draws: AnyParams, *sums: np.ndarray) -> Course:
    """Turn the sums [draw, M, time, ...] of `_at_draws` into shares and means."""
    states, means, endings = sums
    shares = expected_results.shares(model, draws, states)
    states, shares, means, endings = (
        np.concatenate([x, x.sum(1, keepdims=True)], 1) for x in (states, shares, means, endings)
    )
    followed = states[..., :1, :].sum(-1)
    hazards = endings / np.where(followed > 0, followed, 1)
    surviving = np.cumprod(1 - hazards.sum(-1, keepdims=True), axis=2)
    ended = np.concatenate([hazards[:, :, :1], surviving[:, :, :-1] * hazards[:, :, 1:]], 2)
    with np.errstate(invalid="ignore"):  # Far enough ahead, nobody is left.
        return Course(
            followed[:, :, 0, 0] / followed[:, -1:, 0, 0],
            states / followed[..., None],
            shares / followed[..., None],
            means / followed + model.channel_zeros,
            ended.cumsum(2) - ended,
        )


@dataclasses.dataclass(frozen=True)
class Cohort:
    """The individuals of a panel without their results, or a sample of them, and how much each counts."""

    model: BaseModel
    data: Data
    weights: Float[np.ndarray, "group N time"]
    exact: bool
    share_sampled: float
    method: str

    @classmethod
    def of(cls, model: BaseModel, panel: Panel, seed: int) -> "Cohort":
        """Those who differ in nothing that the model reads are computed once."""
        count, weights = len(panel.ids), _chances_of_staying(panel)
        data = dataclasses.replace(
            retiming.followed_throughout(model, panel),
            lengths=np.ones(count, np.int32),
            labels=None,
            may_underflow=False,
        )
        kinds = collapsed.distinct(data)[1] * len(panel.times) + panel.entry_places
        _, rows, sizes = np.unique(kinds, return_index=True, return_counts=True)
        exact = scenarios.is_exact(model) and pointwise.is_exact(model, data.take(rows))
        affordable = int(_SECONDS_A_DRAW / (2 * costs.forward_seconds(model, data)) * count)
        if exact and len(rows) <= max(affordable, FEWEST_SAMPLED):
            # With a few more that count for nothing, the arms of a trial share a compiled program.
            rows, sizes = (np.pad(x, (0, -len(x) % 8)) for x in (rows, sizes))
            return cls(
                model, data.take(rows), sizes[None, :, None] * weights[rows], True, 1, "exact"
            )
        size = scenarios.SIMULATED_INDIVIDUALS * model.num_clusters
        method = f"simulated, {size:,} individuals in each draw"
        if exact:
            size = max(affordable, FEWEST_SAMPLED)
            method = f"at the covariates of {size:,} random individuals of {count:,}"
        rows = np.resize(np.random.default_rng(seed).permutation(count), size)
        groups = np.arange(size) % _GROUPS == np.arange(_GROUPS)[:, None]
        weights = groups[:, :, None] * weights[rows]
        return cls(model, data.take(rows), weights, exact, size / count, method)

    @property
    def usual_num_draws(self) -> int:
        """As many draws as take about two seconds, within bounds."""
        seconds = 2 * costs.forward_seconds(self.model, self.data) if self.exact else np.inf
        return int(np.clip(round(_SECONDS / seconds, -2), _FEWEST_DRAWS, _MOST_DRAWS))

    def followed(self, draws: AnyParams, seed: int) -> Population:
        """Return the course at draws [draw, ...]."""
        model, count = self.model, len(draws.weights)
        arrays = jax.device_put((self.data, self.weights.astype(draws.weights.dtype)))
        batches = over_draws(
            functools.partial(_at_draws, self.exact, model, *arrays), draws, seed, 50
        )
        totals, means = [], [0.0] * 3
        for start, batch in zip(range(0, count, 50), batches, strict=True):
            sums = [x[: count - start].astype(float) for x in batch]
            totals.append([x.sum(1) for x in sums])
            means = [mean + x.sum(0) / count for mean, x in zip(means, sums, strict=True)]
        course = _course(model, draws, *map(np.concatenate, zip(*totals, strict=True)))
        others = [np.sum(x, 0) - x * (len(self.weights) > 1) for x in means]
        mean = jax.tree.map(lambda x: np.repeat(x.mean(0)[None], len(self.weights), 0), draws)
        return Population(course, _course(model, mean, *others), self.share_sampled, self.method)
