"""Chooses the devices of a run, and runs one function for every chain there.

The function is `function(sampler, key, state, data, *shared)`, and returns a state and a record. An
executor runs it on threads, or on a mesh of devices. It keeps the chains' states in a form of its own, to
and from which `place` and `fetch` convert. Its set `compiled` holds the functions that it has run.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from chmm_jax.chains.sampler import Sampler
from chmm_jax.errors import InputError, check_choice, check_count
from chmm_jax.likelihood.layout import Layout
from chmm_jax.numerics import hardware
from chmm_jax.runtime import compiling, hosts, threads

Devices = int | Sequence[jax.Device] | None

_AXIS, _CHAIN_AXIS = "devices", "chains"
SPLITS = ("auto", "chains", "individuals")
_WORTH_SPLITTING = 2000
"""With fewer individuals on each device, the parameters' steps take most of a sweep anyway."""


class Placement(NamedTuple):
    """The devices of all hosts, and what is split among them: "chains" or "individuals"."""

    devices: tuple[jax.Device, ...]
    split: str

    def __str__(self) -> str:
        kind, hosts = self.devices[0].platform, len({d.process_index for d in self.devices})
        if len(self.devices) == 1:
            return f"It runs on one {kind} device."
        where = f"{len(self.devices)} {kind} devices" + (f" on {hosts} hosts" if hosts > 1 else "")
        return f"The {self.split} are split among {where}."


def _devices(wanted: Devices) -> tuple[jax.Device, ...]:
    platform = hardware.device().platform
    if wanted is None:
        return tuple(jax.devices(platform))
    if isinstance(wanted, Sequence) and wanted and all(isinstance(d, jax.Device) for d in wanted):
        return tuple(dict.fromkeys(wanted))
    count = check_count("devices", wanted)
    by_host = [jax.local_devices(host, platform) for host in range(jax.process_count())]
    if count > (fewest := min(map(len, by_host))):
        raise InputError(
            f"devices is {count}, but JAX has {fewest}. Ask for fewer. A CPU is one device unless "
            f"JAX_NUM_CPU_DEVICES={count} is set before Python starts."
        )
    return tuple(device for own in by_host for device in own[:count])


def as_default(wanted: Devices) -> contextlib.AbstractContextManager:
    """Make one of a run's devices JAX's default, so that its plan, search and summaries are for that too."""
    own = [device for device in _devices(wanted) if device.process_index == jax.process_index()]
    if not own or hardware.device() in own:  # Naming the default would compile everything again.
        return contextlib.nullcontext()
    return jax.default_device(own[0])


def local() -> Placement:
    """Return the default device, on which the search makes its short runs."""
    return Placement((hardware.device(),), "chains")


def choose(wanted: Devices, split: str, num_chains: int, num_individuals: int) -> Placement:
    """Split the chains if they fill the devices evenly, since they exchange nothing."""
    check_choice("split", split, SPLITS)
    devices = _devices(wanted)
    if (hosts := jax.process_count()) > 1:
        if split == "chains" or len({device.process_index for device in devices}) < hosts:
            raise InputError(
                "Several hosts split the individuals, among devices of them all. Leave out split "
                "and devices, or run a separate fit on each host."
            )
        return Placement(devices, "individuals")
    if split == "auto":
        enough = num_individuals >= _WORTH_SPLITTING * len(devices)
        split = "individuals" if num_chains % len(devices) and enough else "chains"
    return Placement(devices[:num_chains] if split == "chains" else devices, split)


class Threads:
    """One CPU device, with a thread for each chain.

    A chain's operations are too small to be split over cores.
    """

    def __init__(
        self, sampler: Sampler, keys: np.ndarray, data: PyTree, device: jax.Device
    ) -> None:
        self.put = functools.partial(jax.device_put, device=device)
        self.sampler, self.keys, self.data = sampler, keys, self.put(data)
        self.compiled: set[Callable] = set()

    def place(self, states: list, are_starts: bool = False) -> PyTree:
        return self.put(states)

    def fetch(self, states: PyTree) -> list:
        return jax.device_get(states)

    def run(self, function: Callable, states: PyTree, *shared: PyTree) -> tuple[PyTree, np.ndarray]:
        chains = list(zip(self.keys, states, strict=True))
        jitted = compiling.jitted(function, self.sampler.has_small_steps(self.data))

        def call(chain: tuple) -> tuple[PyTree, PyTree]:
            return jitted(self.sampler, *chain, self.data, *shared)

        # The first call compiles, which should happen once and not on every thread.
        first = [] if function in self.compiled else [call(chains.pop(0))]
        self.compiled.add(function)
        results = [*first, *threads.in_parallel(call, chains)]
        return [state for state, _ in results], np.stack([record for _, record in results])


@dataclasses.dataclass(frozen=True)
class _Arrangement:
    """Where the leaves of the chains lie. All have a leading axis of chains."""

    mesh: Mesh
    by_chain: bool
    vectorised: bool

    def spec(self, individual_axis: int | None = None) -> PartitionSpec:
        if self.by_chain:
            return PartitionSpec(_AXIS)
        return PartitionSpec(
            *(() if individual_axis is None else [None] * individual_axis + [_AXIS])
        )

    def state_specs(self, sampler: Sampler) -> PyTree:
        return jax.tree.map(lambda own: self.spec(1 if own else None), sampler.per_individual)

    def data_specs(self, data: PyTree) -> PyTree:
        """All chains share the data. A layout is split by its tiles, and other data by their last axis."""

        def spec(leaf: np.ndarray) -> PartitionSpec:
            axis = 0 if isinstance(data, Layout) else leaf.ndim - 1
            return PartitionSpec() if self.by_chain else self.spec(axis)

        return jax.tree.map(spec, data)


