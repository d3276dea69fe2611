"""The trees hold every series, and their pass gives the likelihood of a plain forward pass."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.likelihood import collapsed
from chmm_jax.likelihood.layout import lay_out
from chmm_jax.likelihood.trees import Trees
from chmm_jax.model import space
from tests import reference


def ragged(rng, individuals, steps, symbols):
    """Series with many beginnings and endings in common, missed visits, and unequal lengths."""
    observations = rng.integers(-1, symbols, (individuals, steps, len(symbols)))
    observations[rng.random(observations.shape) < rng.random()] = 0
    observations[rng.random((individuals, steps)) < rng.random()] = -1
    observations[np.arange(steps)[None] > rng.integers(-1, 2 * steps, (individuals, 1))] = -1
    return observations


def read_back(trees, place):
    """Follow one series' paths to the roots, and return the results at each step."""
    lengths = [0, 1]
    for left, right in trees.powers.factors:
        lengths.append(lengths[left] + lengths[right])
    gaps = np.array(lengths)[trees.powers.of_gaps]

    def path(vector):
        while vector >= 2:
            row, lane, _, node = index = np.unravel_index(vector - 2, trees.nodes.parents.shape)
            vector = trees.nodes.parents[index]
            assert row < trees.nodes.used and vector < 2 + row * trees.nodes.parents[0].size
            yield (
                trees.nodes.patterns[row, lane, node],
                gaps[trees.nodes.matrices[row, lane, 0] % len(gaps)],
            )

    row, column = divmod(place, trees.middles.patterns.shape[2])
    (before, after), steps = trees.middles.neighbours[row, :, 0, column], []
    for pattern, gap in reversed(list(path(before))):
        steps += [pattern] + [0] * (gap - 1)
    steps.append(trees.middles.patterns[row, 0, column])
    for pattern, gap in path(after):
        steps += [0] * (gap - 1) + [pattern]
    return trees.patterns.symbols[0].T[steps]


@given(st.integers(0, 2**31), st.integers(1, 300), st.integers(1, 70))
def test_every_series_can_be_read_back(seed, individuals, steps):
    model, observations = (
        cj.Model((2, 2)),
        ragged(np.random.default_rng(seed), individuals, steps, (2, 2)),
    )
    data = cj.prepare(model, observations)
    layout = lay_out(model, data)
    assert layout.tiles.counts.sum() == individuals
    tiles = [jax.tree.map(lambda x, i=i: x[i], layout.tiles) for i in range(layout.num_tiles)]
    for series, place, length in zip(observations, layout.places, data.lengths, strict=True):
        tile, place = divmod(place, layout.tiles.counts.shape[1])
        np.testing.assert_array_equal(read_back(tiles[tile], place), series[: max(length, 1)])


def shapes_of(layout):
    return jax.tree.structure(layout), [(x.shape, x.dtype) for x in jax.tree.leaves(layout)]


@given(
    st.integers(0, 2**31),
    st.integers(1, 300),
    st.integers(1, 30),
    st.sampled_from(["plain", "arms", "doses", "timed"]),
)
def test_other_data_of_the_same_size_have_the_same_shapes(seed, individuals, steps, kind):
    rng, has_covariate = np.random.default_rng(seed), kind in ("arms", "doses")
    model = cj.Model(
        (2, 2), 2, continuous_time=kind == "timed", transition_covariates=["x"] * has_covariate
    )

    def another():
        values = rng.permutation(individuals) % (2 if kind == "arms" else individuals)
        times = rng.uniform(0.1, 3, (individuals, steps)).cumsum(1) if kind == "timed" else None
        observations = ragged(rng, individuals, steps, (2, 2))
        data = cj.prepare(
            model, observations, {"x": values} if has_covariate else None, times=times
        )
        return shapes_of(lay_out(model, data, approximation="surrogate"))

    assert another() == another()


def each(model, params, observations):
    layout = lay_out(model, cj.prepare(model, observations))
    assert isinstance(layout.tiles, Trees)
    return jax.jit(collapsed.of_individuals)(model, params, layout).log_likelihood


def test_series_that_share_little_go_in_several_tiles():
    rng, model = np.random.default_rng(0), cj.Model((2, 3), 2, num_symbols=(3, 2))
    params = reference.random_params(rng, cj.Params, (2, 3), 2, (3, 2))
    observations = rng.integers(-1, (3, 2), size=(400, 40, 2))
    layout = lay_out(model, cj.prepare(model, observations).checked_only_if(False))
    assert 1 < layout.num_tiles < len(layout.log_units)
    expected = reference.forward_log_likelihood((2, 3), params, observations)
    assert jax.jit(collapsed.total)(model, params, layout) == pytest.approx(
        expected.sum(), rel=1e-5
    )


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


@pytest.mark.parametrize("may_underflow", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_traced_series_skip_the_steps_that_nobody_visits(may_underflow):
    """Each data set of the batch has visits of its own: all, a few, the last alone, or none."""
    rng, model = np.random.default_rng(0), cj.Model((2, 3), 2, num_symbols=(3, 2))
    params = reference.random_params(rng, cj.Params, (2, 3), 2, (3, 2))
    visits = [range(9), (0, 1, 3, 7), (2, 3), (8,), ()]
    is_visit = np.array([np.isin(range(9), steps) for steps in visits])
    data = np.where(is_visit[:, None, :, None], ragged(rng, 30, 9, (3, 2)), -1)

    def total(params, observations, kind):
        layout = lay_out(model, cj.prepare(model, observations).checked_only_if(may_underflow))
        assert type(layout.tiles).__name__ == kind
        return collapsed.total(model, params, layout)

    with_gradient = jax.value_and_grad(total)
    values, slopes = jax.jit(jax.vmap(lambda x: with_gradient(params, x, "Visits")))(data)
    expected = [reference.forward_log_likelihood((2, 3), params, x).sum() for x in data]
    np.testing.assert_allclose(values, expected, rtol=1e-5, atol=1e-4)
    _, of_trees = jax.jit(lambda params: with_gradient(params, data[1], "Trees"))(params)
    np.testing.assert_allclose(slopes.coupling[1], of_trees.coupling, atol=1e-3)
