"""MkDocs hooks, which let the pages stay plain Markdown that reads as well in the repository as on the site."""

import re
from pathlib import Path

import hydra_passage
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parent.parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the README as the home page, CONTRIBUTING.md, and the files outside docs/ that pages link to."""
    texts = [file.content_string for file in files.documentation_pages() if "/" not in file.src_uri]
    linked = {path for text in texts for path in re.findall(r"\]\(\.\./([^)#]+)", text)}
    for path in sorted({"README.md", "CONTRIBUTING.md", *linked}):
        files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    return files


def _entry(name: str) -> str:
    # A source is only passed on: its members serve the solvers, and may change.
    return f"::: hydra_passage.{name}" + ("\n    options: { members: false }" if name == "Source" else "")


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Points links into and out of docs/ at the site's one folder, and fills in the API reference."""
    if "/" not in page.file.src_uri:
        markdown = re.sub(r"\]\((?:\.\./|docs/)", "](", markdown)
    # GitHub needs a bar in a table escaped even within code, where Python-Markdown would show the backslash.
    markdown = re.sub(r"(?m)^\|.*", lambda row: row[0].replace(r"\|", "|"), markdown)
    reference = "\n\n".join(map(_entry, sorted(hydra_passage.__all__, key=str.swapcase)))
    return markdown.replace("<!-- docstrings -->", reference)
