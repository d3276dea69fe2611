"""Planted renumberings are undone, in NumPy and under `jit` and `vmap`."""

import dataclasses
import functools
import re

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.kernels import relabel
from chmm_jax.model import space, symmetry
from tests import follow_up, reference


def with_everything(model):
    return dataclasses.replace(follow_up.with_everything(model), num_symbols=(3, 4, 0))


MODELS = {
    "covariates": cj.Model(
        (3, 2), 3, num_symbols=(4, 3), initial_covariates=["a"], membership_covariates=["a"]
    ),
    "endings": with_everything(follow_up.GRID),
    "continuous time": with_everything(follow_up.TIMED),
    "joint": cj.JointModel((2, 3), 2, num_symbols=(3, 4)),
    "shared": cj.Model((3, 2), 3, num_symbols=(4, 3), shared_emission=True),
    "no channel": cj.Model((2, 2), 2, channel_process=(1,), num_symbols=(3,)),
    "many": cj.Model((7,), 6, num_symbols=(9,)),
}
constrain = jax.jit(jax.vmap(lambda model, x: space.constrain(model, x)[0], (None, 0)))


@jax.jit
def relabel_trials(model, draws, labels, truth):
    def of_trial(draws, labels, truth):
        return cj.relabel(model, draws, labels, reference=truth)

    return jax.vmap(of_trial)(draws, labels, truth)


def at(tree, index):
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def stacked(trees):
    return jax.tree.map(lambda *xs: np.stack(xs), *trees)


def truth_and_draws(model, rng, count=12, noise=0.002):
    points = rng.normal(size=space.num_free(model))
    points = points + noise * rng.normal(size=(1 + count, len(points)))
    params = constrain(model, points)
    return at(params, 0), at(params, np.s_[1:])


def shuffled(model, rng, draws, movable=None):
    """Give each draw its own numbering of the `movable` clusters, and of the states in each cluster."""
    fields, (count, clusters) = symmetry.fields_of(model, draws, np), draws.weights.shape
    for process in symmetry.exchangeable_processes(model) * 3:
        shape = (count, 1 if model.shared_emission else clusters)
        orders = rng.choice(symmetry.symmetries(model, process), shape)
        fields = symmetry.permute_states(model, fields, process, orders)
    order = np.tile(np.arange(clusters), (count, 1))
    movable = np.arange(clusters) if movable is None else movable
    order[:, movable] = rng.permuted(order[:, movable], axis=1)
    return at(model.params_of(fields), (np.arange(count)[:, None], order))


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
    fields = symmetry.permute_states(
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
    fields = symmetry.permute_states(model, fields, 1, np.array([[[2, 0, 1]]]))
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
    fields = symmetry.permute_states(model, fields, 0, orders)
    found = relabel.relabel(model, cj.Params(**fields))
    for ours, original in zip(*map(jax.tree.leaves, (found, truth)), strict=True):
        np.testing.assert_allclose(ours, np.broadcast_to(original, ours.shape), atol=1e-12)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "shared")) for name in MODELS]
)
@settings(max_examples=4)
@given(st.integers(0, 2**31))
def test_the_references_numbering_is_reached_under_jit_and_vmap_as_in_numpy(name, seed):
    """The second trial has a known label, whose cluster was never moved."""
    model, rng, labels = MODELS[name], np.random.default_rng(seed), np.array([[-1, -1], [-1, 1]])
    assert symmetry.exchangeable_processes(model)
    truths, originals = zip(*(truth_and_draws(model, rng) for _ in labels), strict=True)
    planted = [
        shuffled(model, rng, draws, symmetry.movable_clusters(model, known))
        for draws, known in zip(originals, labels, strict=True)
    ]
    traced = relabel_trials(model, stacked(planted), labels, stacked(truths))
    chex.assert_trees_all_close(traced, stacked(originals), atol=1e-4)
    concrete = cj.relabel(model, planted[1], labels[1], reference=truths[1])
    assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(concrete))
    chex.assert_trees_all_close(concrete, originals[1], atol=1e-4)


