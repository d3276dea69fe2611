"""K-fold cross-validation over individuals."""

import jax
import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.inference import mode_shares, pointwise
from chmm_jax.inference.run import Run
from chmm_jax.inference.scores import Score, averaged
from chmm_jax.model import space


def kfold(run: Run, num_folds: int) -> Score:
    """Refit without each fold of individuals, and score them. `run` must have its counts given.

    All folds have the same shapes, so they share their compilations.
    """
    model, seed, individuals = run.model, run.settings.seed, len(run.panel.ids)
    if not 2 <= num_folds <= individuals:
        raise InputError(f"num_folds is {num_folds}. Pass a number from 2 to {individuals}.")
    folds = np.random.default_rng(seed).permutation(individuals) % num_folds
    parts, errors, rhats, unused, confirmed = np.zeros(individuals), [], [], [], []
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
        means, error, rhat = averaged(pointwise.in_parts(model, params, padded, seed))
        parts[held_out] = means[: len(held_out)]
        errors.append(error)
        rhats.append(rhat)
        unused.append(1 - usable.mean())
        confirmed.append(training.search is None or training.search["converged"])
    return Score(
        "kfold",
        parts,
        float(np.linalg.norm(errors)),
        folds=folds,
        r_hat=float(np.max(rhats)),
        other_modes=float(np.mean(unused)),
        search_converged=all(confirmed),
    )
