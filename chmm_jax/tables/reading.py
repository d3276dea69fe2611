"""Read a table of individuals, visits and results into a panel.

The work goes one way: a source becomes factorised columns, a layout turns those into visits, the
visits get steps on a grid or in continuous time, and each channel and covariate is coded and put in
its places.
"""

import os
from typing import Any

import pandas as pd

from chmm_jax.errors import InputError
from chmm_jax.options import takes_options
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import repeats, spacing
from chmm_jax.tables.amounts import with_decimal_mark
from chmm_jax.tables.assembling import assemble
from chmm_jax.tables.layouts import read_visits
from chmm_jax.tables.merging import Conflict
from chmm_jax.tables.options import Options, resolve
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.sources import is_frame, read_table
from chmm_jax.tables.wording import option


@takes_options(Options)
def read_panel(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    like: Panel | None = None,
    **options: object,
) -> Panel:
    """Read a table, code its results, and put its visits on a regular time grid or keep their times.

    Nothing is guessed. `Panel.notes` says what was done, and a table that is ambiguous is refused.

    Args:
        source: a data frame of pandas or polars, or the path of a text table, a workbook, or a
            Parquet, Stata, SPSS, SAS or R file. It may be compressed.
        like: an earlier panel, whose options are the defaults and whose grid and coding are kept.
        {options}

    Raises:
        InputError: if the table is ambiguous, past a limit, or does not fit the options.

    Example:
        >>> import pandas as pd, chmm_jax as cj
        >>> table = pd.DataFrame({"id": ["a", "a", "b"], "week": [0, 2, 0], "swab": ["no", "yes", "yes"]})
        >>> panel = cj.read_panel(table, id="id", time="week", channels=["swab"], step=2)
        >>> panel.levels, panel.observations[..., 0].tolist()
        ((('no', 'yes'),), [[0, 1], [1, -1]])
    """
    resolved = resolve(options, like)
    try:
        return _read(source, resolved, like)
    except Conflict as conflict:
        advice = repeats.advice(source, resolved)
        raise InputError(f"{conflict.finding} {advice}" if advice else str(conflict)) from None


def _read(source: Any, options: Options, like: Panel | None) -> Panel:
    remarks = Remarks()
    table = with_decimal_mark(read_table(source, options, remarks), options, like, remarks)
    visits = read_visits(table, options, like, remarks)
    del table  # Its columns can be large.
    options = spacing.with_step_in_table_units(options, visits)
    panel, has_repeats = assemble(visits, options, like, remarks)
    if has_repeats and options.conflicts == "error" and (advice := repeats.advice(source, options)):
        raise InputError(
            f"Some individuals have two rows with results at one time. {advice} If such rows only repeat "
            f"each other, pass {option('conflicts')} with 'first'."
        )
    if not is_frame(source):
        panel.source["file"] = os.path.abspath(os.path.expanduser(source))
    return panel
