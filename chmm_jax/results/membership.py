"""How well the clusters separate, and who is in them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import entr

from chmm_jax.errors import InputError
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import individuals
from chmm_jax.results.intervals import Drawn, Sample


class Separation(NamedTuple):
    """How surely the individuals can be assigned to clusters.

    Attributes:
        entropy: the relative entropy, from 0 if every cluster is equally likely for everyone to 1 if
            everyone's is certain. With one cluster it is 1.
        table: a row for each cluster that is anyone's most probable, with their `count` and their
            mean probability of every cluster.
    """

    entropy: float
    table: pd.DataFrame


def separation(probabilities: Float[np.ndarray, "N M"]) -> Separation:
    """Summarise everyone's probabilities of the clusters."""
    probabilities, count = probabilities.astype(float), probabilities.shape[1]
    groups = pd.DataFrame(probabilities).add_prefix("probability_").groupby(probabilities.argmax(1))
    table = groups.mean().rename_axis("cluster")
    table.insert(0, "count", groups.size())
    uncertainty = entr(probabilities).sum(1).mean() / np.log(count) if count > 1 else 0
    return Separation(float(1 - uncertainty), table)


def columns_of(panel: Panel) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each numeric covariate at entry, and an indicator of each category of the others."""
    options = panel.source.get("options", {})
    others = *options.get("groups", ()), options.get("case_weights"), options.get("survey_weights")
    for name, values in panel.timeline.covariates_at(panel.entries[:, None]).items():
        if name in others:
            continue
        first = values if values.ndim == 1 else values[:, 0]
        if first.dtype.kind in "fiub" and name not in panel.orders:
            yield name, "", first.astype(float)
        else:
            for level in panel.categories(name):
                yield name, level, (first.astype(str) == level).astype(float)


def covariates(model: BaseModel, panel: Panel, sample: Sample, seed: int) -> Drawn:
    """Return the members' covariates, with everyone's cluster drawn anew at each posterior draw."""
    if not any(columns_of(panel)):
        raise InputError("The panel has no covariates. Read it with covariates= (--covariates).")
    clusters = model.num_clusters
    data = panel.data(model).checked_only_if(model.may_underflow)
    labels = individuals.label_draws(model, sample.params, data, seed)
    sizes = np.array([np.bincount(row, panel.weights, clusters) for row in labels])
    names, means, limits = [], [], []
    for name, level, values in columns_of(panel):
        totals = np.array([np.bincount(row, panel.weights * values, clusters) for row in labels])
        names += [(name, level, cluster) for cluster in range(clusters)]
        limits += [(values.min(), values.max())] * clusters
        means.append((totals / np.where(sizes > 0, sizes, np.nan)).T)
    table = pd.DataFrame(names, columns=["covariate", "level", "cluster"])
    return sample.drawn(table, np.vstack(means), tuple(np.transpose(limits)))
