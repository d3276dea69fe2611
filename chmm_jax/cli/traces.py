"""Keeps traced programs in a folder, so that a later process need not trace and lower them again.

JAX's own cache keeps what XLA compiles, but looks it up by the lowered program. Making that again took two
fifths of a small fit's second run. Here a program is looked up by its function's name, its arguments' types,
and the code and settings that traced it. That suits the command line, which runs no code of the user's.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import io
import os
import pickle
import sys
import zlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from chmm_jax.runtime import compiling

_MOST_PROGRAMS = 500
_LIBRARIES = ("chmm-jax", "jax", "jaxlib", "blackjax", "optax", "numpy", "scipy")


def keep_in(folder: Path) -> None:
    """Keep each `Program` in `folder` from now on, and delete the oldest if there are too many."""
    compiling.before_jit = functools.partial(_kept, folder)
    with contextlib.suppress(OSError):
        folder.mkdir(exist_ok=True)
        for old in sorted(folder.iterdir(), key=os.path.getmtime)[:-_MOST_PROGRAMS]:
            old.unlink()


@functools.cache
def _digest_of_the_code() -> bytes:
    digest = hashlib.sha256(" ".join([sys.version, *map(version, _LIBRARIES)]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


class _ByValue(pickle.Pickler):
    """Writes a dataclass as its fields alone. What a model has cached would differ from run to run."""

    def reducer_override(self, value: object) -> tuple:
        if not dataclasses.is_dataclass(value) or isinstance(value, type):
            return NotImplemented
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return tuple, ([type(value), *fields],)


def _digest(*parts: object) -> str:
    pickler = _ByValue(buffer := io.BytesIO())
    pickler.fast = True  # Equal parts then give equal bytes, whether or not they are one object.
    pickler.dump((_digest_of_the_code(), repr(sorted(jax.config.values.items())), *parts))
    return hashlib.sha256(buffer.getvalue()).hexdigest()


def _exported(function: Callable, structure: PyTreeDef, types: list[jax.ShapeDtypeStruct]) -> bytes:
    """Trace `function` as one between flat lists, since JAX can store only pytrees that it was told of."""
    outputs = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        found, own = jax.tree.flatten(function(*jax.tree.unflatten(structure, arrays)))
        outputs.append(own)
        return found

    program = jax.export.export(jax.jit(flat), platforms=["cpu"])(*types)
    return pickle.dumps((program.serialize(), outputs[0]))


def _stored(path: Path, make: Callable[[], bytes]) -> bytes:
    """Read an entry, or make it. zlib's checksum tells one whose writing was cut short."""
    with contextlib.suppress(OSError, zlib.error):
        return zlib.decompress(path.read_bytes())
    entry = make()
    with contextlib.suppress(OSError):
        path.write_bytes(zlib.compress(entry, 1))
    return entry


def _kept(folder: Path, function: Callable, num_static: int) -> Callable:
    """Return `function` for `jax.jit` on a CPU. Only one that its name fully identifies is kept."""
    if not inspect.isfunction(function) or "<" in function.__qualname__:
        return function

    @functools.wraps(function)
    def from_the_folder(*arguments: PyTree) -> PyTree:
        static, traced = arguments[:num_static], arguments[num_static:]
        leaves, structure = jax.tree.flatten(traced)
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in leaves]
        name = f"{function.__module__}.{function.__qualname__}"
        path = folder / f"{name}-{_digest(static, structure, repr(types))}"
        make = functools.partial(_exported, functools.partial(function, *static), structure, types)
        program, outputs = pickle.loads(_stored(path, make))
        return jax.tree.unflatten(outputs, jax.export.deserialize(program).call(*leaves))

    return from_the_folder
