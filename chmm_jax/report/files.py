"""The report's figures, tables and methods as files of their own."""

import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from chmm_jax.errors import InputError, check_choice
from chmm_jax.report import sections, style
from chmm_jax.report.blocks import Block
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.storage import atomic, run_files
from chmm_jax.storage.csv_text import write_csv

FORMATS = ("pdf", "svg", "png")
_DOTS_PER_INCH = 300

Writer = Callable[[Path], None]


def _save(make: Callable[[], Figure], path: Path) -> None:
    """Text stays text, which a journal can search and edit."""
    with (
        matplotlib.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}),
        atomic.writing(path) as file,
    ):
        make().savefig(file, format=path.suffix[1:], dpi=_DOTS_PER_INCH)


def _figures(block: Block, interval: float) -> list[Callable[[], Figure]]:
    """Return what draws the block: several figures, if one has no room for it all."""
    if block["kind"] == "pictures":
        listed, most = block["pictures"], style.MOST_PANELS
        options = bool(block["key"]), block["title"], block["caption"]
        return [
            functools.partial(style.panels, listed[start : start + most], *options)
            for start in range(0, len(listed), most)
        ]
    if block["kind"] == "bars":
        rows, most = block["quantities"].head(len(block["rows"])), style.MOST_ROWS
        labels = (
            lambda row: row.description,
            f"median and {100 * interval:g}% interval",
            block["one"] is not None,
            block["title"],
        )
        return [
            functools.partial(style.forest, rows.iloc[start : start + most], *labels)
            for start in range(0, len(rows), most)
        ]
    return []


def _of_block(block: Block, format: str, interval: float) -> Iterator[tuple[str, Writer]]:
    """Yield the end of each file's name, and what writes it."""
    figures = _figures(block, interval)
    for number, make in enumerate(figures, 1):
        yield f"-{number}" * (len(figures) > 1) + f".{format}", functools.partial(_save, make)
    if block["kind"] == "bars":
        table = block["quantities"].filter(["description", "median", "lower", "upper", "clear"])
        yield ".csv", functools.partial(write_csv, table=table, index=False)
    if block["kind"] == "table":
        table = pd.DataFrame(block["rows"], columns=[x or "row" for x in block["columns"]])
        yield ".csv", functools.partial(write_csv, table=table, index=False)


def write(fit: Interpreted, folder: Path, format: str, overwrite: bool) -> list[Path]:
    """Write them all, or none if any would replace a file unasked. A file is named after its title."""
    check_choice("format", format, FORMATS)
    writers: dict[Path, Writer] = {
        folder / "methods.txt": functools.partial(atomic.write_text, text=f"{fit.methods()}\n")
    }
    for anchor, section in sections.of_fit(fit).items():
        for block in (x for x in section.blocks if "title" in x):
            stem = re.sub(r"\W+", "-", f"{anchor} {block['title']}".lower().replace("'", ""))
            for end, writer in _of_block(block, format, fit.interval):
                writers[folder / f"{stem}{end}"] = writer
    run_files.protect_inputs(writers, [fit.panel.source.get("file")])
    run_files.protect_runs(writers)
    for path in writers:
        atomic.check_free(path, overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder."
        ) from error
    for path, writer in writers.items():
        writer(path)
    return list(writers)
