"""Known first states, error-free channels, and constraints by name."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import chmm_jax as cj
from chmm_jax.model import symmetry
from tests import reference

TABLE = pd.DataFrame({"id": 1, "t": [0, 1, 2], "edema": [0, 0.5, 1], "swab": ["no", "yes", "no"]})
PANEL = cj.read_panel(TABLE, id="id", time="t", channels=["edema", "swab"])


def test_known_first_states_stay_in_draws_likelihood_and_simulation():
    model = cj.Model((3, 2), 2, fixed_initial=[(0, 1, 0.25), (1, 0, 1.0)], error_free_channels=[1])
    params = cj.sample_prior(jax.random.key(0), model)
    np.testing.assert_allclose(params.initial[:, :, 1], [[0.25, 0]] * 2)
    np.testing.assert_allclose(params.emission[:, 1, :2, :2], [np.eye(2)] * 2)
    shown, states, _ = cj.simulate(jax.random.key(0), model, params, 4000, 3)
    assert (states[:, 0, 1] == 0).all() and (shown[..., 1] == states[..., 1]).all()
    assert abs(np.mean(states[:, 0, 0] == 1) - 0.25) < reference.z_limit(1) * (0.1875 / 4000) ** 0.5
    expected = logsumexp(reference.log_joint((3, 2), params, PANEL.observations[0])[0])
    assert cj.log_likelihood(model, params, PANEL).item() == pytest.approx(expected, abs=1e-4)
    with pytest.raises(cj.InputError, match="fixes this entry"):
        cj.log_likelihood(model, params._replace(initial=params.initial[..., [1, 0, 2]]), PANEL)


def test_a_known_first_state_is_not_exchanged_with_others():
    model = cj.Model((3,), num_symbols=(2,), fixed_initial=[(0, 0, 1.0)])
    assert symmetry.symmetries(model, 0).tolist() == [[0, 1, 2], [0, 2, 1]]


def test_a_first_result_that_the_constraints_rule_out_is_refused_by_name():
    model = cj.Model((3, 2), fixed_initial=[("swab", "yes", 1.0)], error_free_channels=["swab"])
    with pytest.raises(cj.InputError, match="individual 1 have probability zero"):
        cj.fit(PANEL, model)


def test_names_mean_what_numbers_do():
    named = cj.Model(
        (3, 2),
        fixed_emission={("edema", "1", "0"): 0.0},
        error_free_channels="swab",
        fixed_initial=[("edema", "0", 1.0)],
        forbidden_transitions=[("edema", "0", "1"), (0, 2, 0)],
        absorbing_states=[("swab", "yes")],
        coupling_mask={"edema": ["swab"]},
    )
    assert PANEL.resolve_names(named) == cj.Model(
        (3, 2),
        fixed_emission=[(0, 2, 0, 0.0)],
        error_free_channels=[1],
        fixed_initial=[(0, 0, 1.0)],
        forbidden_transitions=[(0, 0, 2), (0, 2, 0)],
        absorbing_states=[(1, 1)],
        coupling_mask={0: [1]},
    )
    assert cj.Model((3, 2), coupling_mask={0: 1}).coupling_mask == ((False, True), (False, False))
    with pytest.raises(cj.InputError, match="resolve_names"):
        cj.sample_prior(jax.random.key(0), named)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorbing_states": [("edem", "1")]}, "Did you mean 'edema'"),
        ({"absorbing_states": [("edema", "2")]}, "Write one of '0', '0.5', '1'"),
        ({"absorbing_states": [("edema", 1)]}, "means the state of edema '0.5', but another"),
        ({"coupling_mask": {"swab": ["skin"]}}, "no process"),
        ({"error_free_channels": [2]}, "does not have"),
        ({"error_free_channels": [0], "num_symbols": (2, 2)}, "one symbol for each state"),
        ({"fixed_initial": [(0, 0, 0.7), (0, 1, 0.7)]}, "sums to 1.4 for process 0"),
        ({"fixed_initial": [(0, 0, 0.5)], "initial_covariates": ["age"]}, "would change"),
    ],
)
def test_a_wrong_constraint_is_refused(options, message):
    with pytest.raises(cj.InputError, match=message):
        PANEL.resolve_names(cj.Model((3, 2), **options))
