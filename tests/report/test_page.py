"""The report of a stored run."""

import html
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import chmm_jax as cj
from chmm_jax.report import style
from chmm_jax.results import follow_up

STORED = Path(__file__).parents[1] / "storage" / "stored" / "version_1"


def test_the_report_is_offline_begins_with_the_verdict_and_the_answers_and_escapes_names(tmp_path):
    fit, tags = cj.load(STORED / "finished"), []
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    links = [
        value
        for _, attributes in tags
        for key, value in attributes.items()
        if key.endswith(("href", "src"))
    ]
    assert links and all(link.startswith(("#", "data:")) for link in links)
    assert (
        not {"script", "b"} & {tag for tag, _ in tags}
        and "&lt;b&gt;$skin$" in page
        and "鼻腔" in page
    )
    assert re.search("<h2>(.*?)</h2>", page)[1] == fit.verdict.headline
    first_screen = html.unescape(page[: page.index("<nav>")])
    for question, sentences in fit.answers().by_question().items():
        assert question in first_screen and all(x in first_screen for x in sentences)
    assert not re.search(r"\b(nan|inf)\b|\w\[\d+, ", re.sub("(?s)<(pre|image).*?>", "", page))
    assert '<span class="flag">(--samples),</span>' in page

    figure = cj.plots.cluster_sizes(fit)
    assert isinstance(figure, Figure)
    drawn = [np.nanmax(line.get_xdata()) for line in figure.axes[0].lines]
    np.testing.assert_allclose(
        drawn, fit.quantities().query("quantity == 'cluster_size'")["median"], rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph .* missing")  # one channel has a Chinese name
def test_every_plot_of_a_fit_can_be_saved(tmp_path):
    fit, trial = (cj.load(x / "finished") for x in (STORED, STORED.with_name("version_4")))
    for name in set(cj.plots.__all__) - {"selection", "power", "curves"}:
        given = {"incidence": [trial], "hazard_ratios": [trial], "effect": [trial, "arm"]}
        figure = getattr(cj.plots, name)(*given.get(name, [fit]))
        figure.savefig(tmp_path / f"{name}.svg")
        assert figure.axes and all(axes.has_data() or axes.texts for axes in figure.axes), name


def test_a_curve_fades_where_few_are_followed():
    fit = cj.load(STORED / "finished")
    observations = np.zeros((40, *fit.panel.observations.shape[1:]), np.int8)
    observations[9:, 2:] = -1
    panel = cj.Panel(
        observations,
        tuple(map(str, range(40))),
        fit.panel.channels,
        fit.panel.levels,
        fit.panel.times,
    )
    everyone = np.ones((40, 1))
    assert follow_up.well_followed(panel, everyone).tolist() == [[True, True, False, False]]
    faded, solid = cj.plots.courses(fit).axes[0].lines[:2]  # The stored fit has nine individuals.
    assert faded.get_alpha() < 0.5 and np.isnan(solid.get_ydata()).all()


def test_long_names_wrap_by_their_display_width():
    assert style.wrapped("鼻腔スワブ培養 of the nose", 8) == "鼻腔スワ\nブ培養\nof the\nnose"
    assert style.wrapped("x" * 50, 10, lines=2) == "x" * 10 + "\n" + "x" * 10 + "…"
