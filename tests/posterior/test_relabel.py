import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.model import symmetry
from chmm_jax.posterior import relabel
from tests import reference


def noisy_copies(params, rng, n, noise):
    return jax.tree.map(lambda x: x + noise * (x != 0) * rng.normal(size=(n, *x.shape)), params)


@given(st.integers(0, 2**31), st.integers(2, 4))
def test_clusters_of_equal_weight_are_told_apart(seed, clusters):
    rng, model = np.random.default_rng(seed), cj.Model((2, 2), clusters)
    truth = reference.random_params(rng, cj.Params, (2, 2), clusters)._replace(
        weights=np.full(clusters, 1 / clusters)
    )
    draws = noisy_copies(truth, rng, 200, 0.03)
    shuffle = rng.permuted(np.tile(np.arange(clusters), (200, 1)), axis=1)
    found = relabel.relabel(
        model, jax.tree.map(lambda x: x[np.arange(200)[:, None], shuffle], draws)
    )
    order = np.argsort(-draws.weights.mean(0))
    for ours, original in zip(jax.tree.leaves(found), jax.tree.leaves(draws), strict=True):
        np.testing.assert_array_equal(ours, original[:, order])


@given(st.integers(0, 2**31))
def test_exchangeable_states_are_aligned_and_the_likelihood_is_kept(seed):
    rng, sizes = np.random.default_rng(seed), (3, 2)
    model = cj.Model(sizes, num_symbols=(4, 2))
    assert symmetry.exchangeable_processes(model) == [0]
    truth = reference.random_params(rng, cj.Params, sizes, 1, (4, 2))
    truth.emission[0, 0] = 0.1 + 0.6 * np.eye(3, 4)
    fields = {name: np.repeat(getattr(truth, name)[None], 12, 0) for name in model.blocks}
    symmetry.permute_states(
        model, fields, 0, rng.permuted(np.tile(np.arange(3), (12, 1, 1)), axis=2)
    )
    shuffled, observations = cj.Params(**fields), rng.integers(-1, (4, 2), (3, 4, 2))
    np.testing.assert_allclose(
        reference.forward_log_likelihood(
            sizes, jax.tree.map(lambda x: x[0], shuffled), observations
        ),
        reference.forward_log_likelihood(sizes, truth, observations),
    )
    for ours, original in zip(
        *map(jax.tree.leaves, (relabel.relabel(model, shuffled), truth)), strict=True
    ):
        np.testing.assert_allclose(ours, np.broadcast_to(original, ours.shape), atol=1e-12)


def test_renumbering_keeps_the_likelihood_of_a_joint_model():
    rng, model = np.random.default_rng(0), cj.JointModel((2, 3), num_symbols=(4, 4))
    shapes = {"weights": (1,), "initial": (1, 6), "transition": (1, 6, 6), "emission": (1, 2, 3, 4)}
    fields = {name: rng.dirichlet(np.ones(s[-1]), (1, *s[:-1])) for name, s in shapes.items()}
    observations = rng.integers(4, size=(5, 3, 2))

    def score():
        return cj.log_likelihood(
            model, cj.JointParams(**{n: v[0] for n, v in fields.items()}), observations
        )

    before, emission = np.asarray(score()), fields["emission"].copy()
    symmetry.permute_states(model, fields, 1, np.array([[[2, 0, 1]]]))
    assert (emission != fields["emission"]).any()
    assert np.asarray(score()) == pytest.approx(before, abs=1e-5)


@given(st.integers(0, 2**31))
def test_states_are_aligned_within_the_set_that_constraints_leave_symmetric(seed):
    rng, known = np.random.default_rng(seed), [(0, 2, 3, 1.0), (0, 0, 3, 0.0), (0, 1, 3, 0.0)]
    model = cj.Model((3,), num_symbols=(4,), absorbing_states=[(0, 2)], fixed_emission=known)
    truth = reference.random_params(rng, cj.Params, (3,), 1, (4,))
    truth.emission[0, 0] = [[0.8, 0.15, 0.05, 0], [0.05, 0.25, 0.7, 0], [0, 0, 0, 1]]
    fields = {name: np.repeat(getattr(truth, name)[None], 12, 0) for name in model.blocks}
    orders = np.array([[0, 1, 2], [1, 0, 2]])[rng.integers(2, size=(12, 1))]
    symmetry.permute_states(model, fields, 0, orders)
    found = relabel.relabel(model, cj.Params(**fields))
    for ours, original in zip(*map(jax.tree.leaves, (found, truth)), strict=True):
        np.testing.assert_allclose(ours, np.broadcast_to(original, ours.shape), atol=1e-12)
