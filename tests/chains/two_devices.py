"""Checks that need two devices, which a process must have from its start. A failure exits with 1."""

import itertools
import sys

import chex
import jax
import numpy as np
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import chmm_jax as cj
from chmm_jax.chains import placement
from chmm_jax.kernels.mixture import MixtureState
from chmm_jax.runtime import threads
from tests import large_cases, measured


def on_two_devices(function, state, data):
    split = data.padded(2, "devices")
    specs = (
        state._make((P(), P("devices"), P("devices"), P(), P())),
        jax.tree.map(lambda x: P(*[None] * (x.ndim - 1), "devices"), split),
    )
    mesh = Mesh(jax.devices(), ("devices",))
    sharded = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=P(), check_vma=False)
    return jax.jit(sharded)(state, split)


def sums_are_those_of_one_device():
    data, state = large_cases.study(41)
    filled = state._replace(
        labels=np.resize(state.labels, 42), states=np.resize(state.states, (42, 3, 2))
    )
    expected = jax.jit(large_cases.sums)(state, data)
    found = on_two_devices(large_cases.sums, filled, data)
    chex.assert_trees_all_close(found, expected, rtol=1e-3, atol=1e-3)


def measured_channels_add_up_too():
    """The slice step takes the same path on two devices as on one, since it sees the same sums."""
    model, data, key = measured.MODEL, measured.repeated(41), jax.random.key(0)
    state = MixtureState(measured.params(), np.arange(42) % 2, np.ones((42, 3, 2), int), None)

    def moved(state, data):
        position = cj.steps.update_emission(key, state, model, data)[0].position
        return position.location, position.scale, position.emission_effect

    first = state._replace(labels=state.labels[:41], states=state.states[:41])
    chex.assert_trees_all_close(
        on_two_devices(moved, state, data), jax.jit(moved)(first, data), atol=1e-4
    )


def the_devices_of_a_run_become_the_default():
    first, second = jax.devices()
    with placement.as_default([second]):
        assert placement.local().devices == (second,)
        assert list(threads.in_parallel(lambda _: jax.numpy.ones(1).device, [0])) == [second]
    with placement.as_default([second, first]):
        assert jax.default_device.value is None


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
    if sys.argv[1:]:
        fits(*sys.argv[1:])
    else:
        the_devices_of_a_run_become_the_default()
        sums_are_those_of_one_device()
        measured_channels_add_up_too()
