"""Fixes the data and priors of a kernel of the parameters, as blackjax's top-level names fix a target."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import PRNGKeyArray, PyTree

from chmm_jax.errors import InputError
from chmm_jax.model.data import Data
from chmm_jax.model.own_prior import LogPrior, OwnTerm
from chmm_jax.model.params import AnyParams
from chmm_jax.model.priors import Priors, PriorsWithOwnTerms
from chmm_jax.model.structure import BaseModel, check_model
from chmm_jax.numerics import devices

_FAR_FROM_ONE = 100


def bind(init: Callable, kernel: Callable, data: PyTree) -> SamplingAlgorithm:
    """Return the algorithm of `init(position, data, rng_key)` and `kernel(rng_key, state, data)`."""
    data = devices.resident(data)

    def init_fn(position: AnyParams, rng_key: PRNGKeyArray | None = None) -> tuple:
        return init(position, data, rng_key)

    def step_fn(rng_key: PRNGKeyArray, state: tuple) -> tuple:
        return kernel(rng_key, state, data)

    return SamplingAlgorithm(init_fn, step_fn)


def with_priors(model: BaseModel, priors: Priors | None, log_prior: LogPrior | None) -> BaseModel:
    """Return `model` with `priors` in place of its own, and with `log_prior` added to their log-density.

    Whatever is traced in either becomes a leaf of the model. `log_prior` is traced anew in each call.
    """
    check_model(model)
    terms = model.priors.own_terms
    if priors is not None:
        model = dataclasses.replace(model, priors=priors)
    if log_prior is not None:
        dtype = jnp.result_type(float)
        shapes = {name: jax.ShapeDtypeStruct(b.shape, dtype) for name, b in model.blocks.items()}
        terms = (*terms, OwnTerm.of(log_prior, model.params_of(shapes)))
    if terms is model.priors.own_terms or not terms:
        return model
    extended = dataclasses.replace(PriorsWithOwnTerms(**vars(model.priors)), own_terms=terms)
    return dataclasses.replace(model, priors=extended)


def _check_time_scale(model: BaseModel, data: Data) -> None:
    if data.has_plain_moves or getattr(model, "time_scale", None) is not None:
        return
    if all(isinstance(x, np.ndarray | None) for x in (data.gaps, data.lengths)):
        usual = data.median_follow_up()
        if not 1 / _FAR_FROM_ONE < usual < _FAR_FROM_ONE:
            raise InputError(
                f"The median follow-up is {usual:.3g}, but the prior of the rates expects about one event in "
                f"a time of 1. Give the model time_scale={usual:.3g}, as cj.fit does."
            )


def with_suitable_priors(model: BaseModel, data: Data) -> Data:
    """Return `data`, unless default priors lie far from its measured values or its length of follow-up."""
    _check_time_scale(model, data)
    if data.readings is not None:
        model.emissions.measured.check_default_priors(data.readings)
    return data
