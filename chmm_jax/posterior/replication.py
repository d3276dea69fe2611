"""The predictive check: the statistics of a study, and of the same study simulated from the posterior.

A statistic is NaN where nothing was seen. A measured channel's symbols are the thirds of its observed values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from chmm_jax.errors import check_count
from chmm_jax.latent.unconditional import Ends
from chmm_jax.likelihood.integrated import with_effects_from_the_prior
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.simulation import Simulation, simulate_like
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.arms import arms_to_check
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import series_lengths
from chmm_jax.posterior import endings, new_panels, time_axis
from chmm_jax.posterior.draws import PerDraw, pooled, spaced, taken
from chmm_jax.posterior.naming import named
from chmm_jax.runtime import compiling

_AXES = {
    "": ("step", "channel", "symbol"),
    "_change": ("channel", "from_symbol", "to_symbol"),
    "_correlation": ("channel", "other_channel"),
    "_agreement": ("channel",),
    "_between": ("channel",),
    "_arm": ("arm", "step", "channel", "symbol"),
}
"""How the variables of each field of `Statistics` end, and their axes."""


class Layout(NamedTuple):
    """The most symbols of a channel, the numbers of reported times and arms, and the unordered channels."""

    width: int
    num_times: int
    num_arms: int
    unordered: tuple[int, ...]


class Statistics(NamedTuple):
    """What one study showed.

    Attributes:
        shares: each symbol's share of the results at each step.
        changes: of the results that follow each symbol at a channel's next visit, each one's share.
        correlations: between two channels at one visit, of whether they show their first symbol.
        agreement: the correlation of a result in the first third of an individual's with one in the last
            third, over all such pairs. An individual needs three results.
        between: the share of the variance that lies between the averages of those with two results or more.
        arms: `shares` within each arm; None if there is one.
    """

    shares: Float[Array, "T D L"]
    changes: Float[Array, "D L L"]
    correlations: Float[Array, "D D"]
    agreement: Float[Array, " D"]
    between: Float[Array, " D"]
    arms: Float[Array, "arm T D L"] | None


def _shares(counts: Array) -> Array:
    return counts / counts.sum(-1, keepdims=True)


def _changes(symbols: Int[Array, "T D N"], width: int) -> Float[Array, "D L L"]:
    def carry_forward(latest: Array, now: Array) -> tuple[Array, Array]:
        return jnp.where(now >= 0, now, latest), latest

    before = lax.scan(carry_forward, jnp.full_like(symbols[0], -1), symbols)[1]
    channels, is_pair = symbols.shape[1], (before >= 0) & (symbols >= 0)
    indices = nx.positions(channels, 1), before, symbols
    return _shares(nx.tally((channels, width, width), indices, is_pair))


def _correlations(symbols: Int[Array, "T D N"]) -> Float[Array, "D D"]:
    visits = symbols.swapaxes(0, 1).reshape(symbols.shape[1], -1)
    seen, raised = (visits >= 0).astype(float), (visits > 0).astype(float)
    count = nx.matmul(seen, seen.T)
    own, both = nx.matmul(raised, seen.T) / count, nx.matmul(raised, raised.T) / count
    variance = own * (1 - own)
    return (both - own * own.T) / jnp.sqrt(variance * variance.T)


def _residuals(
    symbols: Int[Array, "T D N"],
    places: Int[np.ndarray, "T N"],
    shares: Float[Array, "time D L"],
    unordered: tuple[int, ...],
) -> tuple[Float[Array, "T score N"], Int[np.ndarray, " score"]]:
    """Return each result's scores less their mean at its time, or 0 if it is missing; and their channels.

    A channel has one score, the rank of its symbol. Without an order it has an indicator for each symbol.
    """
    ranks = np.arange(shares.shape[2])
    tables = [np.eye(len(ranks)) if d in unordered else ranks[None] for d in range(shares.shape[1])]
    channels = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    table, score = jnp.asarray(np.vstack(tables), float), nx.positions(len(channels), 1)
    means, own = (shares[:, channels] * table[None]).sum(2), symbols[:, channels]
    gaps = nx.lookup(table, score, own.clip(0)) - nx.lookup(means, places[:, None], score)
    return jnp.where(own >= 0, gaps, 0), channels


def _lasting(
    residuals: Float[Array, "T score N"],
    channels: Int[np.ndarray, " score"],
    is_seen: Bool[Array, "T D N"],
) -> tuple[Float[Array, " D"], Float[Array, " D"]]:
    """Return `agreement` and `between`. Sums by individual stand in for a pass over all pairs of visits."""
    so_far = is_seen.cumsum(0)[:, channels]
    count = so_far[-1]
    third = jnp.where(count >= 3, (count + 1) // 3, 0)
    parts = so_far <= third[None], so_far > (count - third)[None], count[None] >= 2
    early, late, whole = (jnp.where(part, residuals, 0).sum(0) for part in parts)
    early_squares, late_squares, squares = (jnp.where(x, residuals**2, 0).sum(0) for x in parts)
    terms = (
        early * late,
        third * early_squares,
        third * late_squares,
        whole**2 / count.clip(1),
        squares,
    )
    by_score = jnp.stack(terms).sum(2)
    products, first, last, between, total = nx.matmul(by_score, np.eye(is_seen.shape[1])[channels])
    return products / jnp.sqrt(first * last), between / total


def of_study(
    layout: Layout,
    symbols: Int[Array, "T D N"],
    places: Int[np.ndarray, "T N"],
    arms: Int[np.ndarray, " N"],
) -> Statistics:
    """Summarise results, which are −1 where missing. `places` says at which time each step is reported."""
    channels, is_seen = symbols.shape[1], symbols >= 0
    indices = arms, places[:, None], nx.positions(channels, 1), symbols
    counts = nx.tally((layout.num_arms, layout.num_times, channels, layout.width), indices, is_seen)
    shares = _shares(counts.sum(0))
    return Statistics(
        shares,
        _changes(symbols, layout.width),
        _correlations(symbols),
        *_lasting(*_residuals(symbols, places, shares, layout.unordered), is_seen),
        _shares(counts) if layout.num_arms > 1 else None,
    )


_of_the_real_study = compiling.Program(of_study, num_static=1, work="brief")


class _Study(NamedTuple):
    """The individuals to simulate.

    Attributes:
        planned, plan: their data, and which of their results are seen.
        regular: their data at the reporting times; None if those are the steps of `planned`.
        places: the reporting time of each planned step.
        arms: each individual's arm.
        is_moving: whether each real individual has entered by a reporting time, and has results after it.
        thirds, percentiles: the cuts of the measured channels, less each family's `zero`.
    """

    planned: Data
    plan: new_panels.Plan
    regular: Data | None
    places: Int[np.ndarray, "T N"]
    arms: Int[np.ndarray, " N"]
    is_moving: Bool[np.ndarray, "move N"]
    thirds: Float[np.ndarray, "D cut"]
    percentiles: Float[np.ndarray, "D cut"]


def _moves(
    model: BaseModel,
    simulated: Simulation,
    ends: Ends | None,
    is_moving: Bool[np.ndarray, "move N"],
) -> Int[Array, "M C K K"]:
    """Count each cluster's moves from one reporting time to the next."""
    processes, width = len(model.num_states), max(model.num_states)
    paths = jnp.moveaxis(simulated.states, 0, -1)
    is_made = is_moving & endings.is_followed(ends, paths[:, 0].shape)[1:]
    made = simulated.labels, nx.positions(processes, 1), paths[:-1], paths[1:]
    return nx.tally((model.num_clusters, processes, width, width), made, is_made[:, None])


