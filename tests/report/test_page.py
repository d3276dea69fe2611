"""The report of a stored run."""

import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import chmm_jax as cj
from chmm_jax.report import style

STORED = Path(__file__).parents[1] / "io" / "stored" / "version_1"


def test_the_report_is_offline_begins_with_the_verdict_and_escapes_names(tmp_path):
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
    assert sum(tag == "svg" for tag, _ in tags) == len(cj.plots.__all__)

    figure = cj.plots.cluster_sizes(fit)
    assert isinstance(figure, Figure)
    drawn = [np.nanmax(line.get_xdata()) for line in figure.axes[0].lines]
    np.testing.assert_allclose(
        drawn, fit.quantities().query("quantity == 'cluster_size'")["median"], rtol=1e-5
    )


def test_long_names_wrap_by_their_display_width():
    assert style.wrapped("鼻腔スワブ培養 of the nose", 8) == "鼻腔スワ\nブ培養\nof the\nnose"
    assert style.wrapped("x" * 50, 10, lines=2) == "x" * 10 + "\n" + "x" * 10 + "…"
