"""Read covariates: one value for each individual, or one for each individual and step."""

import dataclasses

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError
from chmm_jax.inference.panel import Panel
from chmm_jax.io import limits
from chmm_jax.io.reader.columns import MISSING, Column, among, fold, folded, matches
from chmm_jax.io.reader.grid import Grid
from chmm_jax.io.reader.layouts import Visits
from chmm_jax.io.reader.levels import spell_values
from chmm_jax.io.reader.merging import Placement
from chmm_jax.io.reader.names import group_spellings
from chmm_jax.io.reader.numbers import read_numbers, spelling_key
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.wording import counted, listed, option, quoted


def read_covariates(
    visits: Visits,
    grid: Grid,
    attended: np.ndarray,
    options: Options,
    like: Panel | None,
    notes: list[str],
) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """Return each covariate as [individual] or [individual, step], and the categories of each."""
    arrays, categories = {}, {}
    for name, column in visits.covariates.items():
        values, codes = _code(column, name, options, like)
        if values.dtype.kind == "U":
            categories[name] = values.tolist()
        plain = len(codes) < len(attended)  # a single column of a wide table
        required = np.ones(len(codes), bool) if plain else attended
        codes, constant = _fill(column, name, codes, required, visits, notes)
        if constant is None:
            if plain:
                column, codes = _repeated(column, codes, len(attended) // len(codes))
            placement = Placement(visits, grid, codes >= 0, options.conflicts, by_process=False)
            constant = _over_time(column, name, codes, placement, visits, notes)
        limits.check_grid(constant.shape[0], constant[0].size, values.itemsize)
        arrays[name] = values[constant]
    return arrays, categories


def _repeated(column: Column, codes: np.ndarray, times: int) -> tuple[Column, np.ndarray]:
    """Repeat a plain column for each time, so that rows which share an id can be compared."""
    cells = np.tile(column.codes, times)
    column = dataclasses.replace(column, headers=column.headers * times, codes=cells)
    return column, np.tile(codes, times)


def _code(
    column: Column, name: str, options: Options, like: Panel | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct numbers or categories, and the code of each cell, −1 for missing."""
    numbers = read_numbers(column)
    extra = [spelling_key(spelling) for spelling in options.missing]
    present = ~among(folded(column.text), MISSING | set(extra)) & (column.counts() > 0)
    if extra:
        present &= ~among(pa.array(spell_values(column, numbers)), extra)
    words = present & np.isnan(numbers)
    earlier = {} if like is None else like.source
    known = {fold(key): value for key, value in earlier.get("categories", {}).items()}.get(
        fold(name)
    )
    was_read = fold(name) in map(fold, earlier.get("options", {}).get("covariates", ()))

    codes = np.full(len(numbers), -1, np.int32)
    mostly_words = 2 * words.sum() >= max(present.sum(), 1)
    if known or name in options.categorical or (mostly_words and not was_read):
        numbers[matches(column.text, r"0\d+")] = np.nan  # a code such as 007 keeps its zeros
        spelled = pa.array(spell_values(column, numbers)).filter(present)
        names, codes[present] = group_spellings(spelled, column.counts()[present])
        if len(names) > limits.MAX_CATEGORIES:
            raise InputError(
                f"The covariate {name!r} has {len(names):,} categories, such as that in "
                f"{column.cite_first(present)}, and the limit is {limits.MAX_CATEGORIES:,}. Merge "
                f"them, or leave it out of {option('covariates')}."
            )
        if known:
            places = {fold(category): index for index, category in enumerate(known)}
            codes[present] = np.array([places.get(fold(n), -1) for n in names])[codes[present]]
            if (unknown := present & (codes < 0)).any():
                raise InputError(
                    f"The value in {column.cite_first(unknown)} is not a category that {name!r} "
                    f"had in the earlier data: {listed(known, 30)}. Change it to one of those."
                )
        return np.array(known or names, str), codes[column.codes]
    if words.any():
        raise InputError(
            f"The covariate {name!r} is numeric, but the value in {column.cite_first(words)} is "
            f"not a number. Correct it, name it in {option('missing')}, or name the covariate in "
            f"{option('categorical')}."
        )
    values, codes[present] = np.unique(numbers[present], return_inverse=True)
    return values, codes[column.codes]


def _fill(
    column: Column,
    name: str,
    codes: np.ndarray,
    required: np.ndarray,
    visits: Visits,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray | None]:
    """Fill gaps where an individual has one value, and refuse other gaps.

    Returns:
        The codes, and each individual's own if the covariate never changes within one.
    """
    individual = visits.individual[: len(codes)]
    present = codes >= 0
    own = np.full(len(visits.ids), -1, np.int32)
    own[individual[present]] = codes[present]
    varies = np.zeros(len(own), bool)
    varies[individual[present & (own[individual] != codes)]] = True
    gaps = required & ~present
    unfilled = (gaps & varies[individual]) | (own < 0)[individual]
    if unfilled.any():
        cell = int(np.argmax(unfilled))
        reason = "changes over time" if varies[individual[cell]] else "is given nowhere else"
        raise InputError(
            f"The covariate {name!r} is missing in {column.cite(cell)}, and for individual "
            f"{quoted(visits.ids[individual[cell]])} it {reason}. Fill it in, or leave it out of "
            f"{option('covariates')}."
        )
    if gaps.any():
        notes.append(
            f"The covariate {name!r} was missing in {counted(int(gaps.sum()), 'cell')}, which took "
            "the one value that the individual has elsewhere."
        )
    return np.where(gaps, own[individual], codes), None if varies.any() else own


def _over_time(
    column: Column,
    name: str,
    codes: np.ndarray,
    placement: Placement,
    visits: Visits,
    notes: list[str],
) -> np.ndarray:
    """Return the codes as [individual, step], or as [individual] if merging left no change."""
    placed, set_aside = placement.place(column, codes, notes)
    seen = placed >= 0
    if not seen.any(1).all():
        raise InputError(
            f"The covariate {name!r} has only conflicting values for individual "
            f"{quoted(visits.ids[np.argmin(seen.any(1))])}. Correct them, or pass "
            f"{option('conflicts')} with 'first' or 'last'."
        )
    if set_aside:
        notes.append(
            f"Where visits shared a step, the covariate {name!r} kept the value nearest the grid "
            f"time, which set aside {counted(set_aside, 'differing value')}."
        )
    steps = np.arange(placed.shape[1], dtype=np.int32)
    latest = np.maximum.accumulate(
        np.where(seen, steps, seen.argmax(1)[:, None].astype(np.int32)), 1
    )
    carried = np.take_along_axis(placed, latest, 1)
    if (carried == carried[:, :1]).all():
        return carried[:, 0]
    notes.append(
        f"The covariate {name!r} changes over time. Its value is carried forward from the last "
        "visit over steps without one, and back before the first."
    )
    return carried
