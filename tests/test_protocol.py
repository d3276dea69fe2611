"""Every kernel keeps to the blackjax protocol."""

import functools
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.base import SamplingAlgorithm
from blackjax.util import run_inference_algorithm

import chmm_jax as cj
from tests import reference
from tests.latent.cases import Case

MODEL = cj.Model((2, 2), 2)


def latent(kernel, function=False):
    first, second = (Case(function=function, seed=seed).hmm(5) for seed in (0, 1))
    return kernel, kernel.build_kernel(), np.zeros((5, 3, 2), np.int8), first, second


def of_parameters(kernel, num_chains=None):
    rng = np.random.default_rng(0)
    position = reference.random_params(rng, cj.Params, (2, 2), 2)
    if num_chains:
        position = jax.tree.map(lambda x: np.stack([x] * num_chains), position)
    return (
        functools.partial(kernel, MODEL),
        kernel.build_kernel(MODEL),
        position,
        *rng.integers(-1, 2, (2, 6, 3, 2)),
    )


def bowl(centre, position):
    return -sum(jnp.sum((leaf - centre) ** 2) for leaf in jax.tree.leaves(position))


def metropolis():
    kernel, targets = cj.adaptive_metropolis, (jax.tree_util.Partial(bowl, c) for c in (0.0, 1.0))
    return kernel, kernel.build_kernel(), {"a": 0.5, "b": np.ones((2, 2))}, *targets


KERNELS = {
    "ffbs": lambda: latent(cj.ffbs, function=True),
    "iffbs": lambda: latent(cj.iffbs),
    "fffbs": lambda: latent(cj.fffbs),
    "particle_filter": lambda: latent(cj.particle_filter, function=True),
    "particle_gibbs": lambda: latent(cj.particle_gibbs),
    "adaptive_metropolis": metropolis,
    "mixture": lambda: of_parameters(cj.mixture),
    "process_gibbs": lambda: of_parameters(cj.process_gibbs),
    "collapsed_hmc": lambda: of_parameters(cj.collapsed_hmc),
    "ensemble_hmc": lambda: of_parameters(cj.ensemble_hmc, num_chains=2),
    "collapsed_nuts": lambda: of_parameters(cj.collapsed_nuts),
}


def flat(tree, index):
    return np.concatenate([np.ravel(leaf[index]) for leaf in jax.tree.leaves(tree)])


SLOW = ("process_gibbs", "collapsed_hmc", "ensemble_hmc", "collapsed_nuts")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in KERNELS]
)
def test_kernels_run_under_jit_vmap_and_scan_do_not_retrace_and_are_ready_for_a_gpu(name):
    top_level, kernel, position, target, other_target = KERNELS[name]()
    algorithm, keys = top_level(target), jax.random.split(jax.random.key(0), 3)
    assert isinstance(algorithm, SamplingAlgorithm)

    def chain(key):
        return run_inference_algorithm(key, algorithm, 10, initial_position=position)

    last, (states, _) = jax.jit(jax.vmap(chain))(keys)
    assert all(leaf.shape[:2] == (3, 10) for leaf in jax.tree.leaves(states))
    assert np.isfinite(flat(last.position, 0)).all()
    assert (flat(last.position, 0) != flat(last.position, 1)).any()

    # `jax.jit(...).trace` shares the cache of calls, so nothing is compiled a second time.
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(kernel, n=1))
    state = jax.tree.map(lambda leaf: leaf[0], last)
    for values in (target, other_target):
        traced = step.trace(keys[0], state, values)
    chex.assert_trees_all_equal_shapes_and_dtypes(traced.out_info[0], state)

    module = jax.export.export(step, platforms=["cuda"])(keys[0], state, target).mlir_module()
    assert "callback" not in module and "lapack" not in module
    products = re.findall(r"stablehlo.dot_general.*", module)
    assert all("HIGHEST" in product for product in products)
    key = keys[0]
    with jax.transfer_guard("disallow"):
        moved, _ = algorithm.step(key, state)
    assert np.isfinite(flat(moved.position, ())).all()


def test_each_latent_kernel_states_its_kind_of_likelihood():
    kernels = (cj.ffbs, cj.iffbs, cj.fffbs, cj.particle_filter, cj.particle_gibbs)
    kinds = ["exact", "heuristic", "approximate", "unbiased", "approximate"]
    assert [kernel.likelihood_kind for kernel in kernels] == kinds


def test_importing_loads_no_tables_or_plots_and_changes_no_setting():
    program = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import chmm_jax
jax.config.update("jax_num_cpu_devices", 2)  # This fails once the back end has started.
before[1]["jax_num_cpu_devices"] = 2
chmm_jax.mixture, chmm_jax.Model
assert not {"pandas", "matplotlib", "xarray"} & set(sys.modules)
assert before[0] == dict(os.environ)
assert all(jax.config.values[k] == v for k, v in before[1].items())
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("transition", ["hmc", "random-walk"])
def test_the_sweep_makes_no_batched_lapack_call_which_could_deadlock(transition, monkeypatch):
    monkeypatch.setattr("chmm_jax.numerics.linalg._LARGEST_ELIMINATED", 0)
    algorithm, key = (
        cj.mixture(MODEL, np.zeros((3, 3, 2), int), transition=transition),
        jax.random.key(0),
    )
    state = jax.eval_shape(lambda: algorithm.init(cj.sample_prior(key, MODEL)))
    text = jax.jit(algorithm.step).trace(key, state).lower(lowering_platforms=("cpu",)).as_text()
    calls = [line for line in text.splitlines() if "@lapack" in line]
    assert calls and not [line for line in calls if re.search(r"tensor<\d+x\d+x\d+x", line)]
