"""Many fits of one size: in pieces that fit the memory, on all cores or all devices."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from chmm_jax.errors import InputError, check_count
from chmm_jax.numerics import hardware
from chmm_jax.numerics.arrays import namespace
from chmm_jax.runtime import machine, threads

Item = TypeVar("Item")
Found = TypeVar("Found")

_ITEMS_A_CORE, _ITEMS_AN_ACCELERATOR = 16, 256
_SHARE_OF_MEMORY = 0.7


def is_one_cpu() -> bool:
    """Say whether JAX has one device, which is all the cores of a CPU."""
    return hardware.is_cpu() and jax.device_count("cpu") == 1


def _pieces(items: Iterator[Item], size: int) -> Iterator[list[Item]]:
    while piece := list(itertools.islice(items, size)):
        yield piece


def on_cores(
    function: Callable[[Item], Found], items: Iterable[Item], at_once: int
) -> Iterator[Found]:
    """Map on so many threads, and yield in order. The first call runs alone, since it compiles."""
    items = iter(items)
    yield from map(function, itertools.islice(items, 1) if at_once > 1 else items)
    for piece in _pieces(items, _ITEMS_A_CORE * at_once):
        yield from threads.in_parallel(function, piece, at_once)


def side_by_side(
    function: Callable[[Item], Found], items: Iterable[Item], num_chains: int
) -> Iterator[Found]:
    """Map a function that runs chains as `cj.fit` does: on all devices, or on a core for each.

    Several calls run at once only where there are cores to spare.
    """
    return on_cores(function, items, threads.num_cores() // num_chains if is_one_cpu() else 1)


def _stacked(piece: list[PyTree], size: int, sharding: NamedSharding) -> PyTree:
    """Stack the items, and fill the piece up with copies of them."""
    filled = itertools.islice(itertools.cycle(piece), size)
    try:
        stack = jax.tree.map(lambda *leaves: namespace(*leaves).stack(leaves), *filled)
    except (ValueError, TypeError) as error:
        raise InputError(
            "The items differ in their shapes, or are not arrays. Pass data sets of one size, as arrays or "
            "from cj.prepare, and call batch_map once for each size."
        ) from error
    return jax.device_put(stack, sharding)


def _fullness(program: jax.stages.Compiled, devices: list[jax.Device]) -> float:
    """Return what a program needs on each device, as a share of what it may take."""
    needs, statistics = program.memory_analysis(), devices[0].memory_stats()
    assert needs is not None
    room = statistics["bytes_limit"] if statistics else machine.num_bytes() / len(devices)
    size = needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes
    return size / (_SHARE_OF_MEMORY * room)


def _on_devices(function: Callable, items: Iterator[PyTree], at_once: int | None) -> Iterator:
    devices, axis = jax.local_devices(backend=hardware.device().platform), PartitionSpec("items")
    sharding = NamedSharding(mesh := Mesh(np.array(devices), ("items",)), axis)
    mapped = jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=axis, out_specs=axis, check_vma=False
    )
    usual = _ITEMS_A_CORE if hardware.is_cpu() else _ITEMS_AN_ACCELERATOR
    if not (first := list(itertools.islice(items, at_once or usual * len(devices)))):
        return
    each = -(-len(first) // len(devices))
    while True:
        program = jax.jit(mapped).lower(_stacked(first, each * len(devices), sharding)).compile()
        if (fullness := _fullness(program, devices)) <= 1 or each == 1:
            break
        each = max(int(each / fullness), 1)
    for piece in _pieces(itertools.chain(first, items), each * len(devices)):
        found = jax.device_get(program(_stacked(piece, each * len(devices), sharding)))
        yield from (jax.tree.map(lambda x, i=i: x[i], found) for i in range(len(piece)))


def batch_map(
    function: Callable[[PyTree], PyTree], items: Iterable[PyTree], *, at_once: int | None = None
) -> Iterator[PyTree]:
    """Apply a pure function, such as a fit, to many items of one size, in the fastest way that fits.

    On accelerators and on several devices, each piece of the items is one `vmap` under `jax.shard_map`. On
    one CPU, the function is called with each item as it is, on a thread for each core. `cj.sample_posterior`
    is fastest that way, and compiles itself; put any other long computation in `jax.jit`.

    Args:
        function: from one item to arrays. Have it return only what you need of a fit.
        items: random keys, data sets, or any pytrees of arrays with the same shapes. They are taken a piece
            at a time, so a generator of any length will do.
        at_once: how many are worked on together. By default one for each core, or up to 256 for each
            accelerator. Devices get fewer if their memory is short. It changes no result beyond rounding.

    Returns:
        An iterator over the results, in order and as NumPy arrays.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model = cj.Model(num_states=(2,))
        >>> def trial(key):
        ...     data = cj.simulate(key, model, cj.sample_prior(key, model), 100, 4).observations
        ...     return cj.sample_posterior(key, model, data).draws.initial.mean((0, 1))
        >>> [mean.shape for mean in cj.batch_map(trial, jax.random.split(jax.random.key(0), 2))]
        [(1, 1, 2), (1, 1, 2)]
    """
    at_once = at_once if at_once is None else check_count("at_once", at_once)
    if not is_one_cpu():
        return _on_devices(function, iter(items), at_once)
    return on_cores(lambda x: jax.device_get(function(x)), items, at_once or threads.num_cores())
