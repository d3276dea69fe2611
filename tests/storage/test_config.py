import dataclasses
import inspect
import re
import tomllib
from pathlib import Path

import pytest
import tomli_w

import chmm_jax as cj
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage import config, model_spec
from tests import studies

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize(
    "model",
    [
        studies.MODEL,
        cj.JointModel((2, 2), 3),
        cj.Model((2,), priors=cj.Priors(coupling=cj.Horseshoe(1, None))),
    ],
)
def test_a_model_survives_toml(model):
    assert model_spec.from_spec(tomllib.loads(tomli_w.dumps(model_spec.to_spec(model)))) == model


@pytest.mark.parametrize("name", ["swabs", "every_option"])
def test_the_examples_load_and_their_resolved_form_repeats_them(name, tmp_path):
    first = config.read(CONFIGS / f"{name}.toml")
    panel = first.panel()
    (tmp_path / "config.toml").write_text(
        config.dumps(panel, first.model_for(panel), first.settings())
    )
    second = config.read(tmp_path / "config.toml")
    assert (second.panel().observations == panel.observations).all()
    assert (second.model_for(panel), second.settings()) == (
        first.model_for(panel),
        first.settings(),
    )


def test_the_example_names_every_option_and_fit_has_the_same_defaults():
    text = (CONFIGS / "every_option.toml").read_text()
    names = [f.name for kind in (cj.Model, cj.Priors, Settings) for f in dataclasses.fields(kind)]
    assert [name for name in names if not re.search(rf"\b{name} = ", text)] == [
        "num_symbols",
        "priors",
        "causes",
    ]  # The data decide the first and the last, and the second is a table.
    parameters = inspect.signature(cj.fit).parameters
    assert all(
        parameters[field.name].default == field.default for field in dataclasses.fields(Settings)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[modle]", "Did you mean 'model'"),
        ("[fit]\nnum_chain = 2", "Did you mean 'num_chains'"),
        ("[data]\nchanels = []", "Did you mean 'channels'"),
        ("[model.priors]\ncuopling = 1", "Did you mean 'coupling'"),
        ("[model.priors]\ncoupling = { scal = 1 }", "Did you mean 'scale'"),
        ("[model]\ninitial_covariates = 3", "initial_covariates is 3"),
        ("[fit]\nseed = 'one'", "seed is 'one'"),
        ("[fit]\nmax_seconds = [1, 2]", "max_seconds is"),
        ("[data]\nfile = 3", "file is 3"),
        ("labels = 3", "labels is 3"),
        ("format_version = 2", "Upgrade"),
        ("[fit", "not valid TOML"),
    ],
)
def test_mistakes_get_the_nearest_right_key(text, message, tmp_path):
    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(cj.InputError, match=message):
        model_spec.from_spec({"num_states": [2]} | config.read(tmp_path / "config.toml").model)