@settings(max_examples=5)
@given(st.integers(0, 2**31))
def test_overlapping_draws_get_the_same_numbers_when_traced(seed):
    """Here the first round is not the last. Rounding may still decide a draw on a boundary."""
    model, rng = MODELS["no channel"], np.random.default_rng(seed)
    peak, draws = truth_and_draws(model, rng, 200, noise=1)
    traced = jax.jit(relabel.toward)(peak, model, draws, None)
    concrete = relabel.toward(peak, model, draws, None)
    gaps = np.abs(space.flatten(model, traced) - space.flatten(model, concrete)).max(1)
    assert (gaps < 1e-4).mean() > 0.98
    assert concrete.weights[:, 0].mean() > concrete.weights[:, 1].mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["endings", "continuous time"])
@settings(max_examples=3)
@given(st.integers(0, 2**31))
def test_no_draws_likelihood_changes(name, seed):
    model, rng = MODELS[name], np.random.default_rng(seed)
    truth, draws = truth_and_draws(model, rng)
    draws, study = shuffled(model, rng, draws), follow_up.study_of(model, 3, 3, seed)
    found = cj.relabel(model, draws, reference=truth)
    moved = np.abs(found.coupling - draws.coupling).reshape(len(draws.weights), -1).max(1)
    assert moved.any()
    before, after = (
        follow_up.log_likelihoods(model, at(x, moved.argmax()), study) for x in (draws, found)
    )
    np.testing.assert_allclose(after, before, rtol=1e-4)


def test_a_reference_may_hold_any_logits_of_its_moves():
    """The clusters differ in their moves alone, and the reference's rows are far from summing to zero."""
    model, moves = cj.Model((2,), 2), np.array([[[0.9, 0.1], [0.1, 0.9]], [[0.6, 0.4], [0.4, 0.6]]])
    logs = np.log(moves)[:, None]
    truth = cj.Params(
        np.full(2, 0.5),
        np.full((2, 1, 2), 0.5),
        logs - logs.mean(3, keepdims=True),
        np.zeros((2, 1, 1, 2, 2, 2)),
        np.broadcast_to(np.eye(2), (2, 1, 2, 2)),
    )
    draws, shift = at(truth, np.s_[None, ::-1]), np.array([30.0, 2.0]).reshape(2, 1, 1, 1)
    found = cj.relabel(model, draws, reference=truth._replace(intercept=logs + shift))
    chex.assert_trees_all_equal(at(found, 0), truth)


@given(st.integers(0, 2**31))
def test_one_value_is_numbered_like_another_or_by_falling_weight(seed):
    model, rng, movable = MODELS["many"], np.random.default_rng(seed), np.array([0, 2, 3, 5])
    other, draws = truth_and_draws(model, rng)
    params, order = at(draws, 0), np.arange(6)
    order[movable] = rng.permutation(movable)
    for numbered_like in (relabel.numbered_like, jax.jit(relabel.numbered_like)):
        chex.assert_trees_all_equal(numbered_like(model, at(params, order), other, movable), params)
        weights = np.asarray(numbered_like(model, params, None, movable).weights)
        assert (np.diff(weights[movable]) < 0).all()
        assert (weights[[1, 4]] == params.weights[[1, 4]]).all()


def test_draws_that_are_not_finite_are_refused_or_if_traced_do_not_hang():
    model = MODELS["many"]
    truth, draws = truth_and_draws(model, np.random.default_rng(0))
    broken = draws._replace(weights=np.full_like(draws.weights, np.nan))
    with pytest.raises(cj.InputError, match="not finite"):
        cj.relabel(model, broken)
    with pytest.raises(cj.InputError, match=r"reference\.weights has shape"):
        cj.relabel(model, draws, reference=draws)
    found = relabel_trials(
        model, stacked([broken, draws]), np.full((2, 2), -1), stacked([truth] * 2)
    )
    chex.assert_trees_all_close(at(found, 1), draws, atol=1e-4)


def test_the_program_is_ready_for_a_gpu_and_concrete_draws_compile_nothing(caplog):
    model = MODELS["continuous time"].traced
    truth, draws = truth_and_draws(model, np.random.default_rng(0))
    program = jax.jit(functools.partial(cj.relabel, reference=truth))
    module = jax.export.export(program, platforms=["cuda"])(model, draws).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", module)
    assert "callback" not in module and products
    assert all("HIGHEST" in product for product in products)

    truth, draws = jax.device_put((truth, draws))
    with jax.log_compiles():
        relabel.toward(truth, model, draws, None)
        relabel.numbered_like(model, symmetry.in_order(model, truth), truth, np.arange(2))
    assert not caplog.records
