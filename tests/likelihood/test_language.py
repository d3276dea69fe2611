"""The likelihood with formulas, random effects, weights, uncertain results and exact times."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import chmm_jax as cj
from chmm_jax.likelihood import integrated
from tests import published, reference

N, T = 6, 4
RNG = np.random.default_rng(0)
VALUES = {
    "dose": RNG.normal(size=(N, T)),
    "weeks": RNG.uniform(1, 3, (N, T)),
    "trials": RNG.integers(3, 9, (N, T)),
    "centre": np.arange(N) % 3,
}
RESULTS = {
    "grade": RNG.choice(["low", "mid", "high", "mid or high", ""], (N, T)),
    "count": RNG.poisson(2, (N, T)),
    "hits": RNG.integers(0, 4, (N, T)),
}
DOSE = [cj.Covariate("dose", center=0)]
MODEL = cj.Model(
    (3, 2),
    2,
    channel_process=(0, 1, 1),
    formulas={
        "transition": cj.Formula("dose + (1 | centre) + (1 | id)", DOSE),
        "grade": cj.Formula("dose", DOSE),
        "count": cj.Formula("by_state(dose) + offset(log(weeks))", DOSE),
        "hits": cj.Formula("(0 + dose | id)", DOSE),
    },
    groups=[{"name": "centre", "levels": 3}, {"name": "id", "levels": N, "is_individual": True}],
    priors=cj.Priors(effect=cj.Normal(0.7), coupling=cj.Normal(1.0)),
)


def study(**options):
    columns = {
        name: np.broadcast_to(x.reshape(N, -1), (N, T)).ravel()
        for name, x in (VALUES | RESULTS).items()
    }
    table = pd.DataFrame({"id": np.arange(N).repeat(T), "t": np.tile(range(T), N), **columns})
    panel = cj.read_panel(
        table.assign(w=table["id"] / 2),
        id="id",
        time="t",
        channels=list(RESULTS),
        covariates=["dose", "weeks"],
        groups=["centre"],
        levels={"grade": ["low", "mid", "high"]},
        uncertain={"grade": ["mid or high"]},
        families={"count": "zero-inflated-poisson", "hits": "binomial(trials)"},
        **options,
    )
    model = panel.resolve_names(MODEL)
    return model, cj.sample_prior(jax.random.key(3), model), panel


def one_series(model, params, n, own=None):
    """The log-likelihood of one individual in NumPy, perhaps with other effects of its `own`."""
    p = jax.tree.map(lambda x: np.asarray(x, float), params)
    centre, (trait, slope) = (
        p.random_effect[0, 0, n % 3],
        p.random_effect[0, 1:, n] if own is None else own,
    )
    dose, terms, logs = VALUES["dose"][n], model.predictor("emission").terms, []
    for m in range(2):
        evidence = np.zeros((T, 2, 3))
        for t in range(T):
            chances = special.softmax(
                np.log(p.emission[m, 0]) + dose[t] * p.accuracy_effect[m, 0, 0], 1
            )
            is_possible = [x in RESULTS["grade"][n, t] for x in ("low", "mid", "high")]
            evidence[t, 0] = np.log(chances @ is_possible) if any(is_possible) else 0
            shift = dose[t] * p.emission_state_effect[m, terms.index("by_state(dose)"), 1, :2]
            mean, count = (
                p.location[m, 1, :2] * VALUES["weeks"][n, t] * np.exp(shift),
                RESULTS["count"][n, t],
            )
            extra = p.zero_probability[m, 1, :2]
            evidence[t, 1, :2] = np.log(
                extra * (count == 0) + (1 - extra) * stats.poisson.pmf(count, mean)
            )
            shift = slope * dose[t] * p.emission_effect[m, terms.index("dose | id"), 2]
            chance = special.expit(special.logit(p.location[m, 2, :2]) + shift)
            evidence[t, 1, :2] += stats.binom.logpmf(
                RESULTS["hits"][n, t], VALUES["trials"][n, t], chance
            )
        intercept = np.where(
            np.arange(3) < np.array([3, 2])[:, None, None], p.intercept[m], -np.inf
        )

        def move(previous, t, m=m, intercept=intercept):
            inputs = np.array([dose[t], centre, trait])
            return reference.log_moves(
                intercept, p.coupling[m], previous, p.transition_effect[m], inputs
            )

        with np.errstate(divide="ignore"):
            logs.append(reference.forward_backward((3, 2), np.log(p.initial[m]), move, evidence)[0])
    return special.logsumexp(logs, b=p.weights)


def test_every_kind_of_term_and_result_matches_numpy():
    model, params, panel = study()
    expected = np.array([one_series(model, params, n) for n in range(N)])
    np.testing.assert_allclose(cj.log_likelihood(model, params, panel), expected, rtol=2e-5)
    weighted = cj.log_likelihood(model, params, study(case_weights="w")[2])
    np.testing.assert_allclose(weighted, np.arange(N) / 2 * expected, rtol=2e-5)


@pytest.mark.slow
def test_an_individuals_own_effects_are_integrated_out():
    model, params, panel = study()
    found = integrated.log_likelihood(model, params, integrated.as_new(model, panel.data(model)))
    points = np.linspace(-4.5, 4.5, 19)
    for n in range(2):
        grid = list(itertools.product(points, points))
        logs = [one_series(model, params, n, own) + stats.norm.logpdf(own).sum() for own in grid]
        assert found[n] == pytest.approx(special.logsumexp(logs, b=0.25), abs=0.01)


def test_a_weight_of_two_is_a_duplicated_individual():
    model = cj.Model((2, 3), 2)
    params, weights = cj.sample_prior(jax.random.key(0), model), np.array([2, 1, 0, 3, 1, 2])
    observations = np.random.default_rng(0).integers(-1, 2, (N, T, 2))
    position, found = cj.collapsed_hmc(model, observations).init(params), []
    for data in (
        cj.prepare(model, observations, case_weights=weights),
        cj.prepare(model, observations.repeat(weights, 0)),
    ):
        found.append(jax.tree.leaves(cj.collapsed_hmc(model, data).init(params)))
    assert not all(map(np.allclose, jax.tree.leaves(position), found[0]))
    for weighted, repeated in zip(*found, strict=True):
        np.testing.assert_allclose(weighted, repeated, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_an_exactly_timed_process_beside_a_hidden_one_matches_matrix_exponentials():
    rows = [
        (0, "a", "no"),
        (0.7, "b", ""),
        (1.1, "", "yes"),
        (1.9, "b", "no"),
        (2.4, "a", "yes"),
        (3, "", "no"),
    ]
    table = pd.DataFrame(rows, columns=["t", "exact", "test"]).assign(id=1)
    options = {"id": "id", "time": "t", "continuous_time": True, "levels": {"exact": ["a", "b"]}}
    panel = cj.read_panel(table, channels=["exact", "test"], exact_times=["exact"], **options)
    model = panel.resolve_names(cj.Model((2, 2), priors=cj.Priors(coupling=cj.Normal(1.0))))
    params = cj.sample_prior(jax.random.key(0), model)
    p, states = jax.tree.map(lambda x: np.asarray(x[0], float), params), list(np.ndindex(2, 2))
    jumps = np.zeros((2, 4, 4))
    for (s, state), c in itertools.product(enumerate(states), range(2)):
        i, other = state[c], state[1 - c]
        jumps[c, s, s ^ (2 >> c)] = np.exp(
            p.intercept[c, i, 1 - i] + p.coupling[c, 1 - c, other, i, 1 - i]
        )
    generator = jumps.sum(0) - np.diag(jumps.sum((0, 2)))
    vector, now, shown = np.outer(*p.initial).ravel(), 0, "a"
    for time, exact, test in rows:
        vector = vector @ linalg.expm((generator - jumps[0] * (time <= 2.4)) * (time - now))
        vector = vector @ jumps[0] if exact not in ("", shown) else vector
        vector *= [exact in ("", "ab"[i]) for i, _ in states]
        vector *= [p.emission[1, k, int(test == "yes")] if test else 1 for _, k in states]
        now, shown = time, exact or shown
    np.testing.assert_allclose(
        cj.log_likelihood(model, params, panel), np.log([vector.sum()]), rtol=1e-4
    )


def of_first_states(panel):
    """msm's likelihood is conditional on them."""
    return panel.observations[
        np.arange(len(panel.ids)), (panel.observations[..., 0] >= 0).argmax(1), 0
    ]


