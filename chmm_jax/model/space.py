"""All parameters together: their checks, their prior, and their forms as flat vectors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.errors import InputError, check_shape, concrete, entry, first_index
from chmm_jax.model.blocks import Block
from chmm_jax.model.constraints import within
from chmm_jax.model.measured import ByChannel
from chmm_jax.model.params import AnyParams, Params
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel, check_model
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arrays import AnyArray, Values

_TOLERANCE = 1e-4
_RANGES = {
    "identity": "finite number",
    "log": "number above zero",
    "logit": "number between 0 and 1",
}


def checked_params(model: BaseModel, params: object, argument: str = "params") -> AnyParams:
    """Return `params` as arrays of the default float type, or raise `InputError`."""
    check_model(model)
    if not isinstance(params, model.params_type):
        raise InputError(
            f"{argument} is a {type(params).__name__}. "
            f"A {type(model).__name__} takes a {model.params_type.__name__}."
        )
    fields = params._asdict()
    if fields["emission"] is None and not any(model.num_symbols):
        fields["emission"] = model.blocks["emission"].constant
    for name, value in fields.items():
        if name in model.blocks:
            _check_block(model, model.blocks[name], value, f"{argument}.{name}")
        elif value is not None:
            raise InputError(
                f"{argument}.{name} is given, but the model has none. Leave it as None."
            )
    return model.params_of({name: jnp.asarray(fields[name], float) for name in model.blocks})


def _check_block(model: BaseModel, block: Block, value: AnyArray | None, name: str) -> None:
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

    shared = (
        "The model shares it among clusters, or ties it to another. Repeat the first one's value."
    )
    if block.offsets is not None:
        refuse(block.offsets & (values != 1), "It is the coefficient of an offset. Set it to one.")
    if isinstance(block, ByChannel):
        for owner, prior in enumerate(block.priors):
            own, kind = block.allowed & (block.owner == owner), _RANGES[prior.link]
            refuse(own & ~prior.is_within_range(values), f"Pass a {kind}.")
        refuse(block.possible & ~np.isclose(values, block.tie(values), _TOLERANCE, 0), shared)
    elif isinstance(block, Simplex):
        used = block.used
        refuse(used & (abs(values - block.tie(values)) > _TOLERANCE), shared)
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
            block.allowed & stuck & block.dependent.any(-1, keepdims=True),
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
def _sample_prior(rng_key: PRNGKeyArray, model: BaseModel) -> AnyParams:
    pairs = zip(model.blocks.items(), jax.random.split(rng_key, len(model.blocks)), strict=True)
    return model.params_of({name: block.draw(key) for (name, block), key in pairs})


def log_prior(model: BaseModel, params: AnyParams) -> Float[Array, ""]:
    """Return the prior log-density of the free parameters, a scalar, up to a constant.

    That constant depends on the priors' scales and concentrations. A sparse prior draws probabilities too
    small for a float. Such a zero counts as the smallest float.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> cj.log_prior(model, params).shape
        ()
    """
    params = checked_params(model, params)
    terms = [block.log_prior(getattr(params, name)) for name, block in model.blocks.items()]
    return sum(terms, model.own_log_prior(params))


def flatten(model: BaseModel, params: AnyParams) -> AnyArray:
    """Return the entries that the model estimates as one vector, keeping any leading axes."""
    parts = [getattr(params, name)[..., block.estimated] for name, block in model.blocks.items()]
    return nx.namespace(params.weights).concatenate(parts, axis=-1)


def unflatten(model: BaseModel, vectors: np.ndarray) -> AnyParams:
    """Invert `flatten` in NumPy, keeping any leading axes."""
    fields, start = {}, 0
    for name, block in model.blocks.items():
        stop = start + int(block.estimated.sum())
        fields[name] = np.empty(vectors.shape[:-1] + block.shape, vectors.dtype)
        fields[name][...] = block.constant
        fields[name][..., block.estimated] = vectors[..., start:stop]
        fields[name], start = block.tie(fields[name]), stop
    return model.params_of(fields)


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


def constrain(model: BaseModel, coordinates: Float[Array, " d"]) -> tuple[AnyParams, Array]:
    """Return the parameters at unconstrained `coordinates`, and the prior log-density of those."""
    coordinates = jnp.asarray(coordinates, float)
    check_shape("coordinates", coordinates, (num_free(model),), "one for each free parameter")
    fields, log_density = {}, jnp.zeros((), coordinates.dtype)
    if model.random_effects:
        logs = model.random_effects.log_shrinkage(model.blocks, coordinates)
        coordinates, log_density = coordinates * jnp.exp(logs), logs.sum()
    parts = lax.split(coordinates, [block.size for block in model.blocks.values()])
    for (name, block), own in zip(model.blocks.items(), parts, strict=True):
        if block.size:
            fields[name], term = block.constrain(own)
            log_density += term
        else:
            fields[name] = jnp.asarray(block.constant, coordinates.dtype)
    params = model.params_of(fields)
    if model.has_own_log_prior:
        log_density += model.own_log_prior(params)
    return params, log_density


def scattered(model: BaseModel, noise: Float[Values, " d"]) -> Float[Values, " d"]:
    """Scatter coordinates around the prior's mean, so that states start with their intended meaning."""
    blocks = model.blocks.values()
    centres = [block.centre for block in blocks]
    spreads = [0.3 if b.name.endswith(("weights", "coupling", "effect")) else 0.8 for b in blocks]
    spread = np.repeat(spreads, [block.size for block in blocks]).astype(noise.dtype)
    return nx.namespace(*centres).concatenate(centres).astype(noise.dtype) + spread * noise


def check_has_coordinates(model: BaseModel, params: AnyParams) -> None:
    """Refuse parameters that rule out a move which the model estimates. No sampler can start there."""
    if isinstance(params, Params) and (intercept := concrete(params.intercept)) is not None:
        ruled_out = model.blocks["intercept"].estimated & (intercept == -np.inf)
        if ruled_out.any():
            raise InputError(
                f"{entry('params.intercept', first_index(ruled_out))} is -inf, but the model estimates "
                "that move. Name it in forbidden_transitions, or pass a finite value such as -10."
            )


def unconstrain(model: BaseModel, params: AnyParams) -> Float[Array, "*draws d"]:
    """Invert `constrain`, keeping any leading axes. A probability of zero counts as the smallest float."""
    if np.ndim(getattr(params, "weights", 0)) > 1:
        return jax.vmap(functools.partial(unconstrain, model))(params)
    checked = checked_params(model, params)
    check_has_coordinates(model, params)
    found = jnp.concatenate([b.unconstrain(getattr(checked, n)) for n, b in model.blocks.items()])
    if model.random_effects:
        return found * jnp.exp(-model.random_effects.log_shrinkage(model.blocks, found))
    return found


def renumbered(model: BaseModel, coordinates: Values, order: AnyArray) -> Values:
    """Return coordinates [point, d] with the clusters in `order`. Those of random effects may be left out."""
    xp, blocks = nx.namespace(coordinates), model.blocks.values()
    parts = xp.split(coordinates, np.cumsum([block.size for block in blocks])[:-1], axis=1)
    pairs = zip(blocks, parts, strict=True)
    return xp.hstack(
        [block.renumbered(x, order) if block.size and not block.shared else x for block, x in pairs]
    )
