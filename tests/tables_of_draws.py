"""The tables of a fit, from draws [chain, draw, ...] that a test has chosen."""

import numpy as np

from chmm_jax.posterior.draws import pooled
from chmm_jax.posterior.population import Cohort
from chmm_jax.results import effect, endings, scenarios
from chmm_jax.results.intervals import Sample


def incidence(model, panel, draws):
    sample, membership = Sample(pooled(draws)), np.ones((len(panel.ids), model.num_clusters))
    population = Cohort.of(model, panel, 0).followed(sample.params, 0)
    return endings.incidence(model, panel, sample, population, membership).summarised()


def scenario(model, panel, draws, settings, horizon, start=None, average=False):
    options = start or {}, horizon, average, None, 0
    return scenarios.drawn(model, panel, Sample(pooled(draws)), settings, *options).summarised()


def effect_of(treatment, model, panel, draws, horizon=None):
    return effect.drawn(
        model, panel, Sample(pooled(draws)), treatment, horizon, None, 0
    ).summarised()
