"""The factors that a formula computes from covariates: transformations, splines, polynomials and steps."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from chmm_jax.errors import InputError, first_index
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.formulas import syntax
from chmm_jax.numerics.arrays import AnyArray, namespace

_MOST_COLUMNS = 30


@dataclasses.dataclass(frozen=True)
class Transformed(Covariate):
    """An expression of covariates, whose text is its `name`. It is centred and scaled as a covariate is."""

    @property
    def node(self) -> syntax.Node:
        return syntax.expression(self.name)

    @property
    def argument(self) -> syntax.Node:
        """The expression that `center` and `scale` are of."""
        return self.node

    @property
    def reads(self) -> list[str]:
        return self.node.columns

    def values(self, column: Callable[[str], AnyArray]) -> AnyArray:
        found = syntax.evaluate(self.argument, column)
        if found.dtype.kind != "f":
            raise InputError(f"{self.name} needs numbers, but {self.argument.text} holds text.")
        if isinstance(found, np.ndarray) and (wrong := ~np.isfinite(found)).any():
            place = first_index(wrong)
            given = (f"{x} is {np.broadcast_to(column(x), found.shape)[place]}" for x in self.reads)
            raise InputError(
                f"{self.argument.text} is {found[place]} where {' and '.join(given)}, for individual number "
                f"{place[0]}. Correct the data, or change the formula."
            )
        return found


@dataclasses.dataclass(frozen=True)
class Basis(Transformed):
    """A call that makes several columns. Each has the prior of an effect of one."""

    @property
    def argument(self) -> syntax.Node:
        return self.node.arguments[0]

    @property
    def options(self) -> dict[str, tuple[float, ...]]:
        return syntax.options_of(self.node)

    @property
    def unit(self) -> float:
        return 1.0

    def _count(self, name: str, default: int, least: int = 1) -> int:
        count, *more = self.options.get(name, (default,))
        if more or count % 1 or not least <= count <= _MOST_COLUMNS:
            raise InputError(
                f"In {self.name}, {name} must be a whole number from {least} to {_MOST_COLUMNS}."
            )
        return int(count)


@dataclasses.dataclass(frozen=True)
class Steps(Basis):
    """steps(x, [a, b]): a level for each interval. A cut belongs to the interval that it begins."""

    @property
    def cuts(self) -> tuple[float, ...]:
        if "cuts" not in self.options:
            raise InputError(f"{self.name} has no cuts. List them, as in steps(years, [5, 10]).")
        return self.options["cuts"]

    def labels(self, is_whole: bool) -> list[str]:
        x, cuts = self.argument.text, [f"{cut:g}" for cut in self.cuts]
        between = [f"{low}<={x}<{high}" for low, high in itertools.pairwise(cuts)]
        return [f"{x}<{cuts[0]}", *between, f"{x}>={cuts[-1]}"][not is_whole :]

    def coded(self, values: AnyArray, is_whole: bool) -> list[AnyArray]:
        passed = sum((values >= cut - 1e-9 * abs(cut)).astype(int) for cut in self.cuts)
        numbers = range(not is_whole, len(self.cuts) + 1)
        return [namespace(values).equal(passed, number).astype(float) for number in numbers]


@dataclasses.dataclass(frozen=True)
class Curve(Basis):
    """bs, ns or poly: a smooth function that is zero at `center`.

    Attributes:
        knots: those of a spline, between its two boundaries. Beyond those it goes on in a straight line if it
            is natural, and else keeps its value.
    """

    knots: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        knots, given = self.knots, self.options
        if knots is None and "boundary" in given and self.num_knots == len(given.get("knots", ())):
            knots = self._knots_for(np.array(given["boundary"]))
        object.__setattr__(self, "knots", knots and tuple(knots))

    @property
    def _degree(self) -> int:
        """Also how many more columns than inner knots there are."""
        return self._count("degree", {"bs": 3, "poly": 2}.get(str(self.node.function), 1))

    @property
    def num_knots(self) -> int:
        if "knots" in self.options or self.node.function == "poly":
            return len(self.options.get("knots", ()))
        return self._count("df", max(self._degree, 3), self._degree) - self._degree

    def fitted_to(self, values: Float[np.ndarray, " row"]) -> "Curve":
        """Fill in the knots of a spline."""
        if self.knots is not None or self.node.function == "poly":
            return self
        return dataclasses.replace(self, knots=self._knots_for(values))

    def _knots_for(self, values: Float[np.ndarray, " row"]) -> tuple[float, ...]:
        """Unless they are given, the boundaries are the ends of the values, and the knots their quantiles."""
        ends = self.options.get("boundary", (values.min(), values.max()))
        low, high = ends[0], ends[-1]
        shares = np.linspace(0, 1, self.num_knots + 2)[1:-1]
        inner = self.options.get("knots", np.quantile(values.clip(low, high), shares))
        knots = tuple(map(float, (low, *inner, high)))
        if (np.diff(knots) <= 0).any():
            spelt = ", ".join(f"{x:g}" for x in knots)
            raise InputError(
                f"The knots of {self.name}, with its boundaries, would be {spelt}. They must rise. "
                "Use a smaller df, or list knots within the range of the values."
            )
        return knots

    def labels(self, is_whole: bool) -> list[str]:
        return [f"{self.name}[{number + 1}]" for number in range(self.num_knots + self._degree)]

    def _spline(self, values: AnyArray) -> np.ndarray:
        from scipy import interpolate  # slow to import

        if self.knots is None or not isinstance(values, np.ndarray):
            raise InputError(
                f"{self.name} needs its knots, and values that are not traced. Use the model of a fit, or "
                "give knots= and boundary= in the formula; and call cj.prepare outside any transformation."
            )
        inside, degree = values.clip(self.knots[0], self.knots[-1]), self._degree
        if self.node.function == "bs":
            padded = np.pad(self.knots, degree, "edge")
            return interpolate.BSpline(padded, np.eye(len(padded) - degree - 1), degree)(inside)
        spline = interpolate.CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        return spline(inside) + (values - inside)[..., None] * spline(inside, 1)

    def coded(self, values: AnyArray, is_whole: bool) -> list[AnyArray]:
        center = 0.0 if is_whole else self.center or 0.0
        if self.node.function == "poly":
            standard = (values - center) / (self.scale or 1.0)
            return [standard**power for power in range(1, self._degree + 1)]
        basis = self._spline(values)
        basis = basis if is_whole or self.center is None else basis - self._spline(np.array(center))
        return list(np.moveaxis(basis, -1, 0)[1:])


def kind_of(node: syntax.Node) -> type[Covariate]:
    """Return the class of a factor."""
    if node.kind == "column" or node.function in ("factor", "C"):
        return Covariate
    if node.function in syntax.BASES:
        return Steps if node.function == "steps" else Curve
    return Transformed
