"""`jax.jit` for programs of many small operations, of which every CPU core runs its own copy.

Such a program gains nothing from being split over threads or from LLVM's slower passes, and without
them it compiles in half the time. The options change no result beyond rounding. They come and go
with XLA's versions, so they are used only as far as the installed one accepts them. Other devices
get none.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

_OPTIONS = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    *([("xla_cpu_use_fusion_emitters", False)] if jax.__version__ == "0.10.1" else []),
)


@functools.cache
def _accepted(options: tuple) -> dict[str, Any]:
    if jax.default_backend() != "cpu" or not options:
        return {}
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return _accepted(options[:-1])
    return dict(options)


def light_jit(function: Callable, static_argnums: tuple[int, ...] = ()) -> Callable:
    """Jit `function`, which cannot then be called inside another jitted one."""

    @functools.cache
    def jitted() -> Callable:  # On the first call, since importing must not start the back end.
        return jax.jit(
            function, static_argnums=static_argnums, compiler_options=_accepted(_OPTIONS)
        )

    return functools.wraps(function)(lambda *arguments: jitted()(*arguments))
