"""Where a treatment acts, and which arm is its reference."""

import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.model.structure import ROLES
from chmm_jax.panel import scaling

EVERYTHING = {"families": ["gaussian"], "causes": 1}


@pytest.mark.parametrize(
    ("options", "roles"),
    [
        ({}, ["transition"]),
        (EVERYTHING, ["transition", "emission", "ending"]),
        (EVERYTHING | {"ending_covariates": ["age"]}, ["transition", "emission", "ending"]),
        (EVERYTHING | {"ending_covariates": []}, ["transition", "emission"]),
        (EVERYTHING | {"initial_covariates": ["arm"]}, ["initial"]),
    ],
)
def test_a_treatment_acts_everywhere_unless_the_model_says_where(options, roles):
    model = cj.Model((2,), treatment="arm", **options)
    assert [x for x in ROLES if "arm" in {c.name for c in model.covariates(x)}] == roles


@pytest.mark.parametrize(
    ("arms", "levels", "reference"),
    [
        (["drug", "Placebo"], None, "Placebo"),
        (["usual care + app", "usual care"], None, "usual care"),
        (["b", "a"], None, "a"),
        (["drug", "placebo"], {"arm": ["drug", "placebo"]}, "drug"),
    ],
)
def test_the_control_arm_is_the_reference_unless_an_order_is_set(arms, levels, reference):
    table = pd.DataFrame({"id": [0, 0, 1, 1], "t": [0, 1] * 2, "y": [0, 1, 1, 0]})
    options = {"id": "id", "time": "t", "channels": ["y"], "covariates": ["arm"], "levels": levels}
    panel = cj.read_panel(table.assign(arm=[arms[x] for x in table["id"]]), **options)
    (arm,) = scaling.resolved(cj.Model((2,), treatment="arm"), panel).covariates("transition")
    assert arm.levels[0] == reference


def test_a_treatment_with_many_values_is_refused_before_the_fit():
    with pytest.raises(cj.InputError, match="has 30 values"):
        cj.fit([[[0], [1]]] * 30, cj.Model((2,), treatment="dose"), covariates={"dose": range(30)})
