"""Work on many draws equals a plain loop, and other data of the same size compile nothing."""

import jax
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior import draws, individuals, replication
from chmm_jax.posterior.population import Cohort
from chmm_jax.runtime import seeds

MODEL = cj.Model((2, 2), 2)


def prior_draws(count):
    each = [jax.device_get(cj.sample_prior(jax.random.key(i), MODEL)) for i in range(count)]
    return jax.tree.map(lambda *x: np.array(x), *each)


def noisy_weights(key, model, params, data, power):
    return data * params.weights**power + jax.random.uniform(key)


@pytest.mark.parametrize("count", [1, 4, 9])
def test_batches_of_four_give_what_a_loop_over_the_draws_gives(count):
    params, per_draw = prior_draws(count), draws.PerDraw(noisy_weights, 2, batch=4)
    noise = [jax.random.uniform(seeds.key_of(key)) for key in seeds.key_data(5, "draws", count)]
    expected = 3 * params.weights**2 + np.array(noise)[:, None]
    np.testing.assert_allclose(per_draw.stacked(MODEL, params, 3.0, 5), expected, rtol=1e-5)
    np.testing.assert_allclose(per_draw.mean(MODEL, params, 3.0, 5), expected.mean(0), rtol=1e-5)


def test_individuals_in_several_pieces_get_their_own_averages(monkeypatch):
    observations = np.random.default_rng(0).integers(2, size=(30, 2, 2))
    params, data = jax.tree.map(lambda x: x[None], prior_draws(3)), cj.prepare(MODEL, observations)
    monkeypatch.setattr(individuals, "piece_size", lambda *_: 4)
    (found, _), _ = individuals.average(individuals.marginals, MODEL, params, data, 0)
    by_cluster = jax.jit(individuals.by_cluster, static_argnums=4)
    each = [by_cluster(None, MODEL, draws.taken(params, (0, i)), data, True)[0] for i in range(3)]
    np.testing.assert_allclose(found, np.mean(each, 0).T, atol=1e-6)


def test_other_data_of_the_same_size_and_more_draws_compile_nothing(caplog):
    def compiled(share_positive, params):
        observations = 1 * (np.random.default_rng(0).random((40, 3, 2)) < share_positive)
        panel, chains = Inputs(observations).panel(MODEL), jax.tree.map(lambda x: x[None], params)
        caplog.clear()
        with jax.log_compiles():
            individuals.average(individuals.marginals, MODEL, chains, panel.data(MODEL), 0)
            individuals.label_draws(MODEL, params, panel.data(MODEL), 0)
            replication.predictive_check(MODEL, chains, panel, 200, 0)
            Cohort.of(MODEL, panel, 0).followed(params, 0)
        return [message for message in caplog.messages if message.startswith("Compiling")]

    assert compiled(0.5, prior_draws(3))
    assert not compiled(0.05, prior_draws(7))
