"""Ties, and the priors of chosen terms."""

import jax
import numpy as np
import pytest
from scipy import stats

import chmm_jax as cj
from chmm_jax.model import space
from chmm_jax.storage import model_spec
from tests import reference

DOSE = {"transition_covariates": [cj.Covariate("dose", center=0, scale=4)]}


def draws(model, count=3):
    return jax.vmap(cj.sample_prior, (0, None))(jax.random.split(jax.random.key(0), count), model)


def test_shared_emission_is_a_tie_over_the_clusters():
    shared = cj.Model((2, 3), 3, shared_emission=True)
    tied = cj.Model((2, 3), 3, tied={"parameter": "emission"})
    jax.tree.map(np.testing.assert_array_equal, draws(shared), draws(tied))
    assert tied.shares_emissions and not cj.Model((2, 3), 3).shares_emissions


def test_a_tie_over_the_clusters_leaves_one_copy():
    model = cj.Model((2, 3), 3, tied={"parameter": "coupling"})
    coupling = draws(model).coupling
    assert np.ptp(coupling, axis=1).max() == 0 < np.ptp(coupling, axis=0).max()
    assert model.blocks["coupling"].size == cj.Model((2, 3)).blocks["coupling"].size


def test_on_a_grid_a_tie_over_moves_is_on_the_log_odds_of_moving_against_staying():
    tie = {"parameter": "transition_effect", "over": ["from_state", "to_state"]}
    model = cj.Model((3,), tied=tie, **DOSE)
    effects = draws(model, 2000).transition_effect[:, 0, 0, 0]
    ratios = (effects - np.diagonal(effects, axis1=1, axis2=2)[..., None])[
        :, ~np.eye(3, dtype=bool)
    ]
    assert np.ptp(ratios, axis=1).max() == 0 and model.blocks["transition_effect"].size == 1
    prior = stats.norm(0, model.priors.effect.scale / 4)
    assert stats.kstest(ratios[:, 0], prior.cdf).pvalue > reference.FALSE_ALARM


def test_with_ties_over_the_processes_the_animals_of_a_pen_are_alike():
    model = cj.Model((2, 2, 2), tied={"over": ["process", "source"]})
    assert space.num_free(model) == 1 + 2 + 2 + 2
    params = cj.sample_prior(jax.random.key(1), model)
    observations = np.random.default_rng(0).integers(0, 2, (20, 4, 3))
    expected = reference.forward_log_likelihood((2, 2, 2), params, observations)
    found = cj.log_likelihood(model, params, observations[..., [1, 2, 0]])
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_term_has_its_own_prior_and_the_others_keep_theirs():
    prior = {"parameter": "ending_effect", "term": "dose", "cause": 1, "center": -0.2, "scale": 0.3}
    model = cj.Model((2,), causes=2, term_priors=prior, **DOSE)
    many = draws(model, 2000)
    laws = stats.norm(0, model.priors.effect.scale / 4), stats.norm(-0.2, 0.3)
    for values, law in zip(many.ending_effect[:, 0, 0].T, laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > reference.FALSE_ALARM
    one, tried = jax.tree.map(lambda x: x[0], many), np.array([[0.1, 0.5], [-0.3, 0.0]])
    found = [cj.log_prior(model, one._replace(ending_effect=x[None, None])) for x in tried]
    expected = laws[0].logpdf(tried[:, 0]) + laws[1].logpdf(tried[:, 1])
    np.testing.assert_allclose(np.diff(found), np.diff(expected), rtol=1e-4)
    assert model_spec.from_spec(model_spec.to_spec(model)) == model


@pytest.mark.parametrize(
    ("tie", "message"),
    [
        ({"parameter": "couplings"}, "Did you mean 'coupling'"),
        ({"parameter": "ending_effect"}, "matches nothing.*no ending_effect"),
        ({"parameter": "transition_effect", "term": "age"}, "matches nothing.*Its terms are dose"),
        ({"parameter": "intercept", "process": 7}, "matches nothing"),
        ({"parameter": "intercept", "over": "channel"}, "matches nothing.*The axes of intercept"),
        ({"parameter": "intercept", "over": "moves"}, "A tie is over 'moves'"),
        ({"parameter": "emission", "over": "symbol"}, "rows of probabilities"),
    ],
)
def test_a_bad_tie_is_refused_by_name(tie, message):
    with pytest.raises(cj.InputError, match=message):
        cj.Model((2, 2), 2, tied=[tie], **DOSE)
