"""The code in the README and the docs runs, and their commands and links are real."""

import doctest
import functools
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.cli.main import main
from docs import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.slow
def test_python_blocks_run(page, tmp_path, monkeypatch, request):
    if page.name == "tutorial.md":
        (tmp_path / "pbcseq.csv").symlink_to(request.getfixturevalue("real_data") / "pbcseq.csv")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    brief = functools.partial(cj.fit, num_chains=2, num_warmup=10, num_samples=10, num_starts=1)
    monkeypatch.setattr(cj, "fit", brief, raising=False)
    monkeypatch.setattr(cj, "select", functools.partial(cj.select, **brief.keywords), raising=False)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    made = [x.params if isinstance(x, cj.Fit) else x for x in names.values()]
    leaves = jax.tree.leaves(made, is_leaf=lambda x: isinstance(x, dict))
    assert not [leaf for leaf in leaves if is_real_array(leaf) and np.isnan(leaf).any()]


def is_real_array(value):
    return isinstance(value, jax.Array | np.ndarray) and jnp.issubdtype(value.dtype, jnp.floating)


def examples(item):
    return doctest.DocTestParser().get_doctest(reference.docstring(item), {}, "example", None, 0)


EXPORTED = {name: getattr(cj, name) for name in cj.__all__}


def test_every_exported_name_has_an_example():
    assert not [name for name, item in EXPORTED.items() if not examples(item).examples]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph .* missing")  # A stored run has a name in Chinese.
@pytest.mark.parametrize(
    "name", [name for name, item in reference.public() if examples(item).examples]
)
def test_the_example_in_a_docstring_prints_what_it_shows(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/storage/stored/version_2/finished", tmp_path / "run")
    shutil.copytree(ROOT / "tests/storage/stored/version_5/finished", tmp_path / "trial")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(examples(dict(reference.public())[name])).failed == 0


def test_the_map_of_the_paper_leads_to_functions_that_cite_their_equations():
    rows = re.findall(
        r"^\| (\d+) \|.*\| `(\S+)\.py` \| `(\S+)` \|$", (ROOT / "docs/paper.md").read_text(), re.M
    )
    assert {int(number) for number, *_ in rows} == {*range(1, 30), 37, 56, 57}
    for number, file, name in rows:
        item = pkgutil.resolve_name(f"chmm_jax.{file.replace('/', '.')}:{name}")
        assert re.search(
            rf"[Ee]quations? (\d+(, | and ))*{number}\b", " ".join(item.__doc__.split())
        ), name


def test_commands_parse_and_links_lead_somewhere():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:]
        for line in lines
        if re.match(r"(\S*/)?chmm-jax ", line)
    ]
    assert len(commands) > 4
    for name, *arguments in commands:
        main.commands[name].make_context(name, arguments)
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    ]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]