def _on_mesh(
    arrangement: _Arrangement,
    function: Callable,
    are_starts: bool,
    sampler: Sampler,
    chains: tuple,
    data: PyTree,
    shared: PyTree,
) -> tuple[PyTree, PyTree]:
    def on_device(chains: tuple, data: PyTree, shared: tuple) -> tuple[PyTree, PyTree]:
        def one(chain: tuple) -> tuple[PyTree, PyTree]:
            return function(sampler, *chain, data, *shared)

        if arrangement.vectorised:
            return jax.vmap(one, axis_name=_CHAIN_AXIS)(chains)
        return lax.map(one, chains)

    plain, states = arrangement.spec(), arrangement.state_specs(sampler)
    return jax.shard_map(
        on_device,
        mesh=arrangement.mesh,
        in_specs=(
            (plain, plain if are_starts else states),
            arrangement.data_specs(data),
            PartitionSpec(),
        ),
        out_specs=(states, plain),
        check_vma=False,
    )(chains, data, shared)


@functools.cache
def _jitted_on_mesh(on_accelerators: bool) -> Callable:
    # Each CPU device has one core. Splitting an operation over threads would take another device's.
    options = None if on_accelerators else compiling.one_thread()
    return jax.jit(_on_mesh, static_argnums=(0, 1, 2), compiler_options=options)


@dataclasses.dataclass(frozen=True)
class _Placed:
    tree: PyTree
    are_starts: bool


class OnMesh:
    """Any devices, under `jax.shard_map`. An accelerator runs its chains under `vmap`.

    Chains are filled up with repeats, or individuals with left-out copies, to divide evenly.
    """

    def __init__(
        self,
        sampler: Sampler,
        keys: np.ndarray,
        data: PyTree,
        placement: Placement,
        vectorised: bool,
    ) -> None:
        count, by_chain = len(placement.devices), placement.split == "chains"
        self.sampler = dataclasses.replace(sampler, chain_axis=_CHAIN_AXIS if vectorised else None)
        self.num_chains = len(keys)
        self.arrangement = _Arrangement(Mesh(placement.devices, (_AXIS,)), by_chain, vectorised)
        self.rows = np.arange(len(keys) + (-len(keys) % count if by_chain else 0)) % len(keys)
        self.individuals = self.filled = None
        self.compiled: set[Callable] = set()
        if not by_chain:
            if any(jax.tree.leaves(sampler.per_individual)):
                self.individuals = len(data.lengths)
                self.filled = self.individuals + -self.individuals % count
            data = data.padded(count, _AXIS)
        data = jax.tree.map(np.asarray, data)
        self.data = jax.tree.map(self._put, data, self.arrangement.data_specs(data))
        self.keys = self._put(keys[self.rows], self.arrangement.spec())

    def _stacked(self, trees: Sequence) -> PyTree:
        return jax.tree.map(
            lambda *leaves: np.stack(leaves), *(trees[row] for row in self.rows.tolist())
        )

    def _put(self, array: np.ndarray, spec: PartitionSpec) -> jax.Array:
        """Give each of this host's devices its own part alone."""
        sharding = NamedSharding(self.arrangement.mesh, spec)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def place(self, states: list, are_starts: bool = False) -> PyTree:
        def put(own: bool, leaf: np.ndarray) -> jax.Array:
            if own and self.filled:
                leaf = leaf.take(np.arange(self.filled), axis=1, mode="wrap")
            return self._put(leaf, self.arrangement.spec(1 if own else None))

        stacked = self._stacked(states)
        marks = jax.tree.broadcast(False if are_starts else self.sampler.per_individual, stacked)
        return _Placed(jax.tree.map(put, marks, stacked), are_starts)

    def fetch(self, states: PyTree) -> list:
        def get(own: bool, leaf: jax.Array) -> np.ndarray:
            return hosts.gathered(leaf)[:, : self.individuals] if own else hosts.gathered(leaf)

        marks = jax.tree.broadcast(self.sampler.per_individual, states.tree)
        whole = jax.tree.map(get, marks, states.tree)
        return [jax.tree.map(lambda x, c=c: x[c], whole) for c in range(self.num_chains)]

    def run(self, function: Callable, states: PyTree, *shared: PyTree) -> tuple[PyTree, np.ndarray]:
        tree, records = _jitted_on_mesh(self.arrangement.vectorised)(
            self.arrangement,
            function,
            states.are_starts,
            *compiling.with_traced_models((self.sampler,)),
            (self.keys, states.tree),
            self.data,
            shared,
        )
        self.compiled.add(function)
        return _Placed(tree, False), hosts.gathered(records)[: self.num_chains]


def executor_for(
    sampler: Sampler, keys: np.ndarray, data: PyTree, placement: Placement
) -> Threads | OnMesh:
    """Return the executor of chains with these keys and data."""
    device, *others = placement.devices
    if hardware.is_cpu() and not others:
        return Threads(sampler, keys, data, device)
    return OnMesh(sampler, keys, data, placement, not hardware.is_cpu())