def _replicate(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, study: _Study, layout: Layout
) -> tuple[Statistics, Array, Array, Ends | None]:
    """Simulate one study. Return its statistics, its moves, its measured distributions and its endings."""

    def simulate(own_key: PRNGKeyArray, data: Data) -> tuple[Simulation, Ends | None]:
        return simulate_like(
            own_key, model, params, with_effects_from_the_prior(key, model, params, data)
        )

    simulated, ends = regular = simulate(key, study.planned)
    if study.regular is not None:
        regular = simulate(jax.random.fold_in(key, 3), study.regular)
    values, measured = simulated.observations, np.array(model.measured_channels, int)
    thirds = (values[:, :, measured, None] > study.thirds[None, None, measured]).sum(3)
    symbols = jnp.asarray(values, int).at[:, :, measured].set(thirds)
    seen = jnp.moveaxis(study.plan.seen(symbols), 0, -1)
    seen = jnp.where(endings.is_followed(ends, seen[:, 0].shape)[:, None], seen, -1)
    is_seen = jnp.moveaxis(seen[:, measured] >= 0, -1, 0)[..., None]
    is_below = values[:, :, measured, None] <= study.percentiles[None, None, measured]
    distributions = (is_seen & is_below).sum((0, 1)) / is_seen.sum((0, 1))
    statistics = of_study(layout, seen, study.places, study.arms)
    return statistics, _moves(model, regular[0], regular[1], study.is_moving), distributions, ends


