"""Threads, light compilation and the check of memory."""

import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import chmm_jax as cj
from chmm_jax.runtime import compiling, machine, seeds, threads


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


def test_no_more_calls_begin_once_the_results_are_closed():
    begun, may_go_on = [], threading.Event()

    def call(number):
        begun.append(number)
        return number if number == 0 else may_go_on.wait(0.2)

    results = threads.in_parallel(call, range(100), at_once=2)
    assert next(results) == 0
    results.close()
    assert len(begun) < 20


def test_blas_gets_its_threads_back_when_the_last_user_has_left():
    def counts():
        return {
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        with threads.serial_blas:
            assert list(threads.in_parallel(lambda _: counts(), range(3))) == [counts()] * 3
            assert counts() <= {1}
        assert counts() == before


def test_keys_differ_by_seed_purpose_and_place_and_not_by_their_number():
    keys = [seeds.key_data(seed, purpose, 50) for seed in (0, 1) for purpose in ("chains", "draws")]
    assert len(np.unique(np.concatenate(keys), axis=0)) == 200
    np.testing.assert_array_equal(seeds.key_data(0, "chains", 3), keys[0][:3])


@pytest.mark.parametrize("work", ["brief", "small steps", "large steps"])
def test_a_program_is_right_and_traced_once(work):
    chex.clear_trace_counter()
    square = compiling.Program(chex.assert_max_traces(lambda x: x @ x, n=1), work=work)
    for matrix in np.random.default_rng(0).normal(size=(2, 3, 3)):
        np.testing.assert_allclose(square(matrix), matrix @ matrix, atol=1e-5)


def test_work_beyond_the_machines_memory_is_refused_with_its_remedy():
    machine.check_room(1000, "A small table", "Use less.")
    with pytest.raises(cj.InputError, match=r"A huge table would need .* Use less\."):
        machine.check_room(2**60, "A huge table", "Use less.")
