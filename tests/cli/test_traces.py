"""A kept program is used again for the same work, and never for other work."""

import dataclasses
import os

import jax
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.cli import traces
from chmm_jax.model import space
from chmm_jax.runtime import compiling

MODEL, TRACED = cj.Model((2, 2), num_clusters=2), []
POINT = np.random.default_rng(0).normal(size=space.num_free(MODEL)).astype(np.float32)


def scaled_prior(factor, model, coordinates):
    TRACED.append(factor)
    params, log_prior = space.constrain(model, coordinates)
    return {"params": params, "log_prior": factor * log_prior}


def power(exponent, base):
    TRACED.append(exponent)
    return base**exponent


def as_a_new_process(function, *arguments):
    """Return the result of a program that `jax.jit` has not seen, and whether it was traced."""
    TRACED.clear()
    return compiling.Program(function, num_static=1)(*arguments), bool(TRACED)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "before_jit", compiling.before_jit)
    traces.keep_in(tmp_path / "traces")
    return tmp_path / "traces"


def test_an_equal_model_is_not_traced_again_and_another_is():
    other = dataclasses.replace(MODEL, priors=cj.Priors(intercept=cj.Normal(3.0)))
    for model, is_new in [
        (MODEL, True),
        (cj.Model((2, 2), 2), False),
        (other, True),
        (MODEL, False),
    ]:
        found, was_traced = as_a_new_process(scaled_prior, 2, model, POINT)
        expected = jax.jit(scaled_prior)(2, model, POINT)
        assert was_traced == is_new
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-5, 1e-6), found, expected)


def test_static_arguments_types_settings_and_code_each_tell_programs_apart(monkeypatch):
    three = np.float32(3)
    assert as_a_new_process(power, 2, three) == (9, True)
    assert as_a_new_process(power, 2, three + 1) == (16, False)
    assert as_a_new_process(power, 3, three) == (27, True)
    assert as_a_new_process(power, 2, three[None]) == (9, True)
    assert as_a_new_process(power, 2, np.int32(3)) == (9, True)
    with jax.default_matmul_precision("bfloat16"):
        assert as_a_new_process(power, 2, three) == (9, True)
    monkeypatch.setattr(traces, "_digest_of_the_code", lambda: b"another release")
    assert as_a_new_process(power, 2, three) == (9, True)


def test_functions_that_share_a_name_are_not_kept(folder):
    found = [compiling.Program(lambda x, n=n: x + n)(1.0) for n in (1, 2)]
    widths = [compiling.Program(cj.Normal(scale).log_density)(2.0) for scale in (1.0, 2.0)]
    assert (found, widths) == ([2, 3], [-2, -0.5])
    assert not list(folder.iterdir())


@pytest.mark.parametrize("length", [0, 100, -1])
def test_an_entry_that_was_cut_short_is_replaced(length, folder):
    as_a_new_process(power, 2, 3.0)
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:length])
    assert [as_a_new_process(power, 2, 3.0) for _ in range(2)] == [(9, True), (9, False)]


def test_a_folder_that_cannot_be_written_changes_no_result(folder):
    folder.rmdir()
    assert as_a_new_process(power, 2, 3.0) == (9, True)


def test_the_oldest_entries_go(folder, monkeypatch):
    for age, name in enumerate("cab"):
        (folder / name).touch()
        os.utime(folder / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(traces, "_MOST_PROGRAMS", 2)
    traces.keep_in(folder)
    assert {path.name for path in folder.iterdir()} == {"a", "c"}
