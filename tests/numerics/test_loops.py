"""Loops of a traced length have the derivatives of the same loops written out in Python."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from chmm_jax.numerics import loops
from chmm_jax.numerics.loops import Lookup

PARENTS, PLACES = np.array([[0, 1, 1], [2, 4, 0], [5, 5, 7], [0, 0, 0]]), np.array([1, 0, 1, 0])


def recurrence(x, count):
    def step(parents, factor):
        return jnp.sin(parents[0] * factor[None] + x[0, 0]), None

    table, _ = loops.recurrence(step, Lookup((x, None), PARENTS), [Lookup(x**2, PLACES)], count)
    return table.sum(1)


def written_out_recurrence(x, count):
    table = x
    for parents, place in zip(PARENTS[:count], PLACES, strict=False):
        table = jnp.vstack([table, jnp.sin(table[parents] * x[place][None] ** 2 + x[0, 0])])
    return jnp.pad(table.sum(1), (0, 3 * (4 - count)))


def repeat(x, count):
    return loops.repeat(lambda number, y: jnp.sin(y * x[1] + number), count, x[0], usual_count=2)


def written_out_repeat(x, count):
    y = x[0]
    for number in range(count):
        y = jnp.sin(y * x[1] + number)
    return y


def total(x, count):
    def term(number):
        return jnp.where(number == 1, jnp.nan, 1) * jnp.sin(number * x).sum(), number != 1

    return loops.total(term, count, lambda _: (x**3).sum())


def written_out_total(x, count):
    return sum((x**3).sum() if i == 1 else jnp.sin(i * x).sum() for i in range(count))


def transformed(function, x):
    def squares(x):
        return jnp.sum(function(x) ** 2)

    several = (
        jax.vmap(jax.grad(squares))(jnp.stack([x, -x])),
        jax.grad(lambda x: jax.vmap(squares)(x).sum())(x[None]),
    )
    return (
        function(x),
        jax.jacfwd(function)(x),
        jax.jacrev(function)(x),
        jax.hessian(squares)(x),
        several,
    )


@pytest.mark.parametrize("loop", [recurrence, repeat, total])
def test_both_modes_a_hessian_and_batches(loop):
    x, written_out = (
        np.random.default_rng(0).random((2, 3), np.float32),
        globals()[f"written_out_{loop.__name__}"],
    )
    found = jax.jit(lambda x, count: transformed(lambda x: loop(x, count), x))(x, 3)
    expected = jax.jit(lambda x: transformed(lambda x: written_out(x, 3), x))(x)
    chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("width", [24, 67, 96, 243, 9216])
def test_rows_of_any_width_are_added_where_they_belong(width):
    rng = np.random.default_rng(0)
    table, values = rng.random((5, width), np.float32), rng.random((2, 4, width), np.float32)
    index = rng.integers(5, size=(2, 4), dtype=np.int32)
    found = np.array(jax.jit(loops._add_at)(table, index, values))
    np.add.at(table, index, values)
    np.testing.assert_allclose(found, table, rtol=1e-6)
