"""Decide which rows of a table are visits, and whose."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from chmm_jax.errors import InputError, counted, listed
from chmm_jax.tables import missing
from chmm_jax.tables.columns import Column, fold, folded, group_spellings, matches
from chmm_jax.tables.context import Context
from chmm_jax.tables.headers import Table, form_status, id_columns, is_checkbox, locate
from chmm_jax.tables.options import Options

_TOTAL = r"(?:(?:grand )?totals?|sum|mean|average|median|sd|count):?"


def with_one_id(table: Table, context: Context) -> Table:
    """If several columns name the individual together, add a column of ids such as "A/1"."""
    options = context.options
    if not options.id or len(positions := id_columns(table.header, options)) == 1:
        return table
    parts = [table.columns[position] for position in positions]
    names, codes = zip(*(read_names(part, context) for part in parts), strict=True)
    absent = np.any([part.absent() for part in parts], axis=0)
    distinct, which = np.unique(np.where(absent, -1, codes).T, axis=0, return_inverse=True)
    # A backslash keeps "A/1" with "2" apart from "A" with "1/2".
    escaped = [[re.sub(r"[/\\]", r"\\\g<0>", name) for name in own] for own in names]
    ids = [
        "/".join(own[code] for own, code in zip(escaped, row, strict=True)) if row[0] >= 0 else ""
        for row in distinct.tolist()
    ]
    joined = Column((options.id,), pa.array(ids, pa.large_string()), which.ravel(), parts[0].rows)
    return Table([*table.header, options.id], table.columns | {len(table.header): joined})


def read_names(column: Column, context: Context) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the names in a column of ids, and the position among them of each row's.

    Ids are text: `007` and `7` are two, and so are `1.1` and `1.10`. Only among whole numbers is
    `7.0` taken for `7`.
    """
    text = column.text
    if matches(text, r"-?\d+(?:[.,]00?)?").all():
        text = pc.replace_substring_regex(text, r"[.,]0+$", "")
    names, groups = group_spellings(text, column.counts)
    if len(names) < len(text):
        chosen = pa.array(names, text.type).take(groups)
        if others := sorted(set(text.filter(pc.not_equal(text, chosen)).to_pylist())):
            context.note(
                f"In column {column.headers[0]!r}, {counted(len(others), 'name')} differed from "
                f"another only in letter case and counted as the same: {listed(others)}."
            )
    return tuple(names), groups[column.codes]


def without_unfilled_forms(table: Table, context: Context) -> Table:
    """Blank the checkboxes of REDCap forms that nobody filled in, which REDCap exports as unchecked."""
    options = context.options
    if options.layout == "wide":
        return table
    positions = [locate(table.header, name, "channels") for name in options.channels]
    boxes = [index for index in positions if is_checkbox(table.header[index])]
    if not boxes:
        return table
    unticked = np.all([_is_unticked(table.columns[i]) for i in boxes], axis=0)
    no_result = [table.columns[index].absent() for index in positions if index not in boxes]
    is_empty = np.all([unticked, *no_result], axis=0)
    undated = table.column(str(options.time), "time").absent()
    columns = dict(table.columns)
    for index in boxes:
        column = table.columns[index]
        status = form_status(table.header, index)
        unfilled = undated & is_empty & ~column.blank()
        if status is not None:
            own = [table.columns[i] for i in boxes if form_status(table.header, i) == status]
            is_ticked = ~np.all([_is_unticked(box) for box in own], axis=0)
            doubtful = ~undated & is_empty & ~column.blank()
            unfilled |= _never_opened(table.columns[status], doubtful, is_ticked, options)
        if unfilled.any():
            columns[index] = column.blanked(unfilled)
            context.note(
                f"In {counted(int(unfilled.sum()), 'row')}, no box is ticked and the form is "
                f"incomplete or has no time, so {table.header[index]!r} counted as missing: "
                f"{listed(column.rows[unfilled].tolist())}."
            )
    return Table(table.header, columns)


def _is_unticked(box: Column) -> np.ndarray:
    return box.is_among(["0", "unchecked", ""])[box.codes]


