"""Checks of parameters against a model. Shapes are always checked, values unless traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError, check_shape, concrete, entry, first_index
from chmm_jax.model.blocks import Block, Simplex
from chmm_jax.model.structure import BaseModel, check_model

_TOLERANCE = 1e-4


def checked_params(model: BaseModel, params: Any) -> Any:
    """Return `params` as arrays of the default float type, or raise `InputError`."""
    check_model(model)
    if not isinstance(params, model.params_type):
        raise InputError(
            f"params is a {type(params).__name__}. "
            f"A {type(model).__name__} takes a {model.params_type.__name__}."
        )
    for name, value in params._asdict().items():
        if name in model.blocks:
            _check_block(model.blocks[name], value)
        elif value is not None:
            raise InputError(f"params.{name} is given, but the model has none. Leave it as None.")
    return params._replace(**{n: jnp.asarray(getattr(params, n), float) for n in model.blocks})


def _check_block(block: Block, value: Any) -> None:
    name = f"params.{block.name}"
    check_shape(name, value, block.shape, ", ".join(block.axes))
    if (values := concrete(value)) is None:
        return
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} has dtype {values.dtype}. Pass an array of floats.")

    def refuse(wrong: np.ndarray, remedy: str) -> None:
        if wrong.any():
            index = first_index(wrong)
            raise InputError(f"{entry(name, index)} is {values[index]:.6g}. {remedy}")

    if isinstance(block, Simplex):
        used = (block.allowed | (block.fixed > 0)).any(-1, keepdims=True)
        refuse(used & ~(values >= 0), "Pass probabilities, which are not negative.")
        refuse(
            used & ~block.allowed & (np.abs(values - block.fixed) > _TOLERANCE),
            "The model fixes this entry; padding has probability zero. Give it that value.",
        )
        if (wrong := used[..., 0] & (np.abs(values.sum(-1) - 1) > _TOLERANCE)).any():
            index = first_index(wrong)
            raise InputError(
                f"{entry(name, index)} sums to {values[index].sum():.6g}. "
                "Pass probabilities that sum to one over the last axis."
            )
    elif block.name == "intercept":
        refuse(block.allowed & ~(values < np.inf), "Pass finite values, or -inf to forbid a move.")
        stuck = ~(block.allowed & (values > -np.inf)).any(-1, keepdims=True)
        refuse(
            block.allowed & stuck, "So is its whole row. Allow at least one move from each state."
        )
    else:
        refuse(~np.isfinite(values), "Pass finite values.")
        refuse(
            ~block.allowed.any(-1, keepdims=True) & ~_padding(block) & (values != 0),
            "The model has no such effect: a process is not its own source, and state 0 is the "
            "baseline. Set it to zero.",
        )


def _padding(block: Block) -> np.ndarray:
    """Mark the coefficients that no path can reach, whose values do not matter."""
    if block.name != "coupling":
        return np.ones((), bool)
    rows = block.allowed.any((2, 3), keepdims=True)
    states = block.allowed.any((0, 1, 4, 5), keepdims=True)
    states[:, :, :, 0] = True
    return ~(rows & states)
