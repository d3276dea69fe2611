"""The likelihood of endings on a grid, by every pass that computes it."""

import dataclasses

import jax
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.likelihood import collapsed
from chmm_jax.likelihood.layout import lay_out
from chmm_jax.likelihood.trees import Trees
from chmm_jax.model import symmetry
from tests import follow_up
from tests.follow_up import GRID, TIMED
from tests.reference import z_limit

ARM = [cj.Covariate("arm", center=0)]
MODELS = {
    "plain": GRID,
    "arms": dataclasses.replace(GRID, transition_covariates=ARM),
    "age": dataclasses.replace(
        GRID, transition_covariates=ARM, ending_covariates=[cj.Covariate("age", center=0)]
    ),
    "everything": follow_up.with_everything(GRID),
}


@pytest.mark.parametrize(
    ("name", "late", "has_trees"),
    [("plain", False, True), ("arms", True, True), ("age", True, False)],
)
def test_the_collapsed_likelihood_matches_the_reference(name, late, has_trees):
    model = MODELS[name]
    params, study = follow_up.params_of(model), follow_up.study_of(model, 24, 6, late=late)
    study += follow_up.short_series(model) * late
    layout = lay_out(model, follow_up.as_panel(model, study).data(model).checked_only_if(False))
    assert isinstance(layout.tiles, Trees) == has_trees
    found = jax.jit(collapsed.total)(model, params, layout)
    assert found == pytest.approx(follow_up.log_likelihoods(model, params, study).sum(), rel=1e-5)


@pytest.mark.slow
def test_the_ending_as_one_more_process_has_the_same_likelihood():
    model = dataclasses.replace(MODELS["everything"], num_clusters=1)
    params, study = follow_up.params_of(model), follow_up.study_of(model, 12, 4, late=True)
    study += follow_up.short_series(model)
    panel = follow_up.as_panel(model, study)
    expected = follow_up.log_likelihoods(model, params, study)
    np.testing.assert_allclose(cj.log_likelihood(model, params, panel), expected, rtol=1e-5)
    hmm = cj.cluster_hmm(model, params, panel)
    assert hmm.num_states == (2, 3, 3)
    np.testing.assert_allclose(cj.ffbs.filter(hmm).log_likelihood, expected, rtol=1e-5)


def test_an_end_falls_on_the_step_that_the_manual_gives():
    results = np.array([[0, 0, -1, -1]] * 6)[..., None]
    model = cj.Model((2,), causes=1)
    data = cj.prepare(
        model, results, end_time=[1, 1.2, 2, 1.4, 1.5, 4.1], end_cause=[1, 1, 1, 0, 0, 1]
    )
    assert data.lengths.tolist() == [3, 3, 3, 3, 3, 6]
    assert data.outcomes[:, 0].tolist() == [0, 1, -1, -1, -1, -1]
    np.testing.assert_allclose(data.exposures[1], [1, 0.2, 1, 0.4, 0.5, 1], rtol=1e-6)


@pytest.mark.parametrize("closing", [1.0, 1.1, 1.4, 1.6, 2.0])
def test_the_likeliest_risk_does_not_depend_on_where_between_two_steps_the_study_closes(closing):
    """The deaths are the quantiles of a constant hazard, so there is no sampling error."""
    deaths = -np.log1p(-(np.arange(4000) + 0.5) / 4000) / (hazard := 0.35)
    results = np.where(np.arange(2) < np.minimum(deaths, closing)[:, None], 0, -1)[..., None]
    model = cj.Model((2,), causes=1, ending_sources=[], time_scale=1.0)
    ends = {"end_time": np.minimum(deaths, closing), "end_cause": 1 * (deaths < closing)}
    data, params = cj.prepare(model, results, **ends), cj.sample_prior(jax.random.key(0), model)
    params = params._replace(emission=np.array([[[[1, 0], [1, 0]]]], np.float32))

    def total(log_odds):
        point = params._replace(ending_intercept=log_odds.reshape(1, 1))
        return cj.log_likelihood(model, point, data).sum()

    odds = np.expm1(hazard * np.array([0.97, 1, 1.03]))
    assert jax.jit(jax.vmap(total))(np.log(odds)).argmax() == 1


@pytest.mark.parametrize("model", [GRID, TIMED], ids=["grid", "timed"])
def test_renumbering_the_states_changes_no_likelihood(model):
    params, study = follow_up.params_of(model), follow_up.study_of(model, 4, 3)
    fields = {name: getattr(params, name)[None].copy() for name in model.blocks}
    fields = symmetry.permute_states(model, fields, 1, np.array([[[2, 0, 1], [1, 0, 2]]]))
    moved = params._replace(**{name: x[0] for name, x in fields.items()})
    assert not moved.ending_coupling[:, :, 0].any()
    np.testing.assert_allclose(
        *(follow_up.log_likelihoods(model, x, study) for x in (params, moved))
    )


