"""Tiles change no sum, and give each individual random numbers of its own."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.numerics import tiles
from tests import large_cases


@pytest.fixture
def small_tiles(monkeypatch):
    def shrink():
        monkeypatch.setattr(tiles, "size_for", lambda floats_each: 112)
        jax.clear_caches()

    yield shrink
    jax.clear_caches()


@settings(max_examples=8)
@given(st.integers(1, 200), st.integers(1, 60))
def test_every_individual_is_mapped_and_counted_once(individuals, size):
    values = np.arange(1, individuals + 1)

    def total(tile, repeated):
        return (tile if repeated is None else jnp.where(repeated, 0, tile)).sum()

    assert tiles.sum_over(total, values, size) == values.sum()
    np.testing.assert_array_equal(
        tiles.map_over(lambda _, x: 2 * x, None, values, size), 2 * values
    )


@pytest.mark.slow
def test_tiles_change_no_sum(small_tiles):
    data, state = large_cases.study(301)
    whole = jax.jit(large_cases.sums)(state, data)
    small_tiles()
    chex.assert_trees_all_close(jax.jit(large_cases.sums)(state, data), whole, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_identical_individuals_get_independent_exact_draws_in_every_tile(small_tiles):
    small_tiles()
    model, count = cj.Model((2,), 2), 112 * 40
    params = cj.collapsed_nuts.constrain(model, np.linspace(-1, 1, 11))
    observations = np.broadcast_to([[1], [-1], [0]], (count, 3, 1))
    state = cj.mixture.init(params, model, observations)
    step = jax.jit(lambda s: cj.steps.update_latent(jax.random.key(1), s, model, observations))
    state, log_likelihood = step(state)
    exact = cj.predict(model, params, observations[:300])
    assert np.ptp(exact["smoothed"].values, axis=0).max() < 1e-6
    np.testing.assert_allclose(log_likelihood, exact["log_likelihood"].values[0], rtol=1e-5)
    chance = exact["smoothed"].values[0, :, 0, 1]
    assert (
        abs(state.states[..., 0].mean(0) - chance) < 5 * (chance * (1 - chance) / count) ** 0.5
    ).all()
    assert len(np.unique(np.reshape(state.states, (40, -1)), axis=0)) == 40


@pytest.mark.parametrize("count", [160, 400], ids=["whole", "tiled"])
@pytest.mark.slow
def test_ffbs_keeps_each_individual_in_place(small_tiles, count):
    small_tiles()
    model, key = cj.Model((2, 3)), jax.random.key(0)
    params = cj.sample_prior(key, model)
    params = params._replace(emission=jnp.eye(3)[None, None] * (params.emission > 0))
    simulated = cj.simulate(key, model, params, count, 4)
    kernel = cj.ffbs(cj.cluster_hmm(model, params, simulated.observations))
    state, info = kernel.step(key, kernel.init(np.zeros((count, 4, 2), int)))
    np.testing.assert_array_equal(state.position, simulated.states)  # The tests make no errors.
    exact = cj.log_likelihood(model, params, simulated.observations)
    np.testing.assert_allclose(info.log_likelihood, exact, rtol=1e-4)


@pytest.mark.slow
def test_the_memory_of_a_sweep_grows_only_by_the_paths():
    model, key = cj.Model((2, 2, 2), 3, transition_covariates=["x"]), jax.random.key(0)
    data = cj.prepare(model, np.zeros((1, 7, 3), int), {"x": [0.0]})
    data = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], 10**6), x.dtype), data)
    params = jax.eval_shape(cj.sample_prior, key, model)
    state = jax.eval_shape(
        lambda p, d: cj.mixture.init(p, model, d, transition="hmc"), params, data
    )
    kernel = jax.jit(cj.mixture.build_kernel(model, transition="hmc"))
    used = kernel.lower(key, state, data).compile().memory_analysis().temp_size_in_bytes
    # Without tiles the evidence alone would take six times the paths.
    assert used < 5 * state.states.size * 4


@pytest.mark.parametrize(("individuals", "size"), [(1, 400), (37, 16), (200, 400)])
def test_everyone_is_updated_once_and_on_their_own_side(individuals, size):
    def add(key, is_heads, numbers, current):
        return tiles.IndividualsFirst(current.array + jnp.where(is_heads, numbers, -numbers).T)

    numbers = np.arange(1, 2 * individuals + 1).reshape(2, individuals)
    start, rng = tiles.IndividualsFirst(jnp.ones((individuals, 2), int)), np.random.default_rng(0)
    update = jax.jit(
        lambda coins: tiles.update_by_side(add, jax.random.key(0), numbers, start, size, coins)
    )
    for chance in np.linspace(0, 1, 11):
        coins = rng.random(individuals) < chance
        np.testing.assert_array_equal(update(coins).array, 1 + np.where(coins, numbers, -numbers).T)


def test_no_two_individuals_share_their_random_numbers():
    def draw(key, is_heads, numbers, current):
        return jax.random.bits(key, current.shape, current.dtype)

    start, coins = jnp.zeros(100, jnp.uint32), np.arange(100) % 3 == 0
    drawn = tiles.update_by_side(draw, jax.random.key(0), np.arange(100), start, 16, coins)
    assert len(np.unique(drawn)) == 100
