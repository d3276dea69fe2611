"""All parameters together: their prior, and their forms as flat vectors."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.errors import InputError, check_shape, concrete, entry, first_index
from chmm_jax.model.checks import checked_params
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel, check_model


def sample_prior(rng_key: PRNGKeyArray, model: BaseModel) -> AnyParams:
    """Draw one `Params` (or `JointParams`) from the model's prior.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> cj.sample_prior(key, model).intercept.shape
        (2, 1, 2, 2)
    """
    check_model(model)
    return _sample_prior(rng_key, model)


@jax.jit
def _sample_prior(rng_key: PRNGKeyArray, model: BaseModel) -> Any:
    pairs = zip(model.blocks.items(), jax.random.split(rng_key, len(model.blocks)), strict=True)
    return model.params_type(**{name: block.draw(key) for (name, block), key in pairs})


def log_prior(model: BaseModel, params: AnyParams) -> Float[Array, ""]:
    """Return the prior log-density of the free parameters, a scalar, up to a constant.

    A sparse prior draws probabilities too small for a float. Such a zero counts as the smallest float.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> cj.log_prior(model, params).shape
        ()
    """
    params = checked_params(model, params)
    return sum(block.log_prior(getattr(params, name)) for name, block in model.blocks.items())  # type: ignore[return-value]


def flatten(model: BaseModel, params: Any) -> Any:
    """Return the entries that the model estimates as one vector, keeping any leading axes."""
    parts = [getattr(params, name)[..., block.estimated] for name, block in model.blocks.items()]
    return (np if isinstance(params.weights, np.ndarray) else jnp).concatenate(parts, axis=-1)


def unflatten(model: BaseModel, vectors: np.ndarray) -> Any:
    """Invert `flatten` in NumPy, keeping any leading axes."""
    fields, start = {}, 0
    for name, block in model.blocks.items():
        stop = start + int(block.estimated.sum())
        fields[name] = np.empty(vectors.shape[:-1] + block.shape, vectors.dtype)
        fields[name][...] = block.constant
        fields[name][..., block.estimated] = vectors[..., start:stop]
        fields[name], start = block.tie(fields[name]), stop
    return model.params_type(**fields)


def num_estimated(model: BaseModel) -> int:
    """Return the length of the vector that `flatten` gives."""
    return sum(int(block.estimated.sum()) for block in model.blocks.values())


def num_free(model: BaseModel) -> int:
    """Return the number of free parameters."""
    return sum(block.size for block in model.blocks.values())


def check_free(model: BaseModel) -> None:
    """Refuse a model that leaves nothing to sample."""
    if not num_free(model):
        raise InputError("The model has no free parameters. Give a process two or more states.")


def constrain(model: BaseModel, coordinates: Float[Array, " d"]) -> tuple[Any, Array]:
    """Return the parameters at unconstrained `coordinates`, and the prior log-density of those."""
    coordinates = jnp.asarray(coordinates, float)
    check_shape("coordinates", coordinates, (num_free(model),), "one for each free parameter")
    fields, log_density, start = {}, jnp.zeros((), coordinates.dtype), 0
    for name, block in model.blocks.items():
        if block.size:
            fields[name], term = block.constrain(coordinates[start : start + block.size])
            log_density, start = log_density + term, start + block.size
        else:
            fields[name] = jnp.asarray(block.constant, coordinates.dtype)
    return model.params_type(**fields), log_density


def check_has_coordinates(model: BaseModel, params: Any) -> None:
    """Refuse parameters that rule out a move which the model estimates. No sampler can start there."""
    if "intercept" in model.blocks and (intercept := concrete(params.intercept)) is not None:
        ruled_out = model.blocks["intercept"].estimated & (intercept == -np.inf)
        if ruled_out.any():
            raise InputError(
                f"{entry('params.intercept', first_index(ruled_out))} is -inf, but the model estimates "
                "that move. Name it in forbidden_transitions, or pass a finite value such as -10."
            )


def unconstrain(model: BaseModel, params: AnyParams) -> Float[Array, "*draws d"]:
    """Return the unconstrained coordinates [d] of `params`, one for each free parameter.

    A probability of zero counts as the smallest float. Draws keep their leading axes.
    """
    if np.ndim(getattr(params, "weights", 0)) > 1:
        return jax.vmap(functools.partial(unconstrain, model))(params)
    checked = checked_params(model, params)
    check_has_coordinates(model, params)
    return jnp.concatenate([b.unconstrain(getattr(checked, n)) for n, b in model.blocks.items()])


def renumbered(model: BaseModel, coordinates: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return coordinates [point, d] with the clusters in `order`, in NumPy."""
    blocks = model.blocks.values()
    parts = np.split(coordinates, np.cumsum([block.size for block in blocks])[:-1], axis=1)
    return np.hstack([b.renumbered(x, order) for b, x in zip(blocks, parts, strict=True)])
