"""The trees hold every series, and their pass gives the likelihood of a plain forward pass."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.likelihood import collapsed, tree_pass
from chmm_jax.model import space
from tests import reference


def ragged(rng, individuals, steps, symbols):
    """Series with many beginnings and endings in common, missed visits, and unequal lengths."""
    observations = rng.integers(-1, symbols, (individuals, steps, len(symbols)))
    observations[rng.random(observations.shape) < rng.random()] = 0
    observations[rng.random((individuals, steps)) < rng.random()] = -1
    observations[np.arange(steps)[None] > rng.integers(-1, 2 * steps, (individuals, 1))] = -1
    return observations


def read_back(trees, individual):
    """Follow one individual's paths to the roots, and return the results at each step."""
    (rows, size), lanes = trees.parents.shape, trees.matrices.shape[1]

    def path(vector):
        while vector >= 2:
            row, place = divmod(int(vector) - 2, size)
            matrix = trees.matrices[row, place * lanes // size]
            vector = trees.parents[row, place]
            assert vector < 2 + row * size <= 2 + rows * size
            yield trees.evidence[row, place], trees.gaps[matrix % len(trees.gaps)]

    steps = []
    for pattern, gap in reversed(list(path(trees.before[0, individual]))):
        steps += [pattern] + [0] * (gap - 1)
    steps.append(trees.middle[0, individual])
    for pattern, gap in path(trees.after[0, individual]):
        steps += [0] * (gap - 1) + [pattern]
    return trees.patterns.symbols[0].T[steps]


@given(st.integers(0, 2**31), st.integers(1, 60), st.integers(1, 70))
def test_every_series_can_be_read_back(seed, individuals, steps):
    model, observations = (
        cj.Model((2, 2)),
        ragged(np.random.default_rng(seed), individuals, steps, (2, 2)),
    )
    data = cj.prepare(model, observations)
    (trees,), (_, which) = collapsed.merge(model, data), collapsed.distinct(data)
    assert trees.counts.sum() == individuals
    for series, number, length in zip(observations, which, data.lengths, strict=True):
        np.testing.assert_array_equal(read_back(trees, number), series[: max(length, 1)])


def each(model, params, observations):
    data = cj.prepare(model, observations)
    found = jax.jit(tree_pass.log_likelihoods)(model, params, collapsed.merge(model, data)[0])
    return np.asarray(found)[collapsed.distinct(data)[1]]


@pytest.mark.parametrize("steps", [9, 400])
def test_the_pass_matches_a_float64_forward_pass(steps):
    rng, model = np.random.default_rng(steps), cj.Model((2, 3), 3, num_symbols=(3, 2))
    params = reference.random_params(rng, cj.Params, (2, 3), 3, (3, 2))
    observations = ragged(rng, 40, steps, (3, 2))
    expected = reference.forward_log_likelihood((2, 3), params, observations)
    np.testing.assert_allclose(each(model, params, observations), expected, rtol=2e-5, atol=1e-5)


@pytest.mark.slow
def test_a_joint_model_has_the_gradient_of_the_plain_likelihood():
    rng, model = np.random.default_rng(0), cj.JointModel((2, 2), 2)
    observations, x = ragged(rng, 20, 6, (2, 2)), rng.normal(size=space.num_free(model))

    def plain(x):
        return cj.log_likelihood(model, space.constrain(model, x)[0], observations).sum()

    ours = jax.jit(jax.value_and_grad(cj.collapsed_hmc.loglikelihood(model, observations)))(x)
    for found, expected in zip(ours, jax.jit(jax.value_and_grad(plain))(x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_impossible_data_have_probability_zero():
    model = cj.Model((2,), absorbing_states=[(0, 1)], fixed_emission={(0, 0, 0): 1, (0, 1, 1): 1})
    params = space.constrain(model, np.zeros(2))[0]
    found = each(model, params, np.array([[0, 0, 1, 1], [0, 1, -1, 0], [1, 0, 0, 0]])[..., None])
    np.testing.assert_allclose(found, [3 * np.log(0.5), -np.inf, -np.inf], rtol=1e-6)


@pytest.mark.parametrize("width", [24, 67, 96, 243, 9216])
def test_rows_of_any_width_are_added_where_they_belong(width):
    rng = np.random.default_rng(0)
    table, values = rng.random((5, width), np.float32), rng.random((2, 4, width), np.float32)
    index = rng.integers(5, size=(2, 4), dtype=np.uint32)
    found = np.array(jax.jit(tree_pass._add)(table, index, values))
    np.add.at(table, index, values)
    np.testing.assert_allclose(found, table, rtol=1e-6)
