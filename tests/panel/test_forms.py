"""Whatever a container knows is honoured, by every function that takes data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.panel.scaling import resolved

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
AGE, DOSE = cj.Covariate("age", center=50, scale=10), cj.Covariate("dose", center=0, scale=1)
MODEL = cj.Model((2,), 2, membership_covariates=[AGE], transition_covariates=[DOSE])
PLAIN = cj.Model((2,), 2)
IDS, LENGTHS = ["w2", "w10", "a7", "m1"], [4, 2, 3, 1]
RESULTS = np.where(
    np.arange(4)[None, :, None] < np.array(LENGTHS)[:, None, None],
    RNG.integers(0, 2, (4, 4, 1)),
    -1,
)
AGES, DOSES, LABELS = (
    np.array([30.0, 80, 55, 41]),
    RNG.normal(size=(4, 4)),
    np.array([1, -1, 0, -1]),
)
SHUFFLE = [2, 0, 3, 1]


def panel(ids=IDS):
    return cj.Panel(
        RESULTS, tuple(ids), ("swab",), (("no", "yes"),), 3.0 * np.arange(4), source={"step": 3}
    )


def same(found, expected):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(one, other)


EXPECTED = cj.prepare(MODEL, RESULTS, {"age": AGES, "dose": DOSES}, LABELS)
SERIES = [row[:length] for row, length in zip(RESULTS, LENGTHS, strict=True)]
OBSERVATIONS = {
    "masked": np.ma.masked_array(np.where(RESULTS < 0, 1, RESULTS).astype(np.uint8), RESULTS < 0),
    "nan": np.where(RESULTS < 0, np.nan, RESULTS),
    "ragged": SERIES,
    "ragged lists": [series.tolist() for series in SERIES],
    "boxed": np.array(SERIES, object),
    "masked rows": [np.ma.masked_array(abs(row), row < 0) for row in RESULTS],
    "frames": [pd.DataFrame(row).astype("Int64").mask(row < 0) for row in RESULTS],
    "by id": dict(zip(IDS, SERIES, strict=True)),
    "turned": xr.DataArray(RESULTS.T, dims=("channel", "step", "individual")),
    "panel": panel(),
}


@pytest.mark.parametrize("name", OBSERVATIONS)
def test_forms_of_observations(name):
    given = OBSERVATIONS[name], {"age": AGES, "dose": DOSES}, LABELS
    same(cj.prepare(MODEL, *given), EXPECTED)
    same(Inputs(given[0], *given[1:]).panel(MODEL).data(MODEL), EXPECTED)


def by_id(ids=IDS):
    index = pd.Index(ids, name=None if isinstance(ids[0], tuple) else "patient")
    doses = pd.DataFrame(DOSES, index, 3 * np.arange(4)).iloc[SHUFFLE, ::-1]
    labels = pd.Series(LABELS, index).iloc[[2, 0]]
    return {"age": pd.Series(AGES, index).iloc[SHUFFLE], "dose": doses}, labels


@pytest.mark.parametrize(
    ("ids", "keys"),
    [
        (IDS, IDS),
        (["3", "1", "0", "2"], [3, 1, 0, 2]),
        (["007", "012", "100", "003"], [7.0, 12.0, 100.0, 3.0]),
        (["A/1", "B/1", "A/2", "B/2"], [("A", 1), ("B", 1), ("A", 2), ("B", 2)]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_an_index_is_matched_by_id(ids, keys):
    same(cj.prepare(MODEL, panel(ids), *by_id(keys)), EXPECTED)


@pytest.mark.filterwarnings("error")
def test_other_containers_with_ids():
    covariates, labels = by_id()
    everyone = pd.concat([covariates["age"], pd.Series({"stranger": 99.0})])
    doses = xr.DataArray(DOSES[::-1].T, {"individual": IDS[::-1]}, ("step", "individual"))
    with_gaps = pd.Series([None, 0, 1, None], ["w10", "a7", "w2", "m1"], "Int64")
    for age, dose, known in [
        (everyone, doses, with_gaps),
        (everyone.to_dict(), DOSES, labels.to_dict()),
    ]:
        same(cj.prepare(MODEL, OBSERVATIONS["by id"], {"age": age, "dose": dose}, known), EXPECTED)
    frame = pd.DataFrame({"age": AGES, "dose": DOSES[:, 0]}, IDS).iloc[SHUFFLE]
    plain = cj.prepare(MODEL, RESULTS, {"age": AGES, "dose": DOSES[:, 0]})
    same(cj.prepare(MODEL, panel(), frame), plain)


def test_every_function_goes_through_the_same_door():
    params, (covariates, labels) = cj.sample_prior(KEY, MODEL), by_id()
    given = {"covariates": covariates, "labels": labels}
    expected = cj.log_likelihood(MODEL, params, EXPECTED)
    same(cj.log_likelihood(MODEL, params, panel(), **given), expected)
    np.testing.assert_allclose(
        cj.predict(MODEL, params, panel(), **given)["log_likelihood"], expected, 1e-5
    )
    point = cj.collapsed_nuts.unconstrain(MODEL, params)
    target = cj.collapsed_nuts.loglikelihood(MODEL, panel(), **given)
    np.testing.assert_allclose(target(point), expected.sum(), 1e-5)
    assert cj.mixture(MODEL, panel(), **given).init(params).labels[::2].tolist() == [1, 0]


def test_an_index_that_may_hold_row_numbers():
    def ages(observations, series):
        found = Inputs(observations, {"age": series, "dose": DOSES}).panel(MODEL)
        return found.covariates["age"].tolist()

    numbered = panel(["1", "2", "3", "4"])
    assert ages(numbered, pd.Series(AGES)) == ages(RESULTS, pd.Series(AGES, IDS)) == AGES.tolist()
    with pytest.raises(cj.InputError, match="may hold the ids or the numbers of its rows"):
        ages(RESULTS, pd.Series(AGES).iloc[SHUFFLE])
    for message, series in {
        "does not hold the ids": pd.Series(AGES, [0, 4, 6, 9]),
        r"has shape \(10,\)": pd.Series(np.arange(10.0)),
        "lacks 1 of the 4 ids, such as '4'": pd.Series(AGES, list("1235")),
        "has '1' more than once": pd.Series(np.arange(5.0), list("12341")),
    }.items():
        with pytest.raises(cj.InputError, match=message):
            ages(numbered, series)


@pytest.mark.parametrize("order", [["mild", "severe", "bad"], [3, 1, 2]])
def test_a_categorical_gives_the_levels_and_their_order(order):
    values = pd.Categorical.from_codes([2, 0, 1, 1], order, ordered=True)
    model = cj.Model((2,), 2, membership_covariates=["grade"])
    found = Inputs(RESULTS, {"grade": pd.Series(values)}).panel(model)
    model = resolved(model, found)
    assert model.membership_covariates[0].levels == tuple(map(str, order))
    np.testing.assert_array_equal(
        found.data(model).membership_covariates, [[0, 0, 1, 1], [1, 0, 0, 0]]
    )


@pytest.mark.parametrize("levels", [(30, 10, 20), ("30", "10.0", "2e1")])
@pytest.mark.parametrize("dtype", [int, float, object])
def test_levels_name_numbers_however_they_are_stored(levels, dtype):
    model = cj.Model((2,), 2, membership_covariates=[cj.Covariate("ward", levels=levels)])
    data = cj.prepare(model, RESULTS, {"ward": np.array([10, 20, 30, 10], dtype)})
    np.testing.assert_array_equal(data.membership_covariates, [[1, 0, 0, 1], [0, 1, 0, 0]])
    with pytest.raises(cj.InputError, match="is '15"):
        cj.prepare(model, RESULTS, {"ward": np.array([10, 15, 30, 10], dtype)})


def test_a_covariate_may_be_missing_only_where_nothing_reads_it():
    params = cj.sample_prior(KEY, MODEL)
    unread = np.arange(4) >= np.maximum(np.array(LENGTHS) - 1, 1)[:, None]

    def value_and_gradient(doses):
        def total(params):
            return cj.log_likelihood(
                MODEL, params, RESULTS, covariates={"age": AGES, "dose": doses}
            ).sum()

        return jax.value_and_grad(total)(params)

    expected, gaps = value_and_gradient(DOSES), np.where(unread, np.nan, DOSES)
    ragged = [row[:length] for row, length in zip(DOSES, LENGTHS, strict=True)]
    found = map(value_and_gradient, (gaps, np.ma.masked_array(DOSES, unread), ragged))
    for result in (*found, jax.jit(value_and_gradient)(gaps)):
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-5), result, expected)
    with pytest.raises(cj.InputError, match=r"'dose' is missing at index \(2, 1\)"):
        value_and_gradient(np.ma.masked_array(DOSES, np.arange(16).reshape(4, 4) == 9))
    with pytest.raises(cj.InputError, match=r"'dose' is missing at index \(1, 1\)"):
        cj.simulate(KEY, MODEL, params, 4, 4, covariates={"age": AGES, "dose": gaps})


@pytest.mark.parametrize(("symbol", "label"), [(2, 0), (-2, 0), (256, 0), (0, 2), (0, -3)])
def test_a_traced_value_out_of_range_gives_nan(symbol, label):
    params, results, labels = cj.sample_prior(KEY, PLAIN), RESULTS.copy(), LABELS.copy()
    results[2, 0], labels[2] = symbol, label
    each, total, emission = outcomes(params, results, labels)
    assert np.isnan(each).tolist() == [False, False, True, False]
    assert np.isnan(total) and np.isnan(emission).all()
    assert all(np.isfinite(x).all() for x in outcomes(params, RESULTS, LABELS))


@jax.jit
def outcomes(params, results, labels):
    data = cj.prepare(PLAIN, results, labels=labels)
    state = cj.mixture.init(params, PLAIN, data)
    return (
        cj.log_likelihood(PLAIN, params, data),
        cj.collapsed_nuts.logdensity(PLAIN, data)(jnp.zeros(11)),
        cj.steps.update_emission(KEY, state, PLAIN, data)[0].position.emission,
    )


def test_series_that_differ_in_their_channels_are_named():
    with pytest.raises(cj.InputError, match=r"observations\[1\] has shape \(2, 3\)"):
        cj.prepare(PLAIN, [np.zeros((4, 1), int), np.zeros((2, 3), int)])


def test_a_category_named_none_is_no_missing_value():
    table = pd.DataFrame({"id": [1, 2, 3], "t": 0, "y": [0, 1, 0], "drug": ["None", "A", "None"]})
    panel = cj.read_panel(table, id="id", time="t", channels=["y"], covariates=["drug"])
    model = cj.Model((2,), 2, membership_covariates=[cj.Covariate("drug", levels=("None", "A"))])
    assert cj.prepare(model, panel).membership_covariates.tolist() == [[0, 1, 0]]


def test_limits_keep_their_places_among_knots_under_jit():
    age = cj.Covariate("age", center=50, scale=2, rises_by=1.0)
    model = cj.Model((2,), families=["gaussian"], continuous_time=True, transition_covariates=[age])
    values, censored = np.array([[[0.5], [2.0], [1.0]]]), np.array([[[0], [1], [0]]])

    def kinds(values):
        data = cj.prepare(model, values, {"age": [50.0]}, censored=censored, times=[0, 1.1, 2.3])
        return data.at_given_steps(data.readings.kinds[:, 0].T, -1)

    assert kinds(values).tolist() == jax.jit(kinds)(values).tolist() == [[0, 2, 0]]
