"""The demo's simulated trial of a drug against colonisation: its true parameters, and its table."""

import jax
import numpy as np
import pandas as pd
from scipy.special import logit

from chmm_jax.model.covariates import Covariate
from chmm_jax.model.params import Params
from chmm_jax.model.structure import Model
from chmm_jax.panel.simulating import simulate

SITES = ["nares", "throat", "skin"]
RESULTS = ("negative", "positive")
ARMS = ("placebo", "drug")
SUBGROUPS = ("brief carriers", "lasting carriers")
PATIENTS = 1000
VISITS = 7
MODEL = Model(
    num_states=(2, 2, 2),
    num_clusters=len(SUBGROUPS),
    shared_emission=True,
    transition_covariates=[Covariate("arm", levels=ARMS)],
    treatment="arm",
)


def _on_moves(colonising: np.ndarray, clearing: np.ndarray) -> np.ndarray:
    """Turn the log odds of the two moves into coefficients [..., from_state, to_state]."""
    toward_positive = np.stack(np.broadcast_arrays(colonising, -clearing), -1)
    return toward_positive[..., None] * np.array([-0.5, 0.5])


def true_params() -> Params:
    """The subgroups differ in how long colonisation lasts and in how it spreads. The drug clears it."""
    # These are [subgroup, site], and the chances of the moves are for a month on placebo.
    at_entry = np.array([[0.45, 0.2, 0.2], [0.85, 0.75, 0.7]])
    colonising = np.array([[0.2, 0.06, 0.06], [0.4, 0.3, 0.15]])
    clearing = np.array([[0.45, 0.5, 0.55], [0.08, 0.15, 0.15]])
    drug_odds_ratio = np.array([[3.0, 2.5, 2.0], [4.0, 2.5, 2.0]])
    link_odds_ratio = np.ones((2, 3, 3, 2))  # [subgroup, site, source, the source's state]
    link_odds_ratio[0, 1, 0, 1], link_odds_ratio[0, 2, 0, 1], link_odds_ratio[1, 2, 1, 1] = 8, 6, 9
    sensitivity, specificity = np.array([0.95, 0.92, 0.9]), np.array([0.98, 0.97, 0.97])
    positive = np.array([np.stack([1 - specificity, sensitivity], -1)] * 2)
    unchanged = np.zeros(1)
    arrays = {
        "weights": np.array([0.6, 0.4]),
        "initial": np.stack([1 - at_entry, at_entry], -1),
        "intercept": _on_moves(logit(colonising), logit(clearing)),
        "coupling": _on_moves(np.log(link_odds_ratio), unchanged),
        "emission": np.stack([1 - positive, positive], -1),
        "transition_effect": _on_moves(unchanged, np.log(drug_odds_ratio))[:, None],
    }
    return Params(**arrays)  # type: ignore[arg-type]


def simulated(seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a row for each monthly visit, with a tenth of the swabs lost; and each patient's subgroup."""
    arm = np.resize(ARMS, PATIENTS)
    trial = simulate(
        jax.random.key(seed), MODEL, true_params(), PATIENTS, VISITS, covariates={"arm": arm}
    )
    visits = pd.MultiIndex.from_product(
        [range(1, PATIENTS + 1), range(VISITS)], names=["patient", "month"]
    )
    swabs = np.take(RESULTS, np.asarray(trial.observations)).reshape(len(visits), -1)
    is_lost = np.random.default_rng(seed).random(swabs.shape) < 0.1
    table = pd.DataFrame(swabs, visits, SITES).mask(is_lost).assign(arm=arm.repeat(VISITS))
    return table, np.asarray(trial.labels)
