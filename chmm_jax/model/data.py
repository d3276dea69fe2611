"""Observations, checked and laid out with individuals on the last axis."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError, check_shape, concrete, entry, first_index
from chmm_jax.latent import devices, tiles
from chmm_jax.model.covariates import design
from chmm_jax.model.structure import ROLES, BaseModel, check_model

_MOST_PLAIN_TERMS = 2**18


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """What the likelihood and the steps of the sweep read.

    Attributes:
        symbols: the observations, −1 where missing.
        lengths: the number of steps up to each individual's last observation; −1 if hidden.
        membership, initial, transition: the centred covariates of each role, or None.
        labels: each individual's known cluster or −1, or None.
        axis_name: the axis of a `jax.shard_map` along which other devices hold more individuals.
        may_underflow: whether passes in scaled probabilities must be checked; see `latent.underflow`.
    """

    # NumPy arrays until they pass into a jitted function.
    symbols: Any  # [T, D, N]
    lengths: Any  # [N]
    membership: Any = None  # [Q, N]
    initial: Any = None  # [Q, N]
    transition: Any = None  # [T, Q, N]
    labels: Any = None  # [N]
    axis_name: str | None = dataclasses.field(default=None, metadata={"static": True})
    may_underflow: bool = dataclasses.field(default=True, metadata={"static": True})

    @property
    def is_large(self) -> bool:
        """Whether a sum of log-probabilities over all these data is too coarse in float32."""
        return self.symbols.size * devices.count(self.axis_name) > _MOST_PLAIN_TERMS

    def take(self, individuals: Any) -> "Data":
        """Return the data of some individuals."""
        return jax.tree.map(lambda leaf: leaf[..., individuals], self)

    def hide(self, individuals: Any) -> "Data":
        """Return the data with the individuals in a mask [N], if given, counting for nothing."""
        if individuals is None:
            return self
        xp, hidden = np if isinstance(individuals, np.ndarray) else jnp, {}
        for name in ("symbols", "lengths", "labels"):
            if (values := getattr(self, name)) is not None:
                hidden[name] = xp.where(individuals[(None,) * (values.ndim - 1)], -1, values)
        return dataclasses.replace(self, **hidden)

    def padded(self, num_devices: int, axis_name: str) -> "Data":
        """Return the data for these devices, filled up with hidden individuals to divide evenly."""
        count = len(self.lengths)
        places = np.arange(count + -count % num_devices)
        filled = self.take(places % count).hide(places >= count)
        return dataclasses.replace(filled, axis_name=axis_name)


def prepare(
    model: BaseModel,
    observations: Any,
    covariates: Mapping[str, Any] | None = None,
    labels: Any = None,
    *,
    axis_name: str | None = None,
) -> Data:
    """Check data against `model`, and pack them into a pytree that stands in for `observations`.

    The steps of the sweep and the kernels from `build_kernel` get their covariates this way.

    Args:
        model: a `Model` or a `JointModel`.
        observations: integers [N, T, D], −1 for missing.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names.
        labels: integers [N], each individual's known cluster or −1.
        axis_name: inside a `jax.shard_map` with `check_vma=False`, the axis along which the
            individuals are split. The kernels then add their statistics over its devices, which
            must all be given the same keys and the same parameters.
    """
    if isinstance(observations, Data):
        if covariates is not None or labels is not None or axis_name is not None:
            raise InputError("These data are prepared already. Give the other options to prepare.")
        return observations
    check_model(model)
    values = concrete(observations)
    observations = observations if values is None else values
    check_observations(model, observations)
    if covariates is not None and not any(map(model.covariates, ROLES)) and len(covariates):
        raise InputError(
            f"The covariates {', '.join(map(str, covariates))} are given, but the model has none. Name "
            "them in its membership_covariates, initial_covariates or transition_covariates."
        )
    # NumPy where it can be used, so that checking and laying out compile nothing.
    xp: Any = jnp if values is None else np
    symbols = xp.moveaxis(observations.astype(symbol_type(model)), 0, -1)
    steps = np.arange(1, len(symbols) + 1, dtype=np.int32)[:, None]
    *fixed, varying = (
        design(model.covariates(role), covariates, observations.shape[:2], count)
        for role, count in zip(ROLES, (1, 1, len(symbols)), strict=True)
    )
    membership, initial = (None if columns is None else columns[0] for columns in fixed)
    lengths = xp.where((symbols >= 0).any(1), steps, 0).max(0)
    labels = _checked_labels(model, labels, len(lengths))
    return Data(symbols, lengths, membership, initial, varying, labels, axis_name)


def symbol_type(model: BaseModel) -> type:
    """Return the integer type in which observations are kept."""
    return np.int8 if max(model.num_symbols) < 127 else np.int32


def tile_size(model: BaseModel, data: Data, states: int = 0) -> int:
    """Return how many individuals to take at a time, for a pass that keeps `states` at each step."""
    steps, channels, _ = data.symbols.shape
    width = max(states, sum(model.latent_states), channels * max(model.num_states))
    return tiles.size_for(steps * model.num_clusters * width)


def _checked_labels(model: BaseModel, labels: Any, individuals: int) -> Any:
    if labels is None:
        return None
    check_shape("labels", labels, (individuals,), "individual")
    if (values := concrete(labels)) is None:
        return labels.astype(jnp.int32)
    if (wrong := ~np.isin(values, np.arange(-1, model.num_clusters))).any():
        index = first_index(wrong)
        raise InputError(
            f"{entry('labels', index)} is {values[index]}. Pass a cluster from 0 to "
            f"{model.num_clusters - 1}, or -1 if it is not known."
        )
    return values.astype(np.int32)


def check_observations(model: BaseModel, observations: Any) -> None:
    """Raise `InputError` unless `observations` is an array [N, T, D] of the model's symbols."""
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
