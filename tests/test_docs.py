"""The code in the README and the docs runs, and their commands and links are real."""

import functools
import re
import shlex
from pathlib import Path

import pytest

import chmm_jax as cj
from chmm_jax.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    brief = functools.partial(cj.fit, num_chains=2, num_warmup=10, num_samples=10, num_starts=1)
    monkeypatch.setattr(cj, "fit", brief, raising=False)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["cj"] is cj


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
