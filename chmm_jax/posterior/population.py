"""What the model expects of the study's own individuals at each reporting time: states, results and endings.

Each individual is followed in the model from its entry, along its own covariates. If all enter together, a
figure is the mean of theirs. Otherwise each time has the mean of those who would then be in the study, which
for the incidence is what the Aalen-Johansen estimate also aims at. An individual's own random effects are
integrated over, and those of its groups are the fitted ones.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.kernels import costs
from chmm_jax.likelihood import integrated
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.random_effects import IN_THE_COLUMN
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import endings, individuals, pointwise, readings, scenarios, time_axis
from chmm_jax.posterior.draws import PerDraw, batches

_SECONDS_A_DRAW, FEWEST_SAMPLED = 0.02, 500
"""If everyone's covariates would take longer than this, a random sample of at least so many stands in."""
_SECONDS, _FEWEST_DRAWS, _MOST_DRAWS = 2, 200, 1000
_GROUPS, _LEAST_UNCENSORED = 20, 1e-6
_NARROW_PIECE = 8
"""Often only a few kinds of individual differ, as the arms of a trial do. They then go in narrow pieces."""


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
    censored = endings.aalen_johansen(
        0 * spans, spans, is_censored.astype(int), 1, panel.step * (steps + 0.5), panel.weights
    )
    since_entry = steps - panel.entry_places[:, None]
    return np.maximum(1 - censored[:, 0], _LEAST_UNCENSORED)[since_entry] * (since_entry >= 0)


def _masses(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, given: tuple[Data, Array], exact: bool
) -> tuple[Array, ...]:
    """Add up the individuals' probabilities with their weights [group, N, time], to [group, M, time, ...].

    They are those of the states, the same times a reading's mean, of each cause before the next time, and of
    each result.
    """
    data, weights = clusters.given_random_effects(model, params, given[0]), given[1]

    def of_tile(key: Array, tile: Data) -> tuple[Array, ...]:
        states, incidence = endings.outlook_at_entry(key, model, params, tile, exact)
        means = readings.moments(key, model, params, tile, states)[0]
        return states, means, incidence, readings.shares(model, params, tile, states)

    states, means, incidence, shares = (
        data.at_given_steps(jnp.moveaxis(x, (-1, 1), (0, 1)), 0)[:, : weights.shape[2]]
        for x in pointwise.over_tiles(of_tile, key, model, data, exact)
    )
    ending = jnp.diff(incidence, axis=1, append=incidence[:, -1:])
    return tuple(
        jnp.einsum("gnt,ntm...->gmt...", weights, x, precision="highest")
        for x in (states, means, ending, shares)
    )