@pytest.mark.lightly_optimised
@pytest.mark.parametrize("model", [GRID, TIMED], ids=["grid", "timed"])
def test_simulated_states_and_endings_have_the_reference_frequencies(model):
    """In continuous time the endings are also counted within the gaps."""
    params, count = follow_up.params_of(model), 40_000
    times = np.array([0, 0.3, 2.5]) if model.continuous_time else np.arange(3)
    given = {"times": times} if model.continuous_time else {}
    study = jax.device_get(cj.simulate(jax.random.key(0), model, params, count, 3, **given))
    is_dead = (study.end_cause > 0)[:, None] & (study.end_time[:, None] <= times)
    assert ((study.observations < 0).all(2) == is_dead).all() and (
        (study.states < 0).all(2) == is_dead
    ).all()

    def chances(time):
        total = 0
        for m in range(2):
            (first,) = follow_up.factors(
                dataclasses.replace(model, causes=()),
                params,
                follow_up.Series(np.full((1, 2), -1), times[:1]),
                m,
            )
            step = follow_up.matrix(model, params, m, follow_up.hazards(model, params, m), time)
            whole = np.vstack([step, np.eye(8)[6:]])
            total += np.append(first, [0, 0]) @ np.linalg.matrix_power(
                whole, 1 if model.continuous_time else time
            )
        return total

    moments = [0.1, 0.3, 0.8, 1.7, 2.5] if model.continuous_time else [1, 2]
    seen = [
        np.mean((study.end_cause == j) & (study.end_time <= t)) for t in moments for j in (1, 2)
    ]
    seen += [np.mean((study.states[:, 2] == state).all(1)) for state in follow_up.states_of(model)]
    expected = np.concatenate([*(chances(t)[6:] for t in moments), chances(times[2])[:6]])
    assert (abs(seen - expected) / np.sqrt(expected * (1 - expected) / count)).max() < z_limit(
        len(seen)
    )


@pytest.mark.lightly_optimised
@pytest.mark.parametrize("model", [GRID, TIMED], ids=["grid", "timed"])
def test_exact_draws_have_the_frequencies_of_whole_paths(model):
    params, count = follow_up.params_of(model), 30_000
    series = follow_up.Series(np.array([[1.0, np.nan], [0, 2]]), np.array([0, 1.0]), 2.0, 2)
    observations, given = follow_up.as_arrays(model, [series] * count)
    labels, states = cj.sample_latent(jax.random.key(0), model, params, observations, **given)
    codes = np.ravel_multi_index((labels, *np.array(states @ np.array([3, 1])).T), (2, 6, 6))
    expected = follow_up.paths(model, params, series).sum(3).ravel()
    expected = count * expected / expected.sum()
    is_common = expected > 20
    z = (np.bincount(codes, minlength=72) - expected)[is_common] / np.sqrt(expected[is_common])
    assert is_common.sum() > 10 and abs(z).max() < z_limit(len(z))


RESULTS, ONE = np.zeros((2, 3, 1), int), cj.Model((2,), causes=["death"])


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (ONE, {}, "do not say how follow-up ended"),
        (ONE, {"end_time": [2, 2]}, "Pass both"),
        (
            ONE,
            {"end_time": [2, 1], "end_cause": [0, 1]},
            "number 1 has the end_time 1, which is before",
        ),
        (
            ONE,
            {"end_time": [2, np.nan], "end_cause": [0, 1]},
            "number 1 .* finite time for every cause",
        ),
        (ONE, {"end_time": [2, 2], "end_cause": [0, 2]}, "number 1 has the end_cause 2"),
        (ONE, {"end_time": [2, 2], "end_cause": ["death", "dead"]}, "end_cause 'dead'"),
        (ONE, {"end_time": [2, 4000], "end_cause": [0, 1]}, "count the steps"),
        (cj.Model((2,)), {"end_time": [2, 2], "end_cause": [0, 1]}, "has no causes"),
        (cj.Model((2,)), {"times": [0, 1, 2]}, "model is on a grid"),
        (cj.Model((2,), continuous_time=True), {}, "have no times"),
        (cj.Model((2,), continuous_time=True), {"times": [0, 2, 1]}, "goes back to time 1"),
        (
            cj.Model((2,), continuous_time=True),
            {"times": [[0, 1, 2], [0, 1]]},
            "number 1 has the time nan",
        ),
    ],
)
def test_wrong_times_and_ends_are_refused(model, given, message):
    with pytest.raises(cj.InputError, match=message):
        cj.prepare(model, RESULTS, **given)
