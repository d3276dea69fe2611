"""Trajectories and jumps keep a known target, even with poor charts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from chmm_jax.chains import chart_fitting
from chmm_jax.kernels import charts
from tests.reference import FALSE_ALARM

SHARES, CHAINS = np.array([0.6, 0.3, 0.1]), 20_000
CENTRES = np.array([[0.0, 0.0], [3.0, 1.0], [-30.0, 5.0]])
SCALES = np.array([[1.0, 1.0], [0.5, 2.0], [3.0, 0.2]])


def mixture(x):
    logs = jax.scipy.stats.norm.logpdf(x[None], CENTRES, SCALES).sum(1)
    return jax.nn.logsumexp(logs + np.log(SHARES)), x


def poor_charts(rng):
    """Two copies of each mode's chart, displaced, turned and stretched."""
    made = [
        chart_fitting.chart_of(
            centre + 0.5 * scale * rng.normal(size=2),
            scale[:, None] * (np.eye(2) + 0.3 * rng.normal(size=(2, 2))),
            0.6,
        )
        for centre, scale in zip(CENTRES.repeat(2, 0), SCALES.repeat(2, 0), strict=True)
    ]
    return jax.tree.map(lambda *x: np.array(x, np.float32).reshape(3, 2, *np.shape(x[0])), *made)


def after_some_moves(start, steps, jumps, log_weight=lambda x: jnp.zeros(()), tilts=None):
    target, table = charts.Target(mixture, log_weight), poor_charts(np.random.default_rng(0))
    table = jax.tree.map(jnp.asarray, table)

    def chain(key, x):
        def step(point, keys):
            point = charts.trajectory(keys[0], point, target, table, 1.0, 2.0, tilts)[0]
            return charts.jump(keys[1], point, target, table) if jumps else point, None

        return jax.lax.scan(step, target.at(x, log_weight(x)), jax.random.split(key, (steps, 2)))[
            0
        ].position

    return np.asarray(
        jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), len(start)), start)
    )


def exact(rng):
    mode = rng.choice(3, CHAINS, p=SHARES)
    return (CENTRES[mode] + SCALES[mode] * rng.normal(size=(CHAINS, 2))).astype(np.float32)


def agree(found, expected):
    return min(stats.ks_2samp(found, expected, axis=0).pvalue) > FALSE_ALARM


@pytest.mark.optimised
def test_jumps_give_each_mode_its_share_from_any_start():
    start, expected = np.zeros((CHAINS, 2), np.float32), exact(np.random.default_rng(1))
    assert agree(after_some_moves(start, 80, True), expected)
    assert not agree(after_some_moves(start, 80, False), expected)


@pytest.mark.optimised
@pytest.mark.parametrize("has_wrong_tilts", [False, True])
def test_the_weight_is_part_of_the_target(has_wrong_tilts):
    rng = np.random.default_rng(2)
    start, expected = (
        x[rng.random(CHAINS) < np.where(x[:, 1] > 0, 1, 0.3)] for x in (exact(rng), exact(rng))
    )
    tilts = jnp.array([[0.7, -0.7], [-1, 0], [0, 1]]) if has_wrong_tilts else None
    found = after_some_moves(start, 20, True, lambda x: jnp.where(x[1] > 0, 0, np.log(0.3)), tilts)
    assert agree(found, expected) and not agree(found, exact(rng)) and (found != start).mean() > 0.9


def test_draws_and_gradients_give_a_normal_covariance_long_before_draws_alone():
    rng, size = np.random.default_rng(0), 30
    root = rng.normal(size=(size, size)) / size**0.5 + 2 * np.eye(size)
    noise = rng.normal(size=(3 * size, size))
    draws, gradients = noise @ root.T, -noise @ np.linalg.inv(root)
    fitted = chart_fitting.refitted(
        chart_fitting.chart_of(np.zeros(size), np.eye(size)), draws, gradients, 0.01
    )
    ours, plain = np.linalg.cond(fitted.inverse_root @ root), np.linalg.cond(noise)
    assert ours < 1.3 and plain > 2.5
