"""A coupled mixture with a channel of every family, and its enumeration by SciPy in float64."""

import dataclasses

import jax
import numpy as np
from scipy import stats
from scipy.special import logsumexp

import chmm_jax as cj
from tests import reference

# Under the default priors, a few of many thousand draws of these two families would overflow float32.
STUDENT = cj.StudentT(shape=cj.Parameter(2, 0.5, "log"))
LOGNORMAL = cj.LogNormal(scale=cj.Parameter(-0.7, 0.4, "log"))
MODEL = cj.Model(
    (2, 3),
    2,
    channel_process=(0, 1, 0, 1, 0, 1),
    families=[
        "gaussian",
        STUDENT,
        LOGNORMAL,
        "poisson",
        "negative-binomial",
        None,
    ],
    emission_covariates=[cj.Covariate("dose", center=0)],
)
NAN = np.nan
SERIES = np.array(
    [[0.3, NAN, 1.2, 2, 0, 1], [NAN, NAN, NAN, NAN, NAN, -1], [-0.8, 1.5, 0.4, 1, 4, 2]]
)
LIMITS = np.array([[1, 0, -1, 1, 0, 0], [0, 0, 0, 0, 0, 0], [0, -1, 0, 0, -1, 0]])
DOSE = np.array([0.5, 0.0, -1.0])


@dataclasses.dataclass(frozen=True)
class Exponential(cj.Family):
    """A family such as a user would write."""

    location: cj.Parameter = cj.Parameter(0, 2, link="log")

    def log_density(self, value, location):
        return jax.scipy.stats.expon.logpdf(value, scale=location)

    def draw(self, rng_key, location):
        return location * jax.random.exponential(rng_key, location.shape)

    def is_possible(self, values):
        return values > 0


def distribution(name, location, scale=None, shape=None, shift=0.0):
    """SciPy's version of a family, with `shift` added to the link of its location."""
    return {
        "gaussian": lambda: stats.norm(location + shift, scale),
        "student-t": lambda: stats.t(shape, location + shift, scale),
        "lognormal": lambda: stats.lognorm(scale, scale=np.exp(location + shift)),
        "poisson": lambda: stats.poisson(location * np.exp(shift)),
        "negative-binomial": lambda: stats.nbinom(
            shape, shape / (shape + location * np.exp(shift))
        ),
    }[name]()


def log_probability(law, value, limit=0):
    """Of the value itself; or with a limit of −1 or 1, of at most or at least that value."""
    is_count = hasattr(law.dist, "logpmf")
    if limit:
        return law.logcdf(value) if limit < 0 else law.logsf(value - is_count)
    return law.logpmf(value) if is_count else law.logpdf(value)


def params(seed=0):
    rng = np.random.default_rng(seed)
    plain = reference.random_params(rng, cj.Params, (2, 3), 2)
    emission, shape = np.zeros((2, 6, 3, 3)), (2, 6, 3)
    emission[:, 5] = plain.emission[:, 1]
    location = rng.normal(size=shape) * 0.7
    location[:, 3:5] = np.exp(location[:, 3:5] + 0.5)
    return plain._replace(
        emission=emission,
        location=location,
        scale=rng.uniform(0.6, 1.4, shape),
        shape=rng.uniform(1.5, 6, shape),
        emission_effect=rng.normal(size=(2, 1, 6)) / 2,
    )


def log_evidence(p, series=SERIES, limits=None, dose=DOSE):
    """log p(results | cluster, state) [M, T, C, K] of one individual."""
    logs = np.zeros((2, len(series), 2, 3))
    for (t, d), value in np.ndenumerate(series):
        process, family = MODEL.channel_process[d], MODEL.channel_families[d]
        if family is None:
            logs[:, t, process] += np.log(p.emission[:, d, :, int(value)]) if value >= 0 else 0
        elif not np.isnan(value):
            own = p.location[:, d], p.scale[:, d], p.shape[:, d]
            law = distribution(family.name, *own, p.emission_effect[:, :, d] * dose[t])
            logs[:, t, process] += log_probability(
                law, value, 0 if limits is None else limits[t, d]
            )
    return logs


def log_joint(p, *results):
    """log p(cluster, path, data) [M, paths], and the paths. `results` are for `log_evidence`."""
    evidence = log_evidence(p, *results)
    paths, logs = reference.all_paths((2, 3), evidence.shape[1]), []
    for m, weight in enumerate(p.weights):
        log_initial, move, _ = reference.cluster_terms((2, 3), p, m, np.zeros((0, 2), int))
        logs.append(
            np.log(weight) + reference.path_log_densities(paths, log_initial, move, evidence[m])
        )
    return np.array(logs), paths


def log_likelihood(p, *results):
    return logsumexp(log_joint(p, *results)[0])


def repeated(n, series=SERIES, limits=None):
    """The prepared data of n copies of the one individual."""
    series, limits, dose = (
        None if x is None else np.broadcast_to(x, (n, *x.shape)) for x in (series, limits, DOSE)
    )
    return cj.prepare(MODEL, series, {"dose": dose}, censored=limits)