def among_followed(
    model: BaseModel, states: np.ndarray, shares: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Condition states [..., C, K], shares [..., D, L] and first moments [..., D] on being followed."""
    followed = states[..., :1, :].sum(-1, keepdims=True)
    with np.errstate(invalid="ignore"):  # Far enough ahead, nobody is left.
        return (
            states / followed,
            shares / followed,
            means / followed[..., 0] + readings.origins(model),
        )


def _course(model: BaseModel, masses: list[np.ndarray]) -> Course:
    """Turn `_masses` [draw, M, time, ...] into shares and means."""
    states, means, ending, shares = (
        np.concatenate([x, x.sum(1, keepdims=True)], 1) for x in masses
    )
    followed = states[..., :1, :].sum(-1)
    hazards = ending / np.where(followed > 0, followed, 1)
    surviving = np.cumprod(1 - hazards.sum(-1, keepdims=True), axis=2)
    ended = np.concatenate([hazards[:, :, :1], surviving[:, :, :-1] * hazards[:, :, 1:]], 2)
    with np.errstate(invalid="ignore"):
        sizes = followed[:, :, 0, 0] / followed[:, -1:, 0, 0]
    return Course(sizes, *among_followed(model, states, shares, means), ended.cumsum(2) - ended)


def _with_own_effects(model: BaseModel, data: Data, effects: Float[np.ndarray, "own N"]) -> Data:
    """Multiply the columns of the individuals' own random effects by these. Those of groups stay open."""
    if model.random_effects is None:
        return data
    factors = np.ones((len(model.random_effects.terms), len(data.lengths)))
    factors[model.random_effects.are_individual] = effects
    return dataclasses.replace(model.random_effects.applied(factors, data), levels=data.levels)


@dataclasses.dataclass(frozen=True)
class Cohort:
    """The individuals of a panel without their results, or a sample of them.

    Attributes:
        weights: how much each counts at each time, in each group of a sample.
        num_times: how many of those times are the panel's; any others are padding.
        piece_size: how many individuals a compiled program takes at once.
    """

    model: BaseModel
    data: Data
    weights: Float[np.ndarray, "group N time"]
    num_times: int
    piece_size: int
    exact: bool
    share_sampled: float
    method: str

    @classmethod
    def of(cls, model: BaseModel, panel: Panel, seed: int) -> "Cohort":
        """Those who differ in nothing that the model reads are computed once."""
        count, times = len(panel.ids), len(panel.times)
        panel = time_axis.of(panel).padded()
        weights = _chances_of_staying(panel)
        data = dataclasses.replace(
            retiming.followed_throughout(model, panel),
            lengths=np.ones(count, np.int32),
            labels=None,
            may_underflow=False,
            case_weights=None,
        )
        own = model.random_effects.are_individual if model.random_effects else np.zeros(0, bool)
        if own.any() and data.levels is not None:
            data = dataclasses.replace(
                data, levels=np.where(own[:, None], IN_THE_COLUMN, data.levels)
            )
        kinds = data.distinct()[1] * len(panel.times) + panel.entry_places
        _, rows, which = np.unique(kinds, return_index=True, return_inverse=True)
        sizes, effects = np.bincount(which, panel.weights), np.zeros((0, len(rows)))
        if own.any():
            nodes, shares = integrated.rule(int(own.sum()))
            effects, sizes = np.tile(nodes.T, len(rows)), np.outer(sizes, shares).ravel()
            rows = np.repeat(rows, len(nodes))
        exact = scenarios.is_exact(model) and pointwise.is_exact(model, data.take(rows))
        affordable = int(_SECONDS_A_DRAW / (2 * costs.forward_seconds(model, data)) * count)
        if exact and len(rows) <= max(affordable, FEWEST_SAMPLED):
            wide = individuals.piece_size(model, count)
            size = wide if len(rows) > max(wide / 4, _NARROW_PIECE) else _NARROW_PIECE
            weights = sizes[None, :, None] * weights[rows]
            data = _with_own_effects(model, data.take(rows), effects)
            return cls(model, data, weights, times, size, True, 1, "exact")
        size = scenarios.SIMULATED_INDIVIDUALS * model.num_clusters
        method = f"simulated, {size:,} individuals in each draw"
        if exact:
            size = max(affordable, FEWEST_SAMPLED)
            method = f"at the covariates of {size:,} random individuals of {count:,}"
        rng = np.random.default_rng(seed)
        rows = np.resize(rng.permutation(count), size)
        data = _with_own_effects(model, data.take(rows), rng.normal(size=(own.sum(), size)))
        groups = np.arange(size) % _GROUPS == np.arange(_GROUPS)[:, None]
        weights = groups[:, :, None] * (panel.weights[:, None] * weights)[rows]
        return cls(model, data, weights, times, size, exact, size / count * (not own.any()), method)

    @property
    def usual_num_draws(self) -> int:
        """As many draws as take about two seconds, within bounds."""
        rows = batches(np.arange(len(self.data.lengths)), _NARROW_PIECE).ravel()
        seconds = (
            2 * costs.forward_seconds(self.model, self.data.take(rows)) if self.exact else np.inf
        )
        seconds *= self.num_times / self.weights.shape[2]
        return int(np.clip(round(_SECONDS / seconds, -2), _FEWEST_DRAWS, _MOST_DRAWS))

    def followed(self, draws: AnyParams, seed: int) -> Population:
        """Return the course at draws [draw, ...]."""
        model, count = self.model, len(self.data.lengths)
        weights = self.weights.astype(draws.weights.dtype)
        weights = np.pad(weights, ((0, 0), (0, -count % self.piece_size), (0, 0)))
        per_draw = PerDraw(_masses, self.exact)
        masses = [np.zeros(())] * 4
        for rows in batches(np.arange(weights.shape[1]), self.piece_size):
            piece = per_draw.stacked(
                model, draws, (self.data.take(rows % count), weights[:, rows]), seed
            )
            masses = [
                x + new[:, :, :, : self.num_times] for x, new in zip(masses, piece, strict=True)
            ]
        course = _course(model, [x.sum(1) for x in masses])
        groups = len(weights)
        others = [x.sum(0) - x * (groups > 1) for x in (x.mean(0) for x in masses)]
        return Population(course, _course(model, others), self.share_sampled, self.method)
