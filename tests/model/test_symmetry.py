"""Which renumberings a model allows, which of them change its prior, and the order that is kept."""

import chex
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.model import space, symmetry
from chmm_jax.model.symmetry import StateOrder

ALONE = np.zeros((2, 2), bool)
TWO_TRACKS = [(0, i, j) for i in range(4) for j in range(4) if j not in (i, i | 1)]
CASES = {
    "named by the emission prior": (cj.Model((2, 2)), 1, False),
    "two states": (cj.Model((2, 2), num_symbols=(3, 2), coupling_mask=ALONE), 2, False),
    "a source": (cj.Model((2, 2), num_symbols=(3, 2)), 2, True),
    "three states": (cj.Model((3,), num_symbols=(4,)), 6, True),
    "one absorbing": (cj.Model((3,), num_symbols=(4,), absorbing_states=[(0, 2)]), 2, False),
    "two tracks": (cj.Model((4,), num_symbols=(3,), forbidden_transitions=TWO_TRACKS), 2, False),
    "an initial prior": (
        cj.Model((2,), num_symbols=(3,), priors=cj.Priors(initial=[2, 1])),
        1,
        False,
    ),
    "joint": (cj.JointModel((3, 2), num_symbols=(2, 2)), 6, False),
}
prior_draw, constrain = jax.jit(cj.sample_prior), jax.jit(space.constrain)
order_at = jax.jit(StateOrder.at, static_argnums=2)


def fields_of(model, seed):
    params = prior_draw(jax.random.key(seed), model)
    return {name: np.array(getattr(params, name))[None] for name in model.blocks}


def params_of(model, fields):
    return model.params_type(**{name: values[0] for name, values in fields.items()})


@pytest.mark.parametrize("name", CASES)
def test_symmetries_are_found_and_the_prior_changes_only_where_that_is_foreseen(name):
    model, count, is_ordered = CASES[name]
    orders = symmetry.symmetries(model, 0)
    assert len(orders) == count
    assert (0 in symmetry.ordered_processes(model)) == is_ordered
    priors = []
    for order in orders:
        fields = symmetry.permute_states(model, fields_of(model, 0), 0, order[None, None])
        priors.append(jax.jit(cj.log_prior)(model, params_of(model, fields)))
    assert (np.ptp(priors) > 1e-3) == is_ordered


def test_many_states_are_sorted_by_swaps():
    model = cj.Model((9,), num_symbols=(3,))
    params = prior_draw(jax.random.key(0), model)
    ordered = symmetry.in_order(model, params)
    assert ordered is not params and symmetry.in_order(model, ordered) is ordered
    assert (np.diff(ordered.emission[0, 0] @ np.arange(3)) > 0).all()
    chex.assert_trees_all_close(jax.jit(symmetry.in_order)(model, params), ordered, atol=1e-6)


@given(st.integers(0, 2**31 - 2))
def test_the_numberings_of_any_parameters_share_one_unit_of_weight(seed):
    model = CASES["three states"][0]
    in_order = symmetry.in_order(model, prior_draw(jax.random.key(seed), model))
    peak = symmetry.fields_of(model, in_order, np)
    state_order, weigh, weights = order_at(model, peak, (0,)), jax.jit(StateOrder.log_weight), []
    for order in symmetry.symmetries(model, 0):
        fields = symmetry.permute_states(model, fields_of(model, seed + 1), 0, order[None, None])
        weights.append(np.exp(weigh(state_order, model, params_of(model, fields))))
    assert sum(weights) == pytest.approx(1, abs=1e-3)
    assert np.exp(weigh(state_order, model, params_of(model, peak))) >= 1 / 6


@given(st.integers(0, 2**31), st.sampled_from([1.0, 0.1]), st.booleans())
def test_clusters_are_renumbered_in_coordinates_as_in_parameters(seed, concentration, shared):
    rng, priors = np.random.default_rng(seed), cj.Priors(weights=concentration)
    model = cj.Model(
        (2, 2), 3, shared_emission=shared, membership_covariates=["a", "b"], priors=priors
    )
    x, order = rng.normal(size=space.num_free(model)), rng.permutation(3)
    before, after = (
        constrain(model, y)[0] for y in (x, space.renumbered(model, x[None], order)[0])
    )
    for ours, original in zip(*map(jax.tree.leaves, (after, before)), strict=True):
        np.testing.assert_allclose(ours, original[order], atol=1e-4)
