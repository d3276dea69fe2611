"""`jax.jit` for programs of many small operations, of which every CPU core runs its own copy.

Such a program gains nothing from being split over threads or from LLVM's slower passes, and without
them it compiles in half the time. The options change no result beyond rounding. They come and go
with XLA's versions, so they are used only as far as the installed one accepts them. Other devices
get none, and are told to make their matrix products at full precision.
"""

import functools
from collections.abc import Callable
from typing import Literal

import jax
from jaxtyping import PyTree

from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import hardware

Work = Literal["brief", "small steps", "large steps"]
"""Large steps repay all of LLVM's passes. Brief work repays none, and they triple its time to compile."""

_ONE_THREAD = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
)
_OPTIONS = (
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_parallel_codegen_split_count", 8),
    *_ONE_THREAD,
    ("xla_cpu_prefer_vector_width", 512),
    *([("xla_cpu_use_fusion_emitters", False)] if jax.__version__ == "0.10.1" else []),
)
_OPTIONS_BY_WORK: dict[Work, tuple] = {
    "brief": (("xla_backend_optimization_level", 0), *_OPTIONS[1:]),
    "small steps": _OPTIONS,
    "large steps": (),
}


@functools.cache
def _accepted(options: tuple) -> dict[str, str | int]:
    if not options:
        return {}
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return _accepted(options[:-1])
    return dict(options)


def one_thread() -> dict[str, str | int]:
    """Return the options that keep each operation on one CPU thread, matrix products too."""
    return _accepted(_ONE_THREAD)


def with_traced_models(arguments: tuple) -> tuple:
    """Make the numbers that each model takes from its data arguments of the program, and not constants."""
    return jax.tree.map(
        lambda x: x.traced if isinstance(x, BaseModel) else x,
        arguments,
        is_leaf=lambda x: isinstance(x, BaseModel),
    )


def _unchanged(function: Callable, num_static: int) -> Callable:
    return function


before_jit: Callable[[Callable, int], Callable] = _unchanged
"""A CPU's programs pass through this. The command line replaces it, to keep them for its later runs."""


class Program:
    """A jitted function that serves a model whatever data it was fitted to.

    Its first `num_static` arguments are static. It cannot be called inside another jitted one.
    """

    def __init__(self, function: Callable, num_static: int = 0, work: Work = "small steps") -> None:
        self._function, self._num_static, self._work = function, num_static, work
        self._jit = functools.partial(jax.jit, static_argnums=tuple(range(num_static)))
        functools.update_wrapper(self, function)

    @functools.cached_property
    def _for_a_cpu(self) -> jax.stages.Wrapped:
        """It is made on first use, since importing must not start the back end."""
        function = before_jit(self._function, self._num_static)
        return self._jit(function, compiler_options=_accepted(_OPTIONS_BY_WORK[self._work]))

    @functools.cached_property
    def _for_an_accelerator(self) -> jax.stages.Wrapped:
        return self._jit(jax.default_matmul_precision("highest")(self._function))

    @property
    def jitted(self) -> jax.stages.Wrapped:
        return self._for_a_cpu if hardware.is_cpu() else self._for_an_accelerator

    def lower(self, *arguments: PyTree) -> jax.stages.Lowered:
        return self.jitted.lower(*with_traced_models(arguments))

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.jitted(*with_traced_models(arguments))


@functools.cache
def jitted(function: Callable, has_small_steps: bool, num_static: int = 0) -> Program:
    """Return the one `Program` of a function."""
    return Program(function, num_static, "small steps" if has_small_steps else "large steps")