@pytest.mark.slow
def test_the_tied_model_of_psor_has_the_maximum_of_msm(real_data):
    model, panel = published.psor(real_data)
    best, params = published.most_likely(model, panel)
    counts = np.bincount(of_first_states(panel))
    assert -2 * (best - special.xlogy(counts, counts / counts.sum()).sum()) == pytest.approx(
        1114.89946, abs=1e-3
    )
    ratios = np.exp(np.diagonal(params.transition_effect[0, :, 0], 1, 1, 2))
    np.testing.assert_allclose(ratios, [[1.646] * 3, [0.565, 0.565, 1.641]], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_an_ending", [False, True])
def test_the_exact_times_of_bos_give_the_likelihood_of_msm(real_data, is_an_ending):
    options = {"id": "ptnum", "time": "time", "channels": ["state"], "exact_times": ["state"]}
    options |= {"end_results": {"state": [5]}} if is_an_ending else {}
    panel = cj.read_panel(real_data / "bos.csv", continuous_time=True, **options)
    count, deaths = 5 - is_an_ending, np.array([0.002, 0.01, 0.02, 0.03])
    rates = np.diag([0.01, 0.07, 0.07, 0], 1)
    rates[:4, 4] = deaths
    rates = rates[:count, :count]
    forbidden = [(0, i, j) for i, j in np.argwhere(rates + np.eye(count) == 0).tolist()]
    model = panel.resolve_names(cj.Model((count,), forbidden_transitions=forbidden))
    params = cj.sample_prior(jax.random.key(0), model)._replace(
        initial=np.full((1, 1, count), 1 / count),
        intercept=np.log(np.where(rates, rates, 1))[None, None],
    )
    if is_an_ending:
        ratios = np.log(deaths / deaths[0])[None, None, :, None]
        params = params._replace(ending_intercept=np.log(deaths[None, :1]), ending_coupling=ratios)
    with jax.enable_x64():
        found = (cj.log_likelihood(model, params, panel) + np.log(count)).sum()
    assert -2 * float(found) == pytest.approx(3057.85782, abs=1e-3)


@pytest.mark.slow
def test_the_steps_and_angles_of_elk_have_the_maximum_of_movehmm(real_data):
    """The one step of zero can belong to either state, so there are two peaks. Both are climbed."""
    location, zeros = np.array([[[0.35, 3.3], [3.0, 0.0]]]), np.array([[[1e-2, 1e-5], [0, 0]]])
    best, params = max(
        published.most_likely(*published.elk(real_data), location=location, zero_probability=x)
        for x in (zeros, zeros[..., ::-1])
    )
    assert best == pytest.approx(-1887.446, abs=5e-3)
    np.testing.assert_allclose(np.sort(params.location[0, 0]), [0.352, 3.33], rtol=3e-3)