def _distributions(
    model: BaseModel, panel: Panel, cuts: np.ndarray, simulated: Float[np.ndarray, "draw V cut"]
) -> dict[str, tuple]:
    """Name the share of each measured channel's values up to each cut."""
    if panel.values is None:
        return {}
    counts = (panel.observations >= 0).sum((0, 1))
    observed = (panel.values[..., None] <= cuts).sum((0, 1)) / np.maximum(counts, 1)[:, None]
    replicated = np.full((len(simulated), *cuts.shape), np.nan, simulated.dtype)
    replicated[:, model.measured_channels] = simulated
    return {
        "threshold": (("channel", "cut"), cuts),
        "observed_distribution": (("channel", "cut"), observed),
        "replicated_distribution": (("draw", "channel", "cut"), replicated),
    }


def predictive_check(
    model: BaseModel, params: AnyParams, panel: Panel, num_draws: int, seed: int
) -> xr.Dataset:
    """Simulate the study again at draws [chain, draw, ...]. `Fit.predictive_check` describes it."""
    params, rng = pooled(params), np.random.default_rng(seed)
    draws = taken(params, spaced(len(params.weights), check_count("num_draws", num_draws)))
    panel = retiming.unweighted(retiming.exact_results_on_the_grid(panel), rng)
    times, axis, binned = panel.times, time_axis.of(panel), bins.binned(panel)
    thirds, percentiles = bins.cuts(panel, bins.THIRDS), bins.cuts(panel, bins.PERCENTILES)

    some = np.sort(rng.permutation(len(panel.ids))[: axis.most_simulated])
    panel, symbols = retiming.of_some(axis.padded(), some), binned.observations[some]
    places, arms = retiming.reporting_steps(panel), arms_to_check(model, panel)
    arm = arms.of_individual if arms else np.zeros(len(some), int)
    layout = Layout(
        max(binned.num_symbols), len(panel.times), int(arm.max()) + 1, panel.unordered_channels
    )
    real = jax.device_get(_of_the_real_study(layout, np.moveaxis(symbols, 0, -1), places.T, arm))

    emission = np.asarray(params.emission).mean((0, 1))
    planned, plan = new_panels.plan_of(model, emission, panel, symbols, layout.width, rng)
    data, steps = planned.data(model), np.arange(len(panel.times) - 1)[:, None]
    last_steps = series_lengths(retiming.on_grid(panel).observations) - 1
    study = _Study(
        data,
        plan,
        None if data.has_plain_moves else retiming.followed_throughout(model, panel),
        retiming.reporting_steps(planned).T,
        arm,
        (steps >= panel.entry_places) & (steps < last_steps),
        thirds - model.channel_zeros[:, None],
        percentiles - model.channel_zeros[:, None],
    )
    simulated, moves, shares, ends = PerDraw(_replicate, layout).stacked(model, draws, study, seed)

    counts = np.zeros((layout.num_arms, layout.num_times, len(panel.channels)), int)
    np.add.at(counts, (arm[:, None], places), symbols >= 0)
    variables: dict[str, tuple] = {
        "moves": (("draw", "cluster", "process", "from_state", "to_state"), moves),
        "count": (("step", "channel"), counts.sum(0)),
        **_distributions(model, panel, percentiles, shares),
        **endings.checked_incidence(panel, planned, ends, arms),
    }
    for (suffix, axes), seen, again in zip(_AXES.items(), real, simulated, strict=True):
        if seen is not None:
            variables[f"observed{suffix}"] = axes, seen
            variables[f"replicated{suffix}"] = ("draw", *axes), again
    check = named(model, panel, variables)
    if arms is not None:
        check["arm_count"] = ("arm", "step", "channel"), counts
        check["arm_size"] = "arm", np.bincount(arm)
        check = check.assign_coords(arm=list(arms.names)).assign_attrs(arm_covariate=arms.covariate)
    return check.isel(step=slice(len(times))).assign_coords(time=("step", times))
