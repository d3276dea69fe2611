"""A term of the log-prior that the user gives as a function, in a form that a model can hold."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, Float

from chmm_jax.errors import InputError
from chmm_jax.model.params import AnyParams

LogPrior = Callable[[AnyParams], Float[Array, ""]]


@dataclasses.dataclass(frozen=True)
class OwnTerm:
    """The function's program, and the arrays that it closes over. Those become leaves of the model."""

    program: Jaxpr
    constants: tuple[Array, ...]

    @classmethod
    def of(cls, function: LogPrior, like: AnyParams) -> Self:
        """Trace `function` on parameters of the shapes of `like`."""
        if not callable(function):
            raise InputError(
                f"log_prior is a {type(function).__name__}. Pass a function from the parameters to one "
                "number. A Priors goes to the argument priors."
            )

        def checked(params: AnyParams) -> Array:
            value = function(params)
            if value is None or jnp.shape(value):
                found = "None" if value is None else f"an array of shape {jnp.shape(value)}"
                raise InputError(f"log_prior returns {found}. Return one number, such as a sum.")
            return jnp.asarray(value, float)

        traced = jax.make_jaxpr(checked)(like)
        return cls(traced.jaxpr, tuple(map(jnp.asarray, traced.consts)))

    def __call__(self, params: AnyParams) -> Float[Array, ""]:
        """Evaluate it in the precision in which it was traced."""

        def typed(values: list[Array] | tuple[Array, ...], variables: list) -> list[Array]:
            return [jnp.asarray(x, v.aval.dtype) for x, v in zip(values, variables, strict=True)]

        closed = ClosedJaxpr(self.program, typed(self.constants, self.program.constvars))
        (value,) = jaxpr_as_fun(closed)(*typed(jax.tree.leaves(params), self.program.invars))
        return value.astype(params.weights.dtype)
