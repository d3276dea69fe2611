"""MkDocs hooks that turn the pages, as they read in the repository, into a site that needs no network."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from reference import entries  # MkDocs puts a hook's folder on the path.

ROOT = Path(__file__).parents[1]
_LINK_OUT_OF_DOCS = re.compile(r"\]\(\.\./(?!CHANGELOG)([^)]+)\)")


def _listing(name: str) -> str:
    """Return a page that shows a file of the repository, or all the files of a folder."""
    path = ROOT / name
    files = sorted(x for x in path.rglob("*") if x.is_file()) if path.is_dir() else [path]
    return f"# {name}\n\n" + "\n".join(
        f'````{file.suffix[1:]} title="{file.name}"\n{file.read_text("utf-8")}````\n'
        for file in files
    )


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the first page, the changelog, and each source file that the manual links to."""
    linked = {
        name
        for page in files.documentation_pages()
        for name in _LINK_OUT_OF_DOCS.findall(page.content_string)
    }
    for name in sorted(linked):
        files.append(File.generated(config, f"source/{name}.md", content=_listing(name)))
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "CHANGELOG.md", content=changelog))
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == "reference.md":
        return markdown.partition("## Entries")[0] + entries()
    return _LINK_OUT_OF_DOCS.sub(r"](source/\1.md)", markdown).replace(
        "](../CHANGELOG", "](CHANGELOG"
    )


def on_page_content(content: str, **_: object) -> str:
    """Turn maths, written as $`...`$ as GitHub reads it, into the MathML that browsers draw."""
    return re.sub(
        r"\$<code>(.*?)</code>\$", lambda match: convert(html.unescape(match[1])), content
    )
