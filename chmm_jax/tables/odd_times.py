"""Refuse a time that lies so far from the others that it may be a slip, or stand for an unknown one."""

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.tables import doubts
from chmm_jax.tables.columns import Column
from chmm_jax.tables.numbers import spelling_key
from chmm_jax.tables.options import Options
from chmm_jax.tables.wording import option

_FAR_APART = 10
"""How many times as long as all the rest of the study a gap must be for one individual's time to be odd."""
_FEW_OTHERS = 3
_TWENTY_YEARS = 7305
_SHORT_CODES = (88, 99)  # Other numbers below 100, such as week 96, are usual in schedules.


def odd_times(time: np.ndarray, individual: np.ndarray, are_dates: bool) -> np.ndarray:
    """Return the doubtful times, given the `time` of each row and whose it is."""
    distinct, counts = np.unique(time, return_counts=True)
    if len(distinct) < 3:
        return distinct[:0]
    if not are_dates and len(codes := _codes(distinct, counts)):
        return codes
    cut = int(np.argmax(gaps := np.diff(distinct))) + 1
    gap, rest = gaps[cut - 1], np.ptp(distinct) - gaps[cut - 1]
    is_placeholder = are_dates and gap > max(rest, _TWENTY_YEARS)
    if gap <= _FAR_APART * rest and not is_placeholder:
        return distinct[:0]
    is_early = 2 * cut < len(distinct)
    odd, is_odd = (
        (distinct[:cut] if is_early else distinct[cut:]),
        (time < distinct[cut]) == is_early,
    )
    whose, others = np.unique(individual[is_odd]), np.unique(individual[~is_odd])
    is_slip = len(whose) == 1 and len(others) > _FEW_OTHERS and np.isin(whose, others).all()
    return odd if len(odd) <= 2 and (is_placeholder or is_slip) else odd[:0]


def _codes(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the numbers such as 999 or −99 that the other times do not account for."""
    is_long = np.abs(distinct) > 100
    is_suspect = np.isin(np.abs(distinct), _SHORT_CODES)
    for index in (*range(len(distinct))[:3], *range(len(distinct))[-3:]):
        is_suspect[index] |= is_long[index] and doubts.looks_like_a_code(distinct[index])
    rest = distinct[~is_suspect]
    is_far = len(rest) > 1 and np.maximum(distinct - rest[-1], rest[0] - distinct) > np.ptp(rest)
    is_unlikely = is_long & doubts.numeric_codes(distinct, counts, "amounts")
    return distinct[(is_suspect & is_far) | is_unlikely]


def refuse_odd(column: Column, is_odd: np.ndarray, if_unknown: str, options: Options) -> None:
    """Refuse the first marked cell that `not_missing` does not name."""
    accepted = doubts.spellings_for(options.not_missing, column.headers[0])
    for cell in np.flatnonzero(is_odd)[np.unique(column.codes[is_odd], return_index=True)[1]]:
        if spelling_key(column.value(cell)) not in accepted:
            raise InputError(
                f"The time in {column.cite(cell)} lies far from the others. If it is a slip, correct it. "
                f"If it stands for an unknown time, {if_unknown}. If it is true, pass "
                f"{option('not_missing')} with {column.value(cell)!r}."
            )
