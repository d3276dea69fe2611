"""Covariates: how each is centred and coded."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, cast

import numpy as np

from chmm_jax.errors import InputError, check_keys, check_positive, first_index, suggestion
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
        return tuple(self.labels(is_whole=False))

    @property
    def reads(self) -> list[str]:
        """The columns of the data that it is made from."""
        return [self.name]

    @property
    def unit(self) -> float:
        """The change in each of its columns whose effect has the prior."""
        return 1.0 if self.scale is None else self.scale

    def labels(self, is_whole: bool) -> list[str]:
        """Name the columns of `coded`."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[not is_whole :]]

    def values(self, column: Callable[[str], AnyArray]) -> AnyArray:
        """Return its values, given a function from a name to the data of that name."""
        return column(self.name)

    def coded(self, values: AnyArray, is_whole: bool) -> list[AnyArray]:
        """Return its columns. If it `is_whole`, it has no centre and the first level has a column too."""
        if self.levels is not None:
            return list(_indicators(self, values)[not is_whole :])
        if values.dtype.kind not in "fiub":
            raise InputError(
                f"The covariate {self.name!r} holds text such as {str(values.ravel()[0])!r}. "
                f"Pass numbers, or give the model Covariate({self.name!r}, levels=(...))."
            )
        return [values.astype(float) - (0.0 if is_whole else self.center or 0.0)]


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
    return indicators


@dataclasses.dataclass(frozen=True)
class Group:
    """A column whose levels each have their own random effects.

    Attributes:
        levels: their names; none until `cj.fit` fills them in.
        is_individual: whether each level is one individual. The column may then be left out.
        size: how many visits a level has, on average. It only shapes the samplers' coordinates.
    """

    name: str
    levels: tuple[str, ...] = ()
    is_individual: bool = False
    size: float = 0.0

    traced_fields: ClassVar = ("size",)

    def __post_init__(self) -> None:
        levels = range(self.levels) if isinstance(self.levels, int) else self.levels
        object.__setattr__(self, "levels", tuple(map(str, levels)))
        if len(self.levels) == 1 or len(set(self.levels)) < len(self.levels):
            raise InputError(
                f"The group {self.name!r} has the levels {', '.join(self.levels[:5])}. A random effect needs "
                "two or more that differ. Leave it out of the formula."
            )


INDIVIDUALS = ("id", "individual")
"""A group of one of these names is the individuals themselves, unless a covariate has that name."""


def as_groups(value: object) -> tuple[Group, ...]:
    """Accept a mapping from names to levels or their number, and `Group`s or their descriptions."""
    if isinstance(value, Mapping):
        return tuple(Group(name, levels) for name, levels in value.items())
    if not isinstance(value, list | tuple) or not all(isinstance(x, Group | dict) for x in value):
        raise InputError(f"groups is {value!r}. Pass a mapping such as {{'id': 200}}.")
    for item in value:
        if isinstance(item, dict):
            check_keys("groups", item, [field.name for field in dataclasses.fields(Group)])
    return tuple(item if isinstance(item, Group) else Group(**item) for item in value)
