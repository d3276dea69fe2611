"""Makes charts: from a covariance, from draws and their gradients, and for renumbered clusters."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from chmm_jax.chains.methods import Modes
from chmm_jax.kernels.charts import Chart
from chmm_jax.model import space
from chmm_jax.model.structure import BaseModel

_FIRST_STEP_SIZE = 0.25
_MOST_COPIES = 7


def chart_of(centre: np.ndarray, root: np.ndarray, step_size: float = _FIRST_STEP_SIZE) -> Chart:
    """Return the chart of a covariance `root @ root.T`.

    Its root is the symmetric one, under which a jump leaves alone what two modes have in common.
    """
    vectors, spreads, _ = np.linalg.svd(np.asarray(root, float))
    root, inverse = vectors * spreads @ vectors.T, vectors / spreads @ vectors.T
    return Chart(np.asarray(centre, float), root, inverse, np.log(spreads).sum(), step_size)


def charts_or_vague(modes: Modes) -> list[Chart]:
    """Return each mode's chart, or a round one where the search has measured no curvature."""
    pairs = zip(modes.charts, modes.centres, strict=True)
    return [chart or chart_of(centre, 0.3 * np.eye(len(centre))) for chart, centre in pairs]


def _power(matrix: np.ndarray, exponent: float, least: float = 0) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, max(least, 1e-14 * values[-1])) ** exponent @ vectors.T


def refitted(chart: Chart, draws: np.ndarray, gradients: np.ndarray, worth: float) -> Chart:
    """Return `chart`, which counts as `worth` draws, corrected by draws and gradients [draw, d].

    Both are in the chart's own coordinates. For a normal posterior the draws' covariance is the
    inverse of the gradients', and their geometric mean estimates it with far less noise than either.
    Where the draws spread further than that by more than chance, as in a heavy tail, the chart is
    widened most of the way to them.
    """
    if not (count := len(draws)):
        return chart
    mean, prior = draws.mean(0, dtype=float), worth * np.eye(draws.shape[1])
    centred = draws - mean, gradients - gradients.mean(0, dtype=float)
    spread, steepness = ((x.T @ x + prior) / (count + worth) for x in centred)
    half, inverse_half = _power(steepness, 0.5), _power(steepness, -0.5)
    matched = inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half
    inverse_root, by_chance = _power(matched, -0.5), 1 + (len(spread) / (count + worth)) ** 0.5
    widening = _power(inverse_root @ spread @ inverse_root / by_chance, 0.3, least=1)
    centre = chart.centre + chart.root @ mean * count / (count + worth)
    return chart_of(centre, chart.root @ _power(matched, 0.5) @ widening, chart.step_size)


def cluster_orders(model: BaseModel, movable: Sequence[int], num_modes: int) -> np.ndarray:
    """List [copy, M] the numberings of the clusters that get charts, the given one first.

    All are listed for up to three clusters, or four if there are several modes, whose weights can
    depend on it. Otherwise only some swaps are, of clusters that are neighbours by weight.
    """
    if len(movable) <= (3 if num_modes == 1 else 4):
        moved = [
            dict(zip(movable, order, strict=True)) for order in itertools.permutations(movable)
        ]
    else:
        pairs = sorted(itertools.combinations(movable, 2), key=lambda p: (p[1] - p[0], -p[0]))
        moved = [{}, *({i: j, j: i} for i, j in pairs)][:_MOST_COPIES]
    return np.array([[one.get(m, m) for m in range(model.num_clusters)] for one in moved])


def copy_of(chart: Chart, model: BaseModel, order: np.ndarray) -> Chart:
    """Return the chart of the same mode with its clusters renumbered.

    Clusters that are much alike can change places while a chain runs. It would then be stuck, if
    it had only the chart of the first numbering.
    """
    if (np.diff(order) > 0).all():
        return chart
    shifts = 1e-4 * chart.root.T
    above, below = (space.renumbered(model, chart.centre + x, order) for x in (shifts, -shifts))
    root = (above - below).T / 2e-4
    centre = space.renumbered(model, chart.centre[None], order)[0]
    return Chart(centre, root, np.linalg.inv(root), np.linalg.slogdet(root)[1], chart.step_size)


def stacked(charts: Sequence[Chart], model: BaseModel, orders: np.ndarray) -> Chart:
    """Stack the charts of some modes as [mode, copy], in the precision of the chains."""
    copies = [copy_of(chart, model, order) for chart in charts for order in orders]
    fields = (np.array(field, jnp.result_type(float)) for field in zip(*copies, strict=True))
    return Chart(*(x.reshape(len(charts), len(orders), *x.shape[1:]) for x in fields))


def first_copy(charts: Chart, mode: int) -> Chart:
    """Take one mode's own chart out of a stack."""
    return Chart(*(np.asarray(field[mode, 0], float) for field in charts))
