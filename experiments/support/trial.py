"""The simulated trial, which has the shape of CLEAR. Run this module to write its file again.

The control arm is one cluster. The treated arm has the paper's three subgroups. The probabilities
are round numbers that follow the paper's description; none is fitted to any data or result.
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.special import logit

import chmm_jax as cj

FILE = Path(__file__).parents[1] / "data" / "simulated_trial.csv"
SITES, MONTHS = ("nares", "throat", "skin"), (0, 1, 3, 6)
SIZES = {"control": (1063, 10_039), "treated": (1058, 9632)}
"""The patients and the swabs of each arm."""

SENSITIVITY, SPECIFICITY = 0.9, 0.97
# Each subgroup's share and, by site, its chance of being colonised at first, of becoming colonised
# in a month, and of clearing in a month, the last two while the other sites are clear.
SUBGROUPS = {
    "control": {"all": (1.0, (0.6, 0.35, 0.4), (0.06, 0.04, 0.04), (0.2, 0.25, 0.35))},
    "treated": {
        "responding": (0.45, (0.85, 0.5, 0.6), (0.03, 0.02, 0.02), (0.7, 0.6, 0.75)),
        "rarely colonised": (0.35, (0.1, 0.08, 0.08), (0.03, 0.02, 0.02), (0.5, 0.5, 0.5)),
        "persistent": (0.2, (0.9, 0.7, 0.65), (0.4, 0.2, 0.2), (0.05, 0.12, 0.15)),
    },
}
ODDS_RATIOS = {("nares", "throat"): 3.0, ("nares", "skin"): 4.0, ("skin", "nares"): 2.0}
"""How a colonised first site multiplies the odds that the second becomes colonised."""


def truth(arm: str) -> tuple[cj.Model, cj.Params]:
    """Return the model and the parameters that make one arm."""
    weights, first, gain, loss = map(np.array, zip(*SUBGROUPS[arm].values(), strict=True))
    half = np.array([-0.5, 0.5])  # A row of logits whose log-odds of state 1 are one.
    coupling = np.zeros((len(weights), 3, 3, 2, 2, 2))
    for (source, target), ratio in ODDS_RATIOS.items():
        coupling[:, SITES.index(target), SITES.index(source), 1, 0] = np.log(ratio) * half
    test = [[SPECIFICITY, 1 - SPECIFICITY], [1 - SENSITIVITY, SENSITIVITY]]
    return cj.Model((2, 2, 2), len(weights)), cj.Params(
        weights,
        np.stack([1 - first, first], axis=-1),
        logit(np.stack([gain, 1 - loss], axis=-1))[..., None] * half,
        coupling,
        np.broadcast_to(test, (len(weights), 3, 2, 2)),
    )


def _lost(rng: np.random.Generator, patients: int, swabs: int) -> np.ndarray:
    """Mark the swabs [N, visit, site] that were not taken, mostly as whole follow-up visits."""
    lost = np.zeros((patients, len(MONTHS), len(SITES)), bool)
    visits = rng.permutation(patients * (len(MONTHS) - 1))[: int(0.3 * (lost.size - swabs))]
    lost[visits % patients, 1 + visits // patients] = True
    lost.flat[rng.permutation(np.flatnonzero(~lost))[swabs:]] = True
    return lost


def simulated() -> pd.DataFrame:
    """Return a row for each patient and visit, with the true subgroup."""
    rng, tables = np.random.default_rng(0), []
    for number, (arm, (patients, swabs)) in enumerate(SIZES.items()):
        drawn = cj.simulate(jax.random.key(number), *truth(arm), patients, max(MONTHS) + 1)
        ids = [f"{arm[0]}{patient:04}" for patient in range(1, patients + 1)]
        visits = pd.MultiIndex.from_product([ids, MONTHS], names=["patient", "month"])
        results = np.asarray(drawn.observations)[:, MONTHS].reshape(len(visits), -1)
        table = pd.DataFrame(results, visits, list(SITES), dtype="Int8")
        table = table.mask(_lost(rng, patients, swabs).reshape(table.shape))
        subgroups = np.array(list(SUBGROUPS[arm]))[np.repeat(drawn.labels, len(MONTHS))]
        tables.append(
            table.assign(arm=arm, true_subgroup=subgroups).dropna(how="all", subset=SITES)
        )
    return pd.concat(tables)


if __name__ == "__main__":
    simulated().to_csv(FILE)
