"""A model with every kind of covariate and constraint, and its enumeration in float64."""

import numpy as np
from scipy.special import log_softmax

import chmm_jax as cj
from tests import reference

AGE, ARM = cj.Covariate("age", center=50, scale=10), cj.Covariate("arm", levels=("a", "b", "c"))
MODEL = cj.Model(
    (2, 3),
    2,
    channel_process=(0, 0),  # and none reads process 1
    num_symbols=(2, 3),
    fixed_emission={(0, 0, 0): 1.0, (1, 1, 2): 0.25},
    shared_emission=True,
    fixed_initial=[(1, 2, 0.0)],
    forbidden_transitions=[(1, 0, 2)],
    absorbing_states=[(1, 2)],
    coupling_mask=[[False, True], [False, False]],
    membership_covariates=[AGE],
    initial_covariates=[AGE, ARM],
    transition_covariates=[cj.Covariate("dose", center=0), ARM],
    priors=cj.Priors(coupling=cj.Laplace(1.0)),
)
SERIES = np.array([[0, 2], [-1, 0], [1, -1]])
COVARIATES = {"age": 61.0, "arm": "c", "dose": np.array([1.5, -1.0, 0.7])}


def params(seed=0):
    rng = np.random.default_rng(seed)
    plain = reference.random_params(rng, cj.Params, (2, 3), 2)
    plain.coupling[:, 1] = 0
    plain.initial[:, 1, 2] = 0
    plain.initial[:] /= plain.initial.sum(2, keepdims=True)
    emission = [
        [[1, 0, 0], [0.3, 0.7, 0], [0, 0, 0]],
        [[0.5, 0.2, 0.3], [0.15, 0.6, 0.25], [0, 0, 0]],
    ]
    return plain._replace(
        emission=np.array([emission, emission], float),
        membership_effect=rng.normal(size=(2, 1)) / 10,
        initial_effect=rng.normal(size=(2, 3, 2, 3)) * np.array([0.1, 1, 1])[:, None, None],
        transition_effect=rng.normal(size=(2, 3, 2, 3, 3)),
    )


def repeated(n, series=SERIES, **changes):
    """Observations and covariates of n copies of the one individual."""
    covariates = {
        k: np.broadcast_to(v, (n, *np.shape(v))) for k, v in (COVARIATES | changes).items()
    }
    return np.broadcast_to(series, (n, *series.shape)), covariates


def log_joint(p, series=SERIES, dose=COVARIATES["dose"]):
    """log p(cluster, path, data) [M, paths] of that individual, and the paths."""
    paths, age, arm = reference.all_paths((2, 3), len(series)), COVARIATES["age"] - 50, [0, 1]
    allowed = np.array([[[1, 1, 0]] * 3, [[1, 1, 0], [1, 1, 1], [0, 0, 1]]], bool)
    logs = []
    with np.errstate(divide="ignore"):
        for m, log_weight in enumerate(
            log_softmax(np.log(p.weights) + p.membership_effect[:, 0] * age)
        ):
            shift = np.tensordot([age, *arm], p.initial_effect[m], 1)
            log_initial = log_softmax(np.log(p.initial[m]) + shift, axis=1)
            log_evidence = np.zeros((len(series), 2, 3))
            for (t, d), symbol in np.ndenumerate(series):
                log_evidence[t, 0] += np.log(p.emission[m, d, :, symbol]) if symbol >= 0 else 0

            def move(previous, t, m=m):
                intercept, inputs = (
                    np.where(allowed, p.intercept[m], -np.inf),
                    np.array([dose[t], *arm]),
                )
                return reference.log_moves(
                    intercept, p.coupling[m], previous, p.transition_effect[m], inputs
                )

            logs.append(
                log_weight + reference.path_log_densities(paths, log_initial, move, log_evidence)
            )
    return np.array(logs), paths
