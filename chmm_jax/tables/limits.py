"""The largest tables that are read, and the checks that refuse larger ones before allocating."""

from chmm_jax.errors import InputError, option

MAX_FILE_BYTES = 4 * 2**30
MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_ROWS = 200_000_000
MAX_STEPS = 50_000
MAX_LEVELS = 100  # so that a symbol fits in int8
MAX_UNCERTAIN_LEVELS = 30  # so that each has a bit of an int32
MAX_CATEGORIES = 1_000
MAX_GRID_BYTES = 4 * 2**30

# A numeric channel with more distinct values than these is taken for a measurement.
MAX_WHOLE_LEVELS = 20
MAX_FRACTIONAL_LEVELS = 10

_SHRINK = "Keep only the columns and the individuals that you need"


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB"


def check_file(name: str, size: int) -> None:
    """Refuse a file that is too large to hold in memory."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{name} holds {_size(size)}, and the limit is {_size(MAX_FILE_BYTES)}. {_SHRINK}."
        )


def check_workbook(name: str, size: int) -> None:
    """Refuse a workbook that unpacks to too much."""
    if size > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{name} unpacks to {_size(size)}, and the limit for a workbook is "
            f"{_size(MAX_WORKBOOK_BYTES)}. Save the sheet as CSV."
        )


def check_rows(count: int) -> None:
    """Refuse a table with too many rows."""
    if count > MAX_ROWS:
        raise InputError(f"The table has {count:,} rows, and the limit is {MAX_ROWS:,}. {_SHRINK}.")


def check_steps(count: float, step: float, latest: str) -> None:
    """Refuse a grid with too many steps. `latest` is the visit that ends it."""
    if count > MAX_STEPS:
        raise InputError(
            f"With a step of {step:g} the grid would have {count:,.0f} steps, and the limit is "
            f"{MAX_STEPS:,}. The latest visit is in {latest}. Correct it if it is wrong, or pass a "
            f"larger {option('step')}: 86400 turns seconds into days."
        )


def check_grid(individuals: int, steps: int, bytes_per_step: int) -> None:
    """Refuse a grid that would take too much memory."""
    size = individuals * steps * bytes_per_step
    if size > MAX_GRID_BYTES:
        raise InputError(
            f"A grid of {individuals:,} individuals and {steps:,} steps would take about "
            f"{_size(size)}, and the limit is {_size(MAX_GRID_BYTES)}. Pass a larger step= "
            "(--step), or origin='first-visit' (--origin first-visit) if individuals start at "
            "different times."
        )
