"""The prior of all parameters together."""

from typing import Any

import jax
from jax import Array

from chmm_jax.model.checks import checked_params
from chmm_jax.model.structure import BaseModel, check_model


def sample_prior(rng_key: Array, model: BaseModel) -> Any:
    """Draw one `Params` (or `JointParams`) from the model's prior."""
    check_model(model)
    return _sample_prior(rng_key, model)


@jax.jit
def _sample_prior(rng_key: Array, model: BaseModel) -> Any:
    pairs = zip(model.blocks.items(), jax.random.split(rng_key, len(model.blocks)), strict=True)
    return model.params_type(**{name: block.draw(key) for (name, block), key in pairs})


def log_prior(model: BaseModel, params: Any) -> Array:
    """Return the prior log-density of the free parameters, a scalar, up to a constant."""
    params = checked_params(model, params)
    return sum(block.log_prior(getattr(params, name)) for name, block in model.blocks.items())  # type: ignore[return-value]
