"""Each mistake is named, with its remedy, before anything compiles."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import chmm_jax as cj
from tests import reference

MODEL, KEY = cj.Model((2, 3), 2), jax.random.key(0)
PARAMS = reference.random_params(np.random.default_rng(0), cj.Params, (2, 3), 2)
DATA = np.zeros((4, 3, 2), int)
ADDITIVE = cj.AdditiveTransition(np.zeros((2, 2, 2)), np.zeros((2, 2, 2, 2, 2)))
HMM = cj.CoupledHMM(np.log(np.full((2, 2), 0.5)), ADDITIVE, np.zeros((4, 3, 2, 2)))
WIDE, WIDE_DATA = cj.Model((3,) * 10), np.zeros((2, 2, 10), int)


def changed(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


def likelihood(observations=DATA, **fields):
    return lambda: cj.log_likelihood(MODEL, PARAMS._replace(**fields), observations)


def kernel(name="ffbs", **fields):
    return lambda: getattr(cj, name)(dataclasses.replace(HMM, **fields))


MISTAKES = {
    r"num_states is 2\. Pass one number for each process": lambda: cj.Model(2),
    r"num_states\[1\] is 0": lambda: cj.Model((2, 0)),
    r"num_clusters is 1\.5": lambda: cj.Model((2,), 1.5),
    r"num_symbols is \(2,\), but there are 2": lambda: cj.Model((2, 2), num_symbols=(2,)),
    r"priors\.weights is -1": lambda: cj.Priors(weights=-1),
    r"priors\.coupling is 'horseshoe'\. Pass Normal": lambda: cj.Priors(coupling="horseshoe"),
    r"priors\.emission has shape \(3,\)": lambda: cj.Model(
        (2,), priors=cj.Priors(emission=[1, 2, 3])
    ),
    r"scale is 0": lambda: cj.Laplace(0),
    r"observations has shape \(4, 3\)": likelihood(DATA[..., 0]),
    r"observations has dtype float64\. Pass integers": likelihood(DATA.astype(float)),
    r"observations\[1, 2, 0\] is 2, but channel 0 has the symbols 0 to 1": likelihood(
        changed(DATA, (1, 2, 0), 2)
    ),
    r"observations\[0, 0, 1\] is -2": likelihood(changed(DATA, (0, 0, 1), -2)),
    r"no individuals": likelihood(DATA[:0]),
    r"params\.weights has shape \(3,\).*\(2,\)": likelihood(weights=np.ones(3) / 3),
    r"params\.weights\[0\] is -0\.5": likelihood(weights=np.array([-0.5, 1.5])),
    r"params\.weights sums to 0\.6": likelihood(weights=np.array([0.3, 0.3])),
    r"params\.initial\[0, 0, 2\] is 0\.333.*padding": likelihood(initial=np.full((2, 2, 3), 1 / 3)),
    r"params\.intercept\[0, 0, 0, 0\] is nan": likelihood(
        intercept=changed(PARAMS.intercept, 0, np.nan)
    ),
    r"params\.coupling\[0, 0, 0, 1, 0, 0\] is 1.*own source": likelihood(
        coupling=changed(PARAMS.coupling, (0, 0, 0, 1), 1)
    ),
    r"num_individuals is 0": lambda: cj.simulate(KEY, MODEL, PARAMS, 0, 3),
    r"log_evidence has shape \(3, 2, 2\)": kernel(log_evidence=HMM.log_evidence[0]),
    r"log_evidence has type int": kernel(log_evidence=np.zeros((4, 3, 2, 2), int)),
    r"log_evidence\[0, 0, 0, 0\] is nan": kernel(log_evidence=changed(HMM.log_evidence, 0, np.nan)),
    r"log_initial\[0\] sum to 3\.29.*logarithms": kernel(log_initial=np.full((2, 2), 0.5)),
    r"coupling has shape \(2, 2\)": kernel(transition=ADDITIVE._replace(coupling=np.zeros((2, 2)))),
    "process 0 sum to 2": kernel(transition=lambda previous: np.zeros((2, 2))),
    r"fffbs factorises the additive form": kernel(
        "fffbs", transition=lambda previous: HMM.log_initial
    ),
    r"lengths is \[9 9 9 9\]": kernel(lengths=np.full(4, 9)),
    r"num_particles is 1.*at least 2": lambda: cj.particle_gibbs(HMM, num_particles=1),
    r"position has shape \(4, 3\)": lambda: cj.iffbs(HMM).init(DATA[..., 0]),
    r"position\[0, 0, 0\] is 5": lambda: cj.iffbs(HMM).init(DATA + 5),
    r"59,049 joint states, and ffbs.*iffbs or particle-gibbs": lambda: cj.fit(
        WIDE_DATA, WIDE, "ffbs"
    ),
    r"59,049 joint states, and ffbs handles": lambda: cj.mixture(WIDE, WIDE_DATA, cj.ffbs),
    r"59,049 joint states, and nuts": lambda: cj.collapsed_nuts(WIDE, WIDE_DATA),
    r"latent is 'ffbs'\. Pass a function": lambda: cj.mixture(MODEL, DATA, "ffbs"),
    r"transition is 'hcm'\. Did you mean 'hmc'": lambda: cj.mixture(MODEL, DATA, transition="hcm"),
    r"sampler is 'nut'\. Did you mean 'nuts'": lambda: cj.fit(DATA, MODEL, "nut"),
    r"num_chains is 0": functools.partial(cj.fit, DATA, MODEL, num_chains=0),
    r"fit has no option 'sed'\. Did you mean 'seed'": lambda: cj.select(DATA, MODEL, sed=1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_cause(message, caplog):
    with jax.log_compiles(), pytest.raises(cj.InputError, match=message):
        MISTAKES[message]()
    # The zeros that a user's function is tried on are the one exception.
    compiled = [r.getMessage() for r in caplog.records if r.getMessage().startswith("Compiling")]
    assert not [
        line
        for line in compiled
        if "broadcast_in_dim" not in line and "convert_element" not in line
    ]


def test_fit_names_an_individual_of_probability_zero():
    start = PARAMS._replace(emission=changed(PARAMS.emission, (slice(None), 1), [1, 0, 0]))
    with pytest.raises(cj.InputError, match=r"individual 2 have probability zero.*step 1"):
        cj.fit(changed(DATA, (2, 1, 1), 2), MODEL, initial_params=start)
