"""Checks that need two devices, which a process must have from its start. A failure exits with 1."""

import itertools
import sys

import chex
import jax
import numpy as np
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import chmm_jax as cj
from tests import large_cases


def sums_are_those_of_one_device():
    data, state = large_cases.study(41)
    filled = state._replace(
        labels=np.resize(state.labels, 42), states=np.resize(state.states, (42, 3, 2))
    )
    split = data.padded(2, "devices")
    specs = (
        state._make((P(), P("devices"), P("devices"), P())),
        jax.tree.map(lambda x: P(*[None] * (x.ndim - 1), "devices"), split),
    )
    mesh = Mesh(jax.devices(), ("devices",))
    sharded = jax.shard_map(
        large_cases.sums, mesh=mesh, in_specs=specs, out_specs=P(), check_vma=False
    )
    expected = jax.jit(large_cases.sums)(state, data)
    chex.assert_trees_all_close(jax.jit(sharded)(filled, split), expected, rtol=1e-3, atol=1e-3)


def fits(table, folder):
    panel = cj.read_panel(table, id="patient", time="visit", channels=["test"])
    for sampler, split in itertools.product(
        ("ffbs", "hmc", "process-gibbs"), ("chains", "individuals")
    ):
        counts = {"num_samples": 3000 if sampler == "ffbs" else 600}
        start = cj.collapsed_nuts.constrain(model := cj.Model((2,)), np.array([0, 0, 0, 1.0, 1.0]))
        fit = cj.fit(
            panel,
            model,
            sampler,
            num_chains=3,
            num_warmup=150,
            split=split,
            initial_params=start,
            **counts,
        )
        assert fit.history["placement"] == f"The {split} are split among 2 cpu devices."
        fit.save(f"{folder}/{sampler}_{split}.nc")


if __name__ == "__main__":
    fits(*sys.argv[1:]) if sys.argv[1:] else sums_are_those_of_one_device()
