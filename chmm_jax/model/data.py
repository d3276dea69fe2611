"""Observations, checked and laid out with individuals on the last axis."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.latent import devices, tiles
from chmm_jax.model.arrays import gather, series_lengths, symbol_type
from chmm_jax.model.covariates import design
from chmm_jax.model.structure import ROLES, BaseModel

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
        is_invalid: for traced data, whether each individual had a symbol or a label out of range.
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
    is_invalid: Any = None  # [N]
    may_underflow: bool = dataclasses.field(default=True, metadata={"static": True})

    @property
    def is_large(self) -> bool:
        """Whether a sum of log-probabilities over all these data is too coarse in float32."""
        return self.symbols.size * devices.count(self.axis_name) > _MOST_PLAIN_TERMS

    def at_posterior_draws(self, model: BaseModel) -> "Data":
        """Return the data for passes at draws from the posterior, which most models need not check."""
        return dataclasses.replace(self, may_underflow=model.may_underflow)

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

    The steps of the sweep and the kernels from `build_kernel` get their covariates this way. Every
    function that takes observations, covariates or labels takes them in the forms below.

    Traced values cannot be refused. An individual with a symbol or a label out of range then has a
    likelihood of NaN, and a sweep draws emission probabilities of NaN.

    Args:
        model: a `Model` or a `JointModel`.
        observations: a `Panel`; integers [N, T, D] in which −1, NaN or a mask means missing; or a list
            of series [T, D] of any lengths. A mapping or a `DataArray` of them also gives the ids.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names. A `Series`,
            a data frame or a mapping is matched by id, and a categorical gives the order of the levels.
            A value may be missing after the last move of its series.
        labels: integers [N], each individual's known cluster or −1; or a `Series` or a mapping from the
            ids of those whose cluster is known.
        axis_name: inside a `jax.shard_map` with `check_vma=False`, the axis along which the
            individuals are split. The kernels then add their statistics over its devices, which
            must all be given the same keys and the same parameters.
    """
    if isinstance(observations, Data):
        if covariates is not None or labels is not None or axis_name is not None:
            raise InputError("These data are prepared already. Give the other options to prepare.")
        return observations
    arrays = gather(model, observations, covariates, labels)
    if covariates is not None and not any(map(model.covariates, ROLES)) and len(covariates):
        raise InputError(
            f"The covariates {', '.join(map(str, covariates))} are given, but the model has none. Name "
            "them in its membership_covariates, initial_covariates or transition_covariates."
        )
    observations, covariates, labels = arrays.observations, arrays.covariates, arrays.labels
    is_invalid = None
    if not all(x is None or isinstance(x, np.ndarray) for x in (observations, labels)):
        observations, labels, is_invalid = _within_range(model, observations, labels)
    # NumPy where it can be used, so that checking and laying out compile nothing.
    xp: Any = np if isinstance(observations, np.ndarray) else jnp
    symbols, lengths = xp.moveaxis(observations, 0, -1), series_lengths(observations)
    *fixed, varying = (
        design(model.covariates(role), covariates, observations.shape[:2], count)
        for role, count in zip(ROLES, (1, 1, len(symbols)), strict=True)
    )
    membership, initial = (None if columns is None else columns[0] for columns in fixed)
    if varying is not None and not (xp is np and isinstance(varying, np.ndarray)):
        is_read = np.arange(1, len(symbols) + 1)[:, None, None] < lengths[None, None]
        varying = jnp.where(is_read | jnp.isfinite(varying), varying, 0)
    return Data(symbols, lengths, membership, initial, varying, labels, axis_name, is_invalid)


def _within_range(model: BaseModel, observations: Any, labels: Any) -> tuple[Any, Any, Any]:
    """Traced values cannot be refused. Make those that are out of range missing, and say whose they are."""
    wrong: Any = np.zeros(len(observations), bool)
    if not isinstance(observations, np.ndarray):
        values = observations.astype(int)
        is_symbol = (values >= -1) & (values < np.array(model.num_symbols)[None, None])
        observations = jnp.where(is_symbol, values, -1).astype(symbol_type(model))
        wrong = ~is_symbol.all((1, 2))
    if labels is not None and not isinstance(labels, np.ndarray):
        is_label = jnp.isin(labels, jnp.arange(-1, model.num_clusters).astype(labels.dtype))
        labels, wrong = jnp.where(is_label, labels.astype(jnp.int32), -1), ~is_label | wrong
    return observations, labels, wrong


def tile_size(model: BaseModel, data: Data, states: int = 0) -> int:
    """Return how many individuals to take at a time, for a pass that keeps `states` at each step."""
    steps, channels, _ = data.symbols.shape
    width = max(states, sum(model.latent_states), channels * max(model.num_states))
    return tiles.size_for(steps * model.num_clusters * width)
