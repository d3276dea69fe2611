"""Threads, light compilation and the check of memory."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.runtime import compiling, machine, threads


@pytest.mark.parametrize("x64", [False, True])
def test_threads_keep_the_order_and_the_callers_precision(x64):
    with jax.enable_x64(x64):
        results = list(threads.in_parallel(lambda n: jnp.ones(()) * n, range(5)))
        with threads.meanwhile(lambda: jnp.ones(())) as task:
            results.append(task.result())
    assert list(map(float, results)) == [0, 1, 2, 3, 4, 1]
    assert {result.dtype.itemsize for result in results} == {8 if x64 else 4}


def test_an_error_on_another_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError), threads.meanwhile(lambda: 1 / 0):
        pass


def test_a_lightly_compiled_function_is_right_and_traced_once():
    chex.clear_trace_counter()
    square = compiling.Program(chex.assert_max_traces(lambda x: x @ x, n=1))
    for matrix in np.random.default_rng(0).normal(size=(2, 3, 3)):
        np.testing.assert_allclose(square(matrix), matrix @ matrix, atol=1e-5)


def test_work_beyond_the_machines_memory_is_refused_with_its_remedy():
    machine.check_room(1000, "A small table", "Use less.")
    with pytest.raises(cj.InputError, match=r"A huge table would need .* Use less\."):
        machine.check_room(2**60, "A huge table", "Use less.")