def _never_opened(
    status: Column, is_empty: np.ndarray, is_ticked: np.ndarray, options: Options
) -> np.ndarray:
    """Mark the empty rows whose form is incomplete, if the study completes the forms that it fills in."""
    name = status.headers[0]
    is_open = status.is_among(["0", "incomplete"])[status.codes]
    said_filled, said_unfilled = (
        bool(missing.spellings_for(entries, name) & {"0", "incomplete"})
        for entries in (options.not_missing, options.missing)
    )
    unfilled = (is_open | status.blank()) & is_empty
    if said_unfilled:
        return unfilled
    # Some studies never mark a form as complete.
    if said_filled or (is_open | status.blank()).all():
        return np.zeros_like(unfilled)
    if unfilled.any() and (is_open & is_ticked).any():
        cell = int(np.argmax(unfilled))
        raise InputError(
            f"The form in {status.cite(cell)} is incomplete and has no box ticked, though other incomplete "
            f"forms have. Its results may be missing. {missing.remedies(name, [status.value(cell) or '0'])}"
        )
    return unfilled


def without_totals(table: Table, context: Context) -> Table:
    """Skip the rows at the foot of a table that sum up the others, and say so in place of an id."""
    if not context.options.id:
        return table
    ids = table.column(context.options.id, "id")
    if (is_blank := ids.blank()).all():
        return table
    last = len(is_blank) - 1 - int(np.argmin(is_blank[::-1]))
    if not re.fullmatch(_TOTAL, fold(ids.value(last))):
        return table
    is_total = matches(folded(ids.text), _TOTAL) & (ids.counts == 1)
    is_at_the_foot = np.logical_and.accumulate((is_total[ids.codes] | is_blank)[::-1])[::-1]
    skipped = is_total[ids.codes] & is_at_the_foot
    if not (
        skipped & ~ids.is_among(["sd"])[ids.codes]
    ).any():  # Alone, SD is someone's initials, or a state.
        return table
    context.note(f"Skipped the summary that begins in {ids.cite(int(np.argmax(skipped)))}.")
    return table.take(~skipped)


def usable_rows(table: Table, context: Context) -> Table:
    """Skip the rows that hold no data, and refuse one whose results have no place.

    A row with an id, and covariates or the end of follow-up, needs no time.
    """
    options = context.options
    keys = {role: table.column(name, role) for role, name in options.keys.items()}
    rows = table.rows
    blank = np.all([column.blank() for column in table.columns.values()], axis=0)
    unplaced = np.any([np.zeros(len(rows), bool), *(key.absent() for key in keys.values())], axis=0)
    unplaced &= ~blank
    if unplaced.any():
        _check_results_placed(table, options, unplaced, keys)
        columns = [] if options.layout == "wide" else _covariates(table, options)
        gives_covariates = np.any([~column.absent() for column in columns], axis=0)
        unplaced &= ~gives_covariates | keys["id"].absent()
    if unplaced.any():
        context.note(
            f"Skipped {counted(int(unplaced.sum()), 'row')} with no data and no "
            f"{' or no '.join(keys)}, first row {rows[np.argmax(unplaced)]}."
        )
    keep = ~(blank | unplaced)
    if not keep.any():
        raise InputError("The table has no rows of data, so no individuals. Add rows to it.")
    if blank.any():
        context.note(
            f"Skipped {counted(int(blank.sum()), 'row')} with nothing in the columns read."
        )
    return table if keep.all() else table.take(keep)


def _covariates(table: Table, options: Options) -> list[Column]:
    keys = set(map(fold, options.keys.values()))
    names = [name for name in options.covariates if fold(name) not in keys]
    ends = list(table.ends(options).values())
    return [table.column(name, "covariates") for name in names] + ends


def _check_results_placed(
    table: Table, options: Options, unplaced: np.ndarray, keys: dict[str, Column]
) -> None:
    if options.layout == "wide":
        ids = {fold(name) for name in (options.id, *options.id_parts)}
        checks = [(c, unplaced) for c in table.columns.values() if fold(c.headers[0]) not in ids]
    else:
        checks = [(table.column(name, "channels"), unplaced) for name in options.channels]
        checks += [(cells, unplaced & keys["id"].absent()) for cells in _covariates(table, options)]
    for column, refused in checks:
        if (lost := refused & ~column.absent()).any():
            cell = int(np.argmax(lost))
            role, key = next((role, key) for role, key in keys.items() if key.absent()[cell])
            raise InputError(
                f"The {role} is missing in {key.cite(cell)}, but that row has data in column "
                f"{column.headers[0]!r}. Fill in the {role}, or delete the row."
            )
