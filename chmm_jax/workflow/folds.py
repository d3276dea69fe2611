"""K-fold cross-validation over individuals."""

import jax
import numpy as np

from chmm_jax.model import space
from chmm_jax.posterior import pointwise, scores
from chmm_jax.sampling import mode_shares
from chmm_jax.sampling.run import Run


def kfold(run: Run, num_folds: int) -> scores.Score:
    """Refit without each fold of individuals, and score them. `run` must have its counts given.

    All folds have the same shapes, so they share their compilations.
    """
    model = run.model
    seed = run.settings.seed
    individuals = len(run.panel.ids)
    folds = scores.assign_folds(np.random.default_rng(seed), individuals, num_folds)
    parts = np.zeros(individuals)
    errors = []
    rhats = []
    unused = []
    confirmed = []
    for fold in range(num_folds):
        training = run.without(folds == fold)
        training.sample()
        params, statistics = training.draws()
        usable = mode_shares.in_one_mode(
            space.flatten(model, params),
            statistics.get("lp"),
            statistics.get("mode"),
            training.search,
        )
        if not usable.all():
            params = jax.tree.map(lambda x, usable=usable: x[usable][None], params)
        held_out = np.flatnonzero(folds == fold)
        padded = run.data.take(np.resize(held_out, -(-individuals // num_folds)))
        means, error, rhat = scores.averaged(pointwise.in_parts(model, params, padded, seed))
        parts[held_out] = means[: len(held_out)]
        errors.append(error)
        rhats.append(rhat)
        unused.append(1 - usable.mean())
        confirmed.append(training.search is None or training.search["converged"])
    return scores.Score(
        "kfold",
        parts,
        float(np.linalg.norm(errors)),
        folds=folds,
        r_hat=float(np.max(rhats)),
        other_modes=float(np.mean(unused)),
        search_converged=all(confirmed),
    )
