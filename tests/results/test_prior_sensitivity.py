"""Power-scaling, against ArviZ and against posteriors that are known in closed form."""

import arviz
import jax
import numpy as np
import pytest
from scipy import stats

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior.draws import pooled
from chmm_jax.results import prior_sensitivity, quantities
from chmm_jax.results.intervals import Sample
from tests import reference, studies


def test_the_sensitivity_is_that_of_arviz():
    values = np.random.default_rng(0).gamma(3, size=(2, 1000))
    log_prior = -0.5 * (values - 1) ** 2 / 4
    groups = {"posterior": {"x": values}, "log_prior": {"x": log_prior}}
    if hasattr(arviz, "psense"):  # ArviZ 1
        expected = arviz.psense(arviz.from_dict(groups), group="prior")
    else:
        expected = arviz.psens(
            arviz.InferenceData(**{k: arviz.dict_to_dataset(v) for k, v in groups.items()}),
            component="prior",
        )
    found = prior_sensitivity.sensitivity(values.ravel(), log_prior.ravel())
    assert found == pytest.approx(float(expected["x"]), rel=0.02)


def test_the_terms_of_each_prior_add_up_to_its_density():
    model = studies.MODEL
    draws = jax.vmap(lambda key: cj.sample_prior(key, model))(
        jax.random.split(jax.random.key(0), 20)
    )
    for name, block in model.blocks.items():
        values = np.asarray(getattr(draws, name))
        gaps = prior_sensitivity.log_densities(block, values).sum(1) - jax.vmap(block.log_prior)(
            values
        )
        assert np.ptp(gaps) < 1e-3, name


def test_only_the_accuracy_that_few_results_inform_leans_on_its_prior():
    """With known states, a test's accuracy has a beta posterior under any power of its prior."""
    model, count = cj.Model((2,)), 8000
    rng, prior = np.random.default_rng(0), cj.sample_prior(jax.random.key(0), model)
    draws = jax.tree.map(lambda x: np.repeat(np.array(x)[None, None], count, 1), prior)
    specificity, sensitivity = (
        rng.beta(30 + 90_000, 1 + 10_000, count),
        rng.beta(15 + 6, 1 + 4, count),
    )
    rows = [[specificity, 1 - specificity], [1 - sensitivity, sensitivity]]
    draws.emission[0, :, 0, 0] = np.moveaxis(rows, 2, 0)
    panel = Inputs(np.zeros((1, 2, 1), int)).panel(model)
    drawn = quantities.drawn(model, panel, Sample(pooled(draws)))
    found = prior_sensitivity.table(model, panel, pooled(draws), drawn, count).set_index("quantity")
    assert found["leans"].to_dict() == {"sensitivity": True, "specificity": False}
    error = 1.4 * sensitivity.std() / count**0.5  # of a median, with uneven weights
    for column, power in prior_sensitivity.POWERS.items():
        exact = stats.beta(1 + 14 * power + 6, 1 + 4).median()
        assert abs(found.loc["sensitivity", column] - exact) < reference.z_limit(2) * error
    assert found.loc["sensitivity", "stronger"] - found.loc["sensitivity", "weaker"] > 20 * error
