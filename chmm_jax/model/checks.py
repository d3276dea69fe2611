"""Checks of parameters against a model. Shapes are always checked, values unless traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError, check_shape, concrete, entry, first_index
from chmm_jax.model.blocks import Block
from chmm_jax.model.constraints import within
from chmm_jax.model.emissions.by_channel import ByChannel
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel, check_model

_TOLERANCE = 1e-4
_RANGES = {
    "identity": "finite number",
    "log": "number above zero",
    "logit": "number between 0 and 1",
}


def checked_params(model: BaseModel, params: Any) -> Any:
    """Return `params` as arrays of the default float type, or raise `InputError`."""
    check_model(model)
    if not isinstance(params, model.params_type):
        raise InputError(
            f"params is a {type(params).__name__}. "
            f"A {type(model).__name__} takes a {model.params_type.__name__}."
        )
    if params.emission is None and not any(model.num_symbols):
        params = params._replace(emission=model.blocks["emission"].constant)
    for name, value in params._asdict().items():
        if name in model.blocks:
            _check_block(model, model.blocks[name], value)
        elif value is not None:
            raise InputError(f"params.{name} is given, but the model has none. Leave it as None.")
    return params._replace(**{n: jnp.asarray(getattr(params, n), float) for n in model.blocks})


def _check_block(model: BaseModel, block: Block, value: Any) -> None:
    name = f"params.{block.name}"
    if value is None:
        raise InputError(f"{name} is None, but the model has it. Pass an array {block.shape}.")
    check_shape(name, value, block.shape, ", ".join(block.axes))
    if (values := concrete(value)) is None:
        return
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} has dtype {values.dtype}. Pass an array of floats.")

    def refuse(wrong: np.ndarray, remedy: str) -> None:
        if wrong.any():
            index = first_index(wrong)
            raise InputError(f"{entry(name, index)} is {values[index]:.6g}. {remedy}")

    shared = "The model shares it among clusters. Repeat the first cluster's value."
    if isinstance(block, ByChannel):
        for owner, prior in enumerate(block.priors):
            own, kind = block.possible & (block.owner == owner), _RANGES[prior.link]
            refuse(own & ~prior.is_within_range(values), f"Pass a {kind}.")
        refuse(block.possible & ~np.isclose(values, block.tie(values), _TOLERANCE, 0), shared)
    elif isinstance(block, Simplex):
        used = block.used
        refuse(used & (abs(values - block.tie(values)) > _TOLERANCE), shared)
        refuse(used & ~(values >= 0), "Pass probabilities, which are not negative.")
        refuse(
            used
            & ~block.tie(block.allowed)
            & (np.abs(values - block.tie(block.fixed)) > _TOLERANCE),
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
            block.allowed & stuck & (not model.continuous_time),
            "So is its whole row. Allow at least one move from each state.",
        )
    else:
        refuse(~np.isfinite(values), "Pass finite values.")
    if block.name == "ending_coupling":
        refuse(
            within(model.num_states)[..., None] & ~block.allowed & (values != 0),
            "The model has no such effect: state 0 is the baseline, and ending_sources may rule out more. "
            "Set it to zero.",
        )
    if block.name == "coupling":
        real = within(model.num_states)
        real = (
            real[None, :, :, None, None] & real[:, None, None, :, None] & real[:, None, None, None]
        )
        refuse(
            real & ~block.allowed.any(-1, keepdims=True) & (values != 0),
            "The model has no such effect: a process is not its own source, state 0 is the "
            "baseline, and coupling_mask may rule out more. Set it to zero.",
        )
