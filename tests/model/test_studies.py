"""Covariates, shared and unread processes, and constraints, against enumeration."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import chmm_jax as cj
from chmm_jax.model import space
from chmm_jax.panel import scaling
from chmm_jax.panel.inputs import Inputs
from tests import reference, studies
from tests.latent.cases import EXACT, IN_A_SWEEP
from tests.studies import MODEL

PARAMS = studies.params()


def likelihood(params=PARAMS, labels=None, **changes):
    observations, covariates = studies.repeated(3, **changes)
    return cj.log_likelihood(MODEL, params, observations, covariates=covariates, labels=labels)


def test_the_likelihood_with_and_without_known_labels():
    by_cluster = logsumexp(studies.log_joint(PARAMS)[0], axis=1)
    np.testing.assert_allclose(
        likelihood(labels=[0, 1, -1]), [*by_cluster, logsumexp(by_cluster)], atol=1e-5
    )


def test_the_value_at_a_step_drives_the_move_out_of_it():
    base, dose = likelihood()[0], studies.COVARIATES["dose"]
    changed = [bool(likelihood(dose=dose + np.eye(3)[t])[0] != base) for t in range(3)]
    assert changed == [True, True, False]
    switch = cj.Params(
        np.ones(1),
        np.array([[[1.0, 0]]]),
        np.array([[[[20.0, -20], [-20, 20]]]]),
        np.zeros((1, 1, 1, 2, 2, 2)),
        np.eye(2)[None, None],
        transition_effect=np.array([[[[[-40.0, 40], [0, 0]]]]]),
    )
    model, pulse = cj.Model((2,), transition_covariates="x"), {"x": np.eye(4)[:3]}
    states = cj.simulate(jax.random.key(0), model, switch, 3, 4, covariates=pulse).states[..., 0]
    np.testing.assert_array_equal(states, [[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]])


def test_exact_zeros_leave_every_gradient_finite():
    gradient = jax.jit(jax.grad(lambda p: likelihood(p, [0, 1, -1]).sum()))(PARAMS)
    assert all(np.isfinite(leaf).all() and leaf.any() for leaf in jax.tree.leaves(gradient))


@pytest.mark.lightly_optimised
@pytest.mark.parametrize("name", IN_A_SWEEP)
def test_every_exact_kernel_keeps_the_posterior_of_labels_and_paths(name):
    n, (logs, paths) = 20_000, studies.log_joint(PARAMS)
    start = np.random.default_rng(0).choice(logs.size, n, p=np.exp(logs - logsumexp(logs)).ravel())
    data = cj.prepare(MODEL, *studies.repeated(n))

    @jax.jit
    def run(labels, states):
        state = cj.mixture(MODEL, data).init(PARAMS)._replace(labels=labels, states=states)
        step = lambda state, key: cj.steps.update_latent(key, state, MODEL, data, EXACT[name])  # noqa: E731
        return jax.lax.scan(step, state, jax.random.split(jax.random.key(0), 10))[0]

    state = run(start // len(paths), paths[start % len(paths)])
    end = np.asarray(state.labels) * len(paths) + reference.path_numbers(state.states, (2, 3))
    assert (end != start).mean() > 0.5
    assert reference.goodness_of_fit(end, logs.ravel()) > reference.FALSE_ALARM


@pytest.mark.parametrize("fixed_in_time", [False, True])
@pytest.mark.slow
def test_the_target_of_nuts_is_the_prior_times_the_likelihood(fixed_in_time):
    observations, covariates = studies.repeated(3)
    if fixed_in_time:
        covariates["dose"] = np.array([0.5, -1, 0.5])
    data = cj.prepare(MODEL, observations, covariates, [0, -1, -1])

    @jax.jit
    def gaps(x):
        def plain(x):
            params, log_prior = space.constrain(MODEL, x)
            return log_prior + cj.log_likelihood(MODEL, params, data).sum()

        ours, theirs = (
            jax.value_and_grad(f)(x) for f in (cj.collapsed_nuts.logdensity(MODEL, data), plain)
        )
        return (
            ours[0] - theirs[0],
            ours[1] - theirs[1],
            space.unconstrain(MODEL, space.constrain(MODEL, x)[0]) - x,
        )

    for gap in gaps(np.random.default_rng(0).normal(size=space.num_free(MODEL))):
        np.testing.assert_allclose(gap, 0, atol=2e-4)


def test_seqhmms_model_gives_its_likelihood(real_data):
    saved, channels = (
        json.loads((real_data / "biofam_hmm.json").read_text()),
        ["married", "children", "left"],
    )
    levels = dict(zip(channels, saved["symbol_names"], strict=True))
    panel = cj.read_panel(real_data / "biofam_wide.csv", id="id", channels=channels, levels=levels)
    emission = np.array(
        [np.pad(rows, ((0, 0), (0, 3 - len(rows[0])))) for rows in saved["emission_probs"]]
    )
    with np.errstate(divide="ignore"), jax.enable_x64():
        initial, intercept = (
            np.array([[saved["initial_probs"]]]),
            np.log([[saved["transition_probs"]]]),
        )
        params = cj.Params(
            np.ones(1), initial, intercept, np.zeros((1, 1, 1, 5, 5, 5)), emission[None]
        )
        model = cj.Model((5,), channel_process=(0, 0, 0), num_symbols=panel.num_symbols)
        assert cj.log_likelihood(model, params, panel.observations).sum().item() == pytest.approx(
            -14245.0023, abs=1e-4
        )


def resolve(covariates, role="membership"):
    model = cj.Model((2,), 2, **{f"{role}_covariates": list(covariates)})
    return scaling.resolved(
        model, Inputs(np.zeros((4, 3, 1), int), covariates).panel(model)
    ).covariates(role)


def test_fit_fills_in_centres_scales_and_levels():
    found = resolve({"age": [1.0, 3, 5, 11], "trt": [1, 2, 2, 1], "sex": list("mmff")})
    assert found == (
        cj.Covariate("age", 5, 14**0.5),
        cj.Covariate("trt", 1, 1),
        cj.Covariate("sex", levels=("f", "m")),
    )


@pytest.mark.parametrize(
    ("message", "mistake"),
    {
        r"'age' is missing at index \(2,\)": lambda: resolve({"age": [1, 2, np.nan, 4]}),
        "'age' is constant": lambda: resolve({"age": [3] * 4}),
        "'late' is constant": lambda: resolve({"late": np.tile([0, 0, 1], (4, 1))}, "transition"),
        "'months' is collinear with 'years'": lambda: resolve(
            {"years": [1, 2, 4, 7], "x": [0, 1, 1, 0], "months": [13, 25, 49, 85]}
        ),
        r"'age' has shape \(2,\)": lambda: resolve({"age": [1, 2]}),
        "covariate 'age', but no values": lambda: cj.log_likelihood(
            MODEL, PARAMS, studies.SERIES[None]
        ),
        "'arm' is 'z'": lambda: likelihood(arm="z"),
        r"labels\[1\] is 2": lambda: likelihood(labels=[0, 2, 0]),
        "params.initial_effect is None": lambda: likelihood(PARAMS._replace(initial_effect=None)),
        "shares it among clusters": lambda: likelihood(
            PARAMS._replace(emission=PARAMS.emission * [[[[1]]], [[[0.5]]]])
        ),
        "state 0 of process 0 no move": lambda: cj.Model(
            (2,), forbidden_transitions=[(0, 0, 0), (0, 0, 1)]
        ),
        r"absorbing_states holds \(0, 2\)": lambda: dataclasses.replace(
            MODEL, absorbing_states=[(0, 2)]
        ),
        "fixed_emission sums to 1.2": lambda: cj.Model(
            (2,), fixed_emission=[(0, 0, 0, 0.6), (0, 0, 1, 0.6)]
        ),
        "coupling_mask is": lambda: cj.Model((2, 2), coupling_mask=[True, False]),
    }.items(),
)
def test_mistakes_are_named(message, mistake):
    with pytest.raises(cj.InputError, match=message):
        mistake()


def test_data_that_break_a_constraint_are_named():
    model = cj.Model((2,), absorbing_states=[(0, 1)], fixed_emission=[(0, 0, 0, 1), (0, 1, 1, 1)])
    with pytest.raises(cj.InputError, match=r"individual 1 have probability zero.*step 3"):
        cj.fit(np.array([[0, 1, 1, 1], [0, 1, -1, 0]])[..., None], model)
