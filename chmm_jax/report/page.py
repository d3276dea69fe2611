"""The report: one HTML file that needs nothing else, or its figures, tables and methods as files."""

import functools
import io
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from chmm_jax.errors import InputError, check_choice
from chmm_jax.report import sections, style
from chmm_jax.report.blocks import Bars, Pictures, Table
from chmm_jax.results import methods
from chmm_jax.results.answers import overview
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.storage import config, output
from chmm_jax.storage.output import write_csv

FORMATS = ("pdf", "svg", "png")
_DOTS_PER_INCH = 300

Writer = Callable[[Path], None]


def _svg(picture: style.Picture) -> str:
    """Keep text as text, so that the browser can draw alphabets that Matplotlib has no font for."""
    buffer = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": picture.title}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = style.alone(picture)
        nothing = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        box = figure.get_tightbbox().padded(0.06)
        figure.savefig(buffer, format="svg", metadata=nothing, bbox_inches=box)
    drawn = buffer.getvalue()
    return drawn[drawn.index("<svg") :]


def render(fit: Interpreted) -> str:
    """Return the page."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("chmm_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("page.html").render(
        fit=fit,
        study=Path(fit.panel.source.get("file", "")).name,
        answers=fit.answers(),
        questions=overview.QUESTIONS,
        sections=sections.of_fit(fit),
        kind=methods.kind_of(fit.model),
        svg=_svg,
        configuration=config.dumps(fit.panel, fit.model, fit.settings),
    )


def _save(make: Callable[[], Figure], path: Path) -> None:
    """Text stays text, which a journal can search and edit."""
    with (
        matplotlib.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}),
        output.writing(path) as file,
    ):
        make().savefig(file, format=path.suffix[1:], dpi=_DOTS_PER_INCH)


def _writers(
    block: Table | Pictures | Bars, format: str, interval: float
) -> Iterator[tuple[str, Writer]]:
    """Yield the end of each file's name, and what writes it."""
    parts = list(block.parts(interval))
    count = sum(map(callable, parts))
    for number, part in enumerate(parts, 1):
        if isinstance(part, pd.DataFrame):
            yield ".csv", functools.partial(write_csv, table=part, index=False)
        else:
            yield f"-{number}" * (count > 1) + f".{format}", functools.partial(_save, part)


def write_files(fit: Interpreted, folder: Path, format: str, overwrite: bool) -> list[Path]:
    """Write them all, or none if any would replace a file unasked. A file is named after its title."""
    check_choice("format", format, FORMATS)
    writers: dict[Path, Writer] = {
        folder / "methods.txt": functools.partial(output.write_text, text=f"{fit.methods()}\n")
    }
    for anchor, section in sections.of_fit(fit).items():
        for block in (x for x in section.blocks if isinstance(x, Table | Pictures | Bars)):
            stem = re.sub(r"\W+", "-", f"{anchor} {block.title}".lower().replace("'", ""))
            for end, writer in _writers(block, format, fit.interval):
                writers[folder / f"{stem}{end}"] = writer
    output.check_targets(writers, fit.panel, overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder."
        ) from error
    for path, writer in writers.items():
        writer(path)
    return list(writers)
