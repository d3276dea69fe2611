"""Observations, checked and laid out with individuals on the last axis."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from chmm_jax.errors import InputError, concrete, entry, first_index
from chmm_jax.model.structure import BaseModel, check_model


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """What the likelihood and the steps of the sweep read.

    Attributes:
        symbols: the observations, −1 where missing.
        lengths: the number of steps up to each individual's last observation.
    """

    symbols: Int[Array, "T D N"]
    lengths: Int[Array, " N"]

    def take(self, individuals: Any) -> "Data":
        """Return the data of some individuals."""
        return jax.tree.map(lambda leaf: leaf[..., individuals], self)

    def hide(self, individuals: np.ndarray) -> "Data":
        """Return the data as if the individuals in a mask [N] had never been seen."""
        symbols, lengths = (
            np.where(individuals, -1, self.symbols),
            np.where(individuals, 0, self.lengths),
        )
        return dataclasses.replace(self, symbols=symbols, lengths=lengths)


def prepare(model: BaseModel, observations: Any) -> Data:
    """Check `observations` [N, T, D] against `model`; a `Data` passes through."""
    if isinstance(observations, Data):
        return observations
    check_model(model)
    values = concrete(observations)
    observations = observations if values is None else values
    _check_observations(model, observations)
    # NumPy where it can be used, so that checking and laying out compile nothing.
    xp: Any = jnp if values is None else np
    dtype = np.int8 if max(model.num_symbols) < 127 else np.int32
    symbols = xp.moveaxis(observations.astype(dtype), 0, -1)
    steps = np.arange(1, len(symbols) + 1, dtype=np.int32)[:, None]
    return Data(symbols, xp.where((symbols >= 0).any(1), steps, 0).max(0))


def _check_observations(model: BaseModel, observations: Any) -> None:
    shape, channels = observations.shape, len(model.num_symbols)
    if len(shape) != 3 or shape[2] != channels:
        raise InputError(
            f"observations has shape {shape}. Pass an array (individual, step, channel) with "
            f"{channels} channels, as the model has."
        )
    if 0 in shape:
        lacking = "individuals" if shape[0] == 0 else "steps"
        raise InputError(f"observations has shape {shape}: no {lacking}. Pass at least one.")
    if observations.dtype.kind not in "iub":
        raise InputError(
            f"observations has dtype {observations.dtype}. Pass integers, with -1 for missing, as "
            "in np.nan_to_num(observations, nan=-1).astype(int)."
        )
    if isinstance(observations, np.ndarray):
        wrong = (observations < -1) | (observations >= np.array(model.num_symbols))
        if wrong.any():
            index = first_index(wrong)
            raise InputError(
                f"{entry('observations', index)} is {observations[index]}, but channel {index[2]} "
                f"has the symbols 0 to {model.num_symbols[index[2]] - 1}. Use -1 for missing, or "
                "raise num_symbols in the model."
            )
