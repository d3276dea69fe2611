"""How the columns of the linear predictors are reported: their rows, and their names in sentences."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from chmm_jax.model.covariates import Covariate
from chmm_jax.model.formulas.factors import Curve
from chmm_jax.model.formulas.predictor import ROLES, Column
from chmm_jax.model.structure import BaseModel
from chmm_jax.posterior.jackknife import POSITIVE
from chmm_jax.results import wording
from chmm_jax.results.intervals import Row

RANDOM_SDS = tuple(f"{role}_random_sd" for role in ROLES)


def estimated(
    model: BaseModel, role: str, channel: int | None = None
) -> Iterator[tuple[int, str, Column]]:
    """Yield the number, the name and the column of each term but the offsets; or of those on a channel."""
    predictor = model.predictor(role)
    for number, (name, column) in enumerate(zip(predictor.terms, predictor.columns, strict=True)):
        if column.kind != "offset" and (channel is None or channel in column.channels):
            yield number, name, column


def row(column: Column, labels: dict[str, str], values: Float[np.ndarray, " draw"]) -> Row:
    """Return the row of a coefficient. The size of a random effect's coefficient is its SD."""
    if column.group is None:
        return Row(labels, values)
    quantity = f"{labels['quantity'].partition('_')[0]}_random_sd"
    return Row(labels | {"quantity": quantity}, abs(values), POSITIVE)


def columns(model: BaseModel) -> dict[str, Column]:
    """Return the column of each term."""
    return {name: column for role in ROLES for _, name, column in estimated(model, role)}


def is_part_of_a_curve(column: Column) -> bool:
    """Say whether it is a column of a spline or a polynomial, and so means little alone."""
    return any(isinstance(factor, Curve) for factor in column.factors)


def _of_factor(factor: Covariate, is_whole: bool, place: int) -> str:
    if factor.levels:
        return (
            f"{wording.name(factor.name)} {wording.quoted(factor.levels[place + (not is_whole)])}"
        )
    return wording.name(factor.labels(is_whole)[place])


def spelt(model: BaseModel, term: str, sd: str = "") -> str:
    """Return `arm "drug"`, `age (one SD, 10.5)`, `arm "drug" × age` or `the random intercept of centre`."""
    column = columns(model)[term]
    product = " × ".join(map(_of_factor, column.factors, column.are_whole, column.places))
    if column.group is None:
        return product + (f" (one SD, {float(sd):,.5g})" if sd else "")
    group = wording.name(column.group)
    return (
        f"the random slope of {product} by {group}"
        if product
        else f"the random intercept of {group}"
    )


def change(model: BaseModel, term: str, sd: str) -> str:
    """Say which change a ratio is for, as in `where arm is "drug" and not "sham"`."""
    column = columns(model)[term]
    if len(column.factors) > 1:
        return f"for the interaction {spelt(model, term)}"
    factor, name = column.factors[0], wording.name(column.factors[0].name)
    if factor.levels:
        own, first = (wording.quoted(factor.levels[x]) for x in (1 + column.places[0], 0))
        return f"where {name} is {own} and not {first}"
    if len(labels := factor.labels(True)) > 1:
        return f"where {spelt(model, term)} and not {wording.name(labels[0])}"
    return f"for each {wording.number(float(sd)) if sd else 'unit'} more of {name}"
