"""K-fold cross-validation over individuals."""

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.inference import hosts, pointwise
from chmm_jax.inference.driver import Driver
from chmm_jax.inference.run import Run
from chmm_jax.inference.scores import Score, averaged
from chmm_jax.model import collapsed, space


def kfold(run: Run, num_folds: int) -> Score:
    """Refit without each fold of individuals, and score them. `run` must have its counts given.

    All folds have the same shapes, so they share one compilation and run as chains of one driver.
    """
    model, data, settings, individuals = run.model, run.data, run.settings, len(run.panel.ids)
    if not 2 <= num_folds <= individuals:
        raise InputError(f"num_folds is {num_folds}. Pass a number from 2 to {individuals}.")
    folds = np.random.default_rng(settings.seed).permutation(individuals) % num_folds
    training = [
        collapsed.merge(model, data, folds != fold) if run.is_nuts else data.hide(folds == fold)
        for fold in range(num_folds)
    ]
    chains = [part for part in training for _ in range(settings.num_chains)]
    driver = Driver(run.method, chains, settings.seed, run.placement)
    found = [run.find_starts(folds != fold)[:2] for fold in range(num_folds)]
    progress = driver.start(*hosts.agreed([np.concatenate(x) for x in zip(*found, strict=True)]))
    progress.thin, progress.goal = (
        settings.thin,
        run.num_warmup + settings.thin * (settings.num_samples or 0),
    )
    while progress.iteration < progress.goal:
        driver.advance(progress, run.num_warmup)

    parts, errors, rhats = np.zeros(individuals), [], []
    for fold, records in enumerate(np.split(progress.kept(), num_folds)):
        held_out = np.flatnonzero(folds == fold)
        padded = data.take(np.resize(held_out, -(-individuals // num_folds)))
        scored = pointwise.in_parts(model, space.unflatten(model, records), padded, settings.seed)
        means, error, rhat = averaged(scored)
        parts[held_out] = means[: len(held_out)]
        errors.append(error)
        rhats.append(rhat)
    return Score(
        "kfold", parts, float(np.linalg.norm(errors)), folds=folds, r_hat=float(np.max(rhats))
    )
