"""The report: one HTML file that needs nothing else."""

from pathlib import Path

import jinja2

from chmm_jax.report import blocks, sections
from chmm_jax.results import methods
from chmm_jax.results.answers import overview
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.storage import config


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
        svg=blocks.svg,
        configuration=config.dumps(fit.panel, fit.model, fit.settings),
    )
