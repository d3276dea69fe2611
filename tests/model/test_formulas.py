"""Formulas: their columns against patsy's and against arithmetic, and what is refused."""

import jax
import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.panel import scaling
from chmm_jax.storage import model_spec

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "id": range(200),
        "age": RNG.uniform(20, 80, 200).round(2),
        "dose": RNG.gamma(3, size=200).round(3),
        "arm": RNG.choice(["a", "b", "c"], 200),
        "sex": RNG.choice(["f", "m"], 200),
        "site": RNG.integers(1, 5, 200),
        "country": "x",
    }
).assign(months=lambda x: 12 * x["age"])
TABLE = PEOPLE.merge(pd.DataFrame({"t": range(3)}), how="cross").assign(y=RNG.integers(0, 2, 600))
PANEL = cj.read_panel(TABLE, id="id", time="t", channels=["y"], covariates=list(PEOPLE)[1:])


def resolved(panel=PANEL, **options):
    return scaling.resolved(panel.resolve_names(cj.Model((2,), **options)), panel)


def design(formula, panel=PANEL):
    model = resolved(formulas={"transition": formula})
    return model, np.asarray(panel.data(model).transition_covariates)[0].T.astype(float)


def with_a_constant(columns):
    columns = np.c_[np.ones(len(columns)), columns]
    return columns / np.linalg.norm(columns, axis=0)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("arm * age", None),
        ("arm * sex + dose", None),
        ("sex + sex:age", None),
        ("sex / dose", None),
        ("(age + dose + sex)^2", "(age + dose + sex)**2"),
        ("age * dose * sex - age:dose:sex", None),
        ("log(dose) + I(age^2) + I(age > 60)", "np.log(dose) + I(age**2) + I(age > 60)"),
        ("factor(site) + sqrt(dose / 2)", "C(site) + np.sqrt(dose / 2)"),
        ("bs(age, df=5)", None),
        ("bs(age, knots=c(40, 60), degree=2)", "bs(age, knots=[40, 60], degree=2)"),
        ("ns(age, knots=[40, 60])", "cr(age, knots=[40, 60], constraints='center')"),
        ("poly(age, 3)", "age + I(age**2) + I(age**3)"),
        ("sex * bs(dose, df=3)", None),
        ("steps(age, [40, 60])", "I(age >= 40) + I(age >= 60)"),
    ],
)
def test_the_columns_span_what_those_of_patsy_do(ours, theirs):
    found = with_a_constant(design(ours)[1])
    expected = with_a_constant(
        np.asarray(patsy.dmatrix(theirs or ours, TABLE[TABLE["t"] < 2]))[::2, 1:]
    )
    assert found.shape == expected.shape
    np.testing.assert_allclose(found @ np.linalg.lstsq(found, expected)[0], expected, atol=1e-5)


def test_a_list_of_covariates_is_the_formula_that_adds_them():
    listed = PANEL.data(resolved(transition_covariates=["age", "arm"])).transition_covariates
    np.testing.assert_array_equal(listed[0].T, design("age + arm")[1])


@pytest.mark.parametrize(
    "formula", ["arm * bs(age, df=4)", "ns(age, 3) + poly(dose, 2) + log(dose)"]
)
def test_new_data_are_coded_as_the_fitted_ones_also_after_storing(formula):
    model, expected = design(formula)
    stored = model_spec.from_spec(model_spec.to_spec(model))
    assert stored == model
    few = cj.read_panel(TABLE[TABLE["id"] < 5], like=PANEL)
    np.testing.assert_array_equal(few.data(stored).transition_covariates[0].T, expected[:5])


def test_an_offset_has_the_coefficient_one_and_is_not_centred():
    model, columns = design("offset(log(dose))")
    np.testing.assert_allclose(columns[:, 0], np.log(PEOPLE["dose"]), atol=1e-6)
    effect = cj.sample_prior(jax.random.key(0), model).transition_effect
    np.testing.assert_array_equal(effect[0, 0, 0], [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", "covariate 'agee'.*Did you mean 'age'"),
        ("lg(age)", "lg is no function"),
        ("age + months", "'months' is collinear with 'age'"),
        ("age + I(2 * age + 1)", "collinear with 'age'"),
        ("(1 | country)", "group 'country' has the levels x"),
        ("(1 | centre)", "'centre'"),
        ("log(age - 30)", r"log\(age - 30\) is nan where age is"),
        ("log(arm)", "computes with text"),
        ("y ~ age", "left side"),
        ("age - 1", "constant"),
        ("age dose", "not of the form"),
        ("by_state(age)", "cannot act on transition"),
        ("bs(age, df=2)", "df must be"),
        ("steps(age)", "no cuts"),
    ],
)
def test_a_bad_formula_is_refused_by_name(formula, message):
    with pytest.raises(cj.InputError, match=message):
        design(formula)


def test_a_formula_is_never_run(tmp_path):
    mark = tmp_path / "ran"
    for call in (
        f"open('{mark}', 'w')",
        f"I(open('{mark}', 'w'))",
        f"age + [open('{mark}', 'w')][0]",
    ):
        with pytest.raises(cj.InputError):
            design(call)
    assert not mark.exists()


@given(st.lists(st.sampled_from([*"+-*:/^|(),[]~ 01", "age", "arm", "log", "bs", "I", "`a b`"])))
def test_any_text_is_read_or_refused_plainly(parts):
    try:
        formula = cj.Formula("age" + "".join(parts))
    except cj.InputError as error:
        assert "Cannot read the formula" in str(error)
    else:
        assert all(term.factors or term.group for term in formula.terms)


def test_every_expression_is_zero_at_the_centre_of_its_covariate():
    age = PEOPLE["age"][0]
    formula = cj.Formula("bs(age, df=4) + log(age)", [cj.Covariate("age", center=age)])
    columns = design(formula)[1]
    np.testing.assert_allclose(columns[0], 0, atol=1e-6)
    assert abs(columns[1]).max() > 0.01
