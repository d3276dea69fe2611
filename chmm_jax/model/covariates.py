"""Covariates: how a column becomes terms of a linear predictor."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError, check_keys, check_positive, first_index, suggestion
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arrays import AnyArray

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")


@dataclasses.dataclass(frozen=True)
class Covariate:
    """A covariate of a model. `cj.fit` fills in what is left as None from the data.

    Effects are always per unit of the covariate as given. The other parameters describe an
    individual at `center`, or at the first level.

    Attributes:
        name: its key in `covariates`, or its column in the table.
        center: the value at which it has no effect; 0 if never filled in.
        scale: the change whose effect has the prior `Priors.effect`; 1 if never filled in.
        levels: the categories, if it is categorical. Each but the first is a term.
        rises_by: if it rises with the clock, as age does, how much it does in one unit of time, or on a grid
            in one step. It then rises between visits too, and after the last. If this is never filled in,
            it rises only if a panel says so.

    Example:
        >>> import chmm_jax as cj
        >>> arm = cj.Covariate("arm", levels=("placebo", "low", "high"))
        >>> model = cj.Model((2,), transition_covariates=[cj.Covariate("age", center=60, scale=10), arm])
        >>> arm.terms
        ('arm=low', 'arm=high')
    """

    name: str
    center: float | None = None
    scale: float | None = None
    levels: tuple[str, ...] | None = None
    rises_by: float | None = None

    traced_fields: ClassVar = ("center", "scale", "rises_by")

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"A covariate's name is {self.name!r}. Pass a string.")
        if self.scale is not None:
            check_positive(f"The scale of {self.name}", self.scale)
        for field in ("center", "rises_by"):
            if (value := getattr(self, field)) is not None and not (
                isinstance(value, int | float | np.number) and np.isfinite(value)
            ):
                raise InputError(f"The {field} of {self.name} is {value!r}. Pass a finite number.")
        if self.levels is not None:
            object.__setattr__(self, "levels", levels := tuple(map(str, self.levels)))
            if len(set(levels)) != len(levels) or len(levels) < 2:
                raise InputError(
                    f"The levels of {self.name} are {levels}. Pass two or more that differ."
                )

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of its columns in a linear predictor."""
        if self.levels is None:
            return (self.name,)
        return tuple(f"{self.name}={level}" for level in self.levels[1:])


def as_covariates(field: str, value: object) -> tuple[Covariate, ...]:
    """Accept names, `Covariate`s and their descriptions, alone or in a sequence."""
    if not isinstance(value, str | Covariate | Sequence):
        raise InputError(f"{field} is {value!r}. Pass a list of names.")
    result = []
    for item in [value] if isinstance(value, str | Covariate) else value:
        if isinstance(item, dict):
            check_keys(field, item, [f.name for f in dataclasses.fields(Covariate)])
            item = Covariate(**cast(dict, {"name": None} | item))
        result.append(item if isinstance(item, Covariate) else Covariate(item))
    if len({covariate.name for covariate in result}) < len(result):
        raise InputError(f"{field} is {value!r}. Name each covariate once.")
    return tuple(result)


def terms_of(covariates: Sequence[Covariate]) -> list[str]:
    """Name all columns."""
    return [term for covariate in covariates for term in covariate.terms]


def units_of(covariates: Sequence[Covariate]) -> AnyArray:
    """Return the scale [Q] of each column."""
    scales = [1.0 if x.scale is None else x.scale for x in covariates for _ in x.terms]
    return nx.namespace(*scales).array(scales)


def column(name: str, values: Mapping[str, AnyArray] | None, shape: tuple[int, int]) -> AnyArray:
    """Return one of the checked covariates, as [N, T] or [N, 1]."""
    if values is None or name not in values:
        raise InputError(
            f"The model has the covariate {name!r}, but no values are given for it."
            f"{suggestion(name, () if values is None else values)} "
            f"Pass covariates={{{name!r}: values}}, or name it in read_panel's covariates."
        )
    return values[name].reshape(shape[0], -1)


def check_covariate_shape(name: str, array: AnyArray, shape: tuple[int, int]) -> None:
    """Refuse a covariate that is neither [N] nor [N, T]."""
    if array.shape not in (shape[:1], shape):
        raise InputError(
            f"The covariate {name!r} has shape {array.shape}. Pass {shape[:1]} if it is fixed, or "
            f"{shape} if it varies in time."
        )


def design(
    covariates: Sequence[Covariate],
    values: Mapping[str, AnyArray] | None,
    shape: tuple[int, int],
    steps: int,
) -> AnyArray:
    """Return the centred columns [steps, Q, N] of the first steps, for one covariate or more."""
    parts: list[AnyArray] = []
    for covariate in covariates:
        array = column(covariate.name, values, shape)[:, :steps]
        if covariate.levels is not None:
            parts += _indicators(covariate, array)
        elif array.dtype.kind in "fiub":
            parts.append(array.astype(float) - (covariate.center or 0.0))
        else:
            raise InputError(
                f"The covariate {covariate.name!r} holds text such as {str(array.ravel()[0])!r}. "
                f"Pass numbers, or give the model Covariate({covariate.name!r}, levels=(...))."
            )
    xp = nx.namespace(*parts)
    columns = [xp.broadcast_to(part, (shape[0], steps)).T for part in parts]
    return xp.stack(columns, axis=1).astype(jnp.result_type(float))


def _indicators(covariate: Covariate, array: AnyArray) -> list[np.ndarray]:
    assert covariate.levels is not None
    if not isinstance(array, np.ndarray):
        raise InputError(
            f"The categorical covariate {covariate.name!r} is traced. Code it with cj.prepare "
            "outside the transformed function, or pass zero-one columns."
        )
    text = array.astype(str)
    indicators = [text == level for level in covariate.levels]
    if array.dtype.kind in "fiu":  # The level 2 also names the number 2.0.
        numbers = [
            float(level) if _NUMBER.fullmatch(level) else np.nan for level in covariate.levels
        ]
        indicators = [same | (array == x) for same, x in zip(indicators, numbers, strict=True)]
    if (unknown := np.sum(indicators, axis=0) != 1).any():
        raise InputError(
            f"The covariate {covariate.name!r} is {str(text[unknown][0])!r} for individual number "
            f"{first_index(unknown)[0]}. Use one of its levels: {', '.join(covariate.levels)}."
        )
    return indicators[1:]
