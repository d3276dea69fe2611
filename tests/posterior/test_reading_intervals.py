"""The intervals of new readings are quantiles of the predictive mixture, and hold what they say."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import chmm_jax as cj
import chmm_jax.posterior.readings
from tests import follow_up, measured, reference

ENDS = ("lower", "median", "upper")
pytestmark = pytest.mark.lightly_optimised


def stacked(*draws):
    return jax.tree.map(lambda *x: np.stack(x), *draws)


def error_of(share, *counts, comparisons):
    return reference.z_limit(comparisons) * np.sqrt(
        share * (1 - share) * sum(1 / x for x in counts)
    )


def test_the_quantiles_are_those_of_the_enumerated_mixture_in_every_family():
    draws, model = [measured.params(seed) for seed in range(2)], measured.MODEL
    given = {"covariates": {"dose": measured.DOSE[None]}, "horizon": 1, "probability": 0.8}
    found = cj.predict(model, stacked(*draws), measured.SERIES[None], **given)
    series, dose = np.vstack([measured.SERIES, measured.SERIES[1]]), measured.DOSE[[0, 1, 2, 2]]
    posteriors = [measured.log_joint(p, series, None, dose) for p in draws]

    def chance_up_to(value, d):
        chances = []
        for p, (logs, paths) in zip(draws, posteriors, strict=True):
            own = (
                x[:, d, paths[:, -1, model.channel_process[d]]]
                for x in (p.location, p.scale, p.shape)
            )
            shift = p.emission_effect[:, :, d] * dose[-1]
            law = measured.distribution(model.channel_families[d].name, *own, shift)
            chances.append((softmax(logs) * law.cdf(value)).sum())
        return np.mean(chances)

    for d, family in enumerate(model.channel_families[:5]):
        for end, share in zip(ENDS, (0.1, 0.5, 0.9), strict=True):
            value = found[f"value_forecast_{end}"].values[0, 0, d]
            error = error_of(share, found.attrs["readings_per_interval"], comparisons=15)
            assert (
                chance_up_to(value - family.is_count, d) - error
                < share
                < chance_up_to(value, d) + error
            )
            assert value % 1 == 0 or not family.is_count


def test_a_family_of_ones_own_matches_simulated_survivors_in_continuous_time():
    """The draw with the larger readings has the larger hazard, so fewer of the survivors come from it."""
    model = cj.Model(
        (2,), families=[measured.Exponential()], causes=["death"], continuous_time=True
    )
    base, rng, count = follow_up.params_of(model), np.random.default_rng(0), 400_000
    draws = [
        base._replace(
            location=np.array([[means]]),
            ending_intercept=np.full_like(base.ending_intercept, log_rate),
        )
        for means, log_rate in (([1.0, 4.0], -3.0), ([5.0, 30.0], -0.5))
    ]
    times, ends = [[0.0], [2.0], [0.0]], {"end_time": [0, 2, 0.5], "end_cause": [0, 0, 1]}
    found = cj.predict(
        model, stacked(*draws), np.full((3, 1, 1), 3.0), times=times, at=[1, 3], **ends
    )
    is_known = np.isfinite(found["value_at_upper"].values[..., 0])
    assert is_known.tolist() == [[True, True], [False, True], [False, False]]
    for individual, place in np.argwhere(is_known):
        gap, readings = found["at"].values[place] - times[individual][0], []
        for p in draws:
            means, moves = (
                p.location[0, 0],
                follow_up.matrix(model, p, 0, follow_up.hazards(model, p, 0), gap),
            )
            first = p.initial[0, 0] * stats.expon.pdf(3.0, scale=means)
            states = rng.choice(3, count, p=first @ moves / first.sum())
            readings.append(rng.exponential(means[states[states < 2]]))
        readings = np.concatenate(readings)
        for end, share in zip(ENDS, (0.05, 0.5, 0.95), strict=True):
            below = np.mean(readings <= found[f"value_at_{end}"].values[individual, place, 0])
            counts = len(readings), found.attrs["readings_per_interval"]
            assert abs(below - share) < error_of(share, *counts, comparisons=9)


def test_nine_in_ten_next_readings_lie_within_their_intervals(monkeypatch):
    """Individuals leave at different steps, and are taken a few at a time."""
    monkeypatch.setattr(chmm_jax.posterior.readings, "_COMPONENTS_AT_ONCE", 2**12)
    model, count = (
        cj.Model((2,), families=[cj.Gaussian(origin=1e6), "poisson"], channel_process=(0, 0)),
        3000,
    )
    params = cj.sample_prior(jax.random.key(0), model)._replace(
        initial=np.full((1, 1, 2), 0.5),
        intercept=np.log([[[[0.98, 0.02], [0.1, 0.9]]]]),
        location=np.array([[[0.0, 6.0], [1.0, 12.0]]]),
        scale=np.array([[[1.0, 2.0], [1.0, 1.0]]]),
    )
    shown = np.array(cj.simulate(jax.random.key(1), model, params, count, 5).observations)
    lengths = 2 + np.arange(count) % 2
    past = np.where((np.arange(5) < lengths[:, None])[..., None], shown, np.nan)[:, :3]
    found = cj.predict(model, params, past, horizon=2)
    later = shown[np.arange(count)[:, None], lengths[:, None] + np.arange(2)]
    lower, median, upper = (found[f"value_forecast_{end}"].values for end in ENDS)
    for bound, share in ((lower, 0.05), (median, 0.5), (upper, 0.95)):
        error = error_of(share, count, comparisons=12)
        assert ((later < bound).mean(0) < share + error).all()
        assert ((later <= bound).mean(0) > share - error).all()
    # Intervals that took no account of an individual's own history would hold as many, and be wide.
    assert (
        np.median((upper - lower)[:, 0, 0]) < np.ptp(np.quantile(later[:, 0, 0], [0.05, 0.95])) / 2
    )


def test_a_percentage_for_the_probability_is_refused():
    model = cj.Model((2,), families=["poisson"])
    with pytest.raises(cj.InputError, match="between 0 and 1"):
        cj.predict(
            model, cj.sample_prior(jax.random.key(0), model), [[[1]]], horizon=1, probability=90
        )
