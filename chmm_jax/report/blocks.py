"""The things that a section of the page is made of, as plain data for its template.

A block that has a `title` can also be saved as a file, which is named after it.
"""

import io
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd

from chmm_jax.report import style
from chmm_jax.results import wording

Block = dict[str, Any]
_MOST_PICTURES, _MOST_BARS, _MOST_ROWS = 48, 64, 400


def heading(words: str) -> Block:
    return {"kind": "heading", "text": words}


def text(words: str) -> Block:
    return {"kind": "text", "text": words}


def bullets(items: Iterable[str | tuple[str, str]]) -> Block:
    """List sentences. A pair is a finding and its remedy."""
    return {"kind": "bullets", "entries": [(x, "") if isinstance(x, str) else x for x in items]}


def _left_out(count: int, most: int, where: str) -> str:
    return f"The first {most} of {count:,} are shown. {where}" if count > most else ""


def table(
    title: str, columns: Sequence[str], rows: Iterable[Sequence], is_folded: bool = False
) -> Block:
    """Tabulate text. A folded table stays closed behind its title."""
    rows = list(rows)
    note = _left_out(len(rows), _MOST_ROWS, "chmm-jax report --files writes them all.")
    return {
        "kind": "table",
        "title": title,
        "columns": columns,
        "rows": rows,
        "shown": rows[:_MOST_ROWS],
        "is_folded": is_folded,
        "note": note,
    }


def svg(picture: style.Picture) -> str:
    """Keep text as text, so that the browser can draw alphabets that Matplotlib has no font for."""
    buffer = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": picture.title}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, nothing = style.alone(picture), dict.fromkeys(("Date", "Creator", "Format", "Type"))
        box = figure.get_tightbbox().padded(0.06)
        figure.savefig(buffer, format="svg", metadata=nothing, bbox_inches=box)
    drawn = buffer.getvalue()
    return drawn[drawn.index("<svg") :]


def pictures(
    title: str,
    listed: Sequence[style.Picture],
    key: Sequence[tuple[str, str]] = (),
    caption: str = "",
) -> Block:
    """Show pictures side by side, under a `key` of colours. A file has the `caption` in place of one."""
    return {
        "kind": "pictures",
        "title": title,
        "caption": caption,
        "pictures": listed,
        "shown": listed[:_MOST_PICTURES],
        "key": key,
        "note": _left_out(len(listed), _MOST_PICTURES, ""),
    }


def key_to_clusters(count: int) -> list[tuple[str, str]]:
    """Return each cluster's colour and name, if there are several."""
    return [(style.look(m)["color"], f"cluster {m}") for m in range(count)] if count > 1 else []


def estimate(row: Any, is_share: bool) -> str:
    """Spell a row's median and interval."""
    ends = row["lower"], row["median"], row["upper"]
    if np.isnan(ends).any():
        return "no members"
    return wording.with_interval(*ends) if is_share else wording.estimate(*ends)


def bars(title: str, quantities: pd.DataFrame, are_ratios: bool) -> Block:
    """Show rows of a table of quantities, each with its description and a bar for its interval.

    Shares lie on a scale from zero to one, and ratios on a logarithmic one with a line at one.
    """
    note = _left_out(len(quantities), _MOST_BARS, "quantities.csv has all.")
    rows = quantities.head(_MOST_BARS)
    places, one = rows[["lower", "median", "upper"]].to_numpy(float), None
    if are_ratios:
        logs = np.log(places.clip(1e-30, 1e30))
        low, high = logs.min(initial=-0.5), logs.max(initial=0.5)
        places, one = (logs - low) / (high - low), round(3 - 94 * low / (high - low), 1)
    shown = [
        {
            "label": row["description"],
            "colour": style.look(row["cluster"])["color"],
            "places": (3 + 94 * place).round(1).tolist(),
            "estimate": estimate(row, not are_ratios),
            "is_faint": not row.get("clear", True),
        }
        for row, place in zip(rows.to_dict("records"), places, strict=True)
    ]
    return {
        "kind": "bars",
        "title": title,
        "quantities": quantities,
        "rows": shown,
        "one": one,
        "note": note,
    }
