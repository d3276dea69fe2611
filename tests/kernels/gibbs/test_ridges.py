"""The jump between a row's sparse explanations, on a target that can be drawn from exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import chmm_jax as cj
from chmm_jax.kernels.gibbs import ridges
from chmm_jax.kernels.gibbs.layout import layout_of
from tests.reference import FALSE_ALARM


@pytest.mark.parametrize(
    ("num_states", "is_precise"), [((3, 2), False), ((4, 3), False), ((3, 2), True)]
)
def test_jumps_move_most_vectors_and_keep_their_distribution(num_states, is_precise):
    model, count, rng = cj.Model(num_states), 40_000, np.random.default_rng(0)
    size = layout_of(model).source.shape[2]
    mean = rng.normal(size=size)
    start = (mean + rng.normal(size=(count, size))).astype(np.float32)

    def log_density(own):
        return -0.5 * ((own - mean[None]) ** 2).sum(1)

    def change(before, after):
        return log_density(after) - log_density(before)

    @jax.jit
    def jumped(own):
        information = jnp.broadcast_to(jnp.eye(size), (count, size, size))
        listed, precise = ridges.ridges_of(model), change if is_precise else None
        return ridges.jump(jax.random.key(0), listed, 0, own, information, log_density, precise)

    end = np.asarray(jumped(start))
    assert (end != start).any(1).mean() > 0.5
    p_values = [stats.kstest(column, "norm").pvalue for column in (end - mean).T]
    p_values.append(stats.kstest(-2 * log_density(end), stats.chi2(size).cdf).pvalue)
    assert min(p_values) > FALSE_ALARM / len(p_values)


def test_a_ridge_changes_the_odds_of_one_move_alone():
    model = cj.Model((3, 4), forbidden_transitions=[(1, 0, 3)])
    layout, listed = layout_of(model), ridges.ridges_of(model)
    for process, (places, directions) in enumerate(zip(*listed, strict=True)):
        for own, direction in zip(places, directions, strict=True):
            if direction.any():
                vector = np.bincount(own, direction, layout.source.shape[2])
                free = np.pad(vector, (1, 0))[layout.vector_index[0, process]]
                change = np.where(layout.last[0, process], -free.sum(-1, keepdims=True), free)
                assert not change[0].any() and change.any(-1).sum() == 1
                assert sorted(np.unique(change[change != 0], return_counts=True)[1])[0] == 1
                assert len(np.unique(change[change != 0])) == 2
    assert ridges.ridges_of(cj.Model((2, 2))) is None
