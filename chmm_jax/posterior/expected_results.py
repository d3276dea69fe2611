"""The results that the channels are expected to show, given the chances of the states."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.model.constraints import within
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel

_REPEATS = 256
"""A family may estimate its mean from draws. For few individuals that is repeated, up to so often."""


def shares(
    model: BaseModel, draws: AnyParams, states: Float[np.ndarray, "draw M T C K"]
) -> Float[np.ndarray, "draw M T D L"]:
    """Return the chance of each result of the categorical channels."""
    is_state = within(model.num_states)[list(model.channel_process)]
    emission = np.where(is_state[..., None], draws.emission, 0)
    return np.einsum("smtdk,smdkl->smtdl", states[:, :, :, model.channel_process], emission)


def means(
    key: PRNGKeyArray,
    model: BaseModel,
    params: AnyParams,
    data: Data,
    states: Float[Array, "M T C K N"],
) -> Float[Array, "M T D N"]:
    """Return each measured channel's mean less its zero, weighted by `states`. Other channels get zero."""
    found = [jnp.zeros_like(states[:, :, 0, 0])] * len(model.channel_process)
    keys = jax.random.split(key, max(_REPEATS // states.shape[-1], 1))
    for place, channel in enumerate(model.measured_channels):
        measured = model.emissions.measured
        assert measured is not None and data.readings is not None
        family, parameters = (
            measured.families[place],
            measured.in_every_state(params, data.readings, place),
        )
        by_state = jax.vmap(lambda key, f=family, p=parameters: f.moments(key, **p)[0])(keys).mean(
            0
        )
        weights = states[:, :, model.channel_process[channel], : by_state.shape[1]]
        found[channel] = jnp.where(weights > 0, weights * jnp.moveaxis(by_state, 2, 0), 0).sum(2)
    return jnp.stack(found, axis=2)
