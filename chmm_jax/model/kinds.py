"""How the options of a model are written on the command line."""

from chmm_jax.model.constraints import COLUMNS
from chmm_jax.options import Kind, parse_assignments, parse_lists, parse_names, parse_number


def rows(name: str, metavar: str) -> Kind:
    """Return the kind of a constraint, whose flag gives one row. A probability that is left out is one."""

    def parse_row(text: str) -> list[str | float]:
        cells, columns = parse_names(text), COLUMNS[name]
        if columns[-1] == "probability" and len(cells) == len(columns) - 1:
            return [*cells, 1.0]
        if len(cells) != len(columns):
            raise ValueError(f"{text!r} is not of the form {metavar}.")
        return [*cells[:-1], parse_number(cells[-1]) if columns[-1] == "probability" else cells[-1]]

    return Kind(metavar, lambda *texts: list(map(parse_row, texts)), repeats=True)


NO_FLAG, NAMES = Kind(""), Kind("A,B", parse_names)
NAMES_OR_NONE = Kind("A,B", lambda text: [] if text == "none" else parse_names(text))
SOURCES = Kind(
    "PROCESS=A,B", lambda *texts: {} if texts == ("none",) else parse_lists(*texts), repeats=True
)


def _entries(text: str) -> dict[str, object]:
    """Read "transition_effect; term=arm; over=from_state,to_state"."""
    parts = [part.strip() for part in text.split(";") if part.strip()]
    given = parse_assignments(*(part if "=" in part else f"parameter={part}" for part in parts))
    found: dict[str, object] = {}
    for key, value in given.items():
        key, names = key.strip(), parse_names(value)
        if key in ("center", "scale"):
            found[key] = parse_number(value)
        else:
            found[key] = [int(x) if key == "cluster" and x.isdigit() else x for x in names]
    return found


FORMULAS = Kind("KEY=FORMULA", parse_assignments, repeats=True)
ENTRIES = Kind("PARAMETER;AXIS=A,B", lambda *texts: list(map(_entries, texts)), repeats=True)
