"""MkDocs hooks: the README is the home page, and notebooks and formulas become HTML."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[1]
# The quick start comes first.
NOTEBOOKS = sorted(
    ROOT.glob("notebooks/*.ipynb"), key=lambda path: (path.stem != "quickstart", path)
)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_config(config):
    (section,) = (entry for entry in config.nav if "Notebooks" in entry)
    section["Notebooks"] = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files, config):
    def add(name, content):
        files.append(File.generated(config, name, content=content))

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    add("index.md", readme.replace("](docs/", "]("))
    for path in NOTEBOOKS:
        text, resources = MarkdownExporter().from_filename(
            str(path), {"unique_key": path.stem}
        )
        # The table of contents cannot typeset a formula.
        text = re.sub(r"(?m)^#+ .*", lambda title: title[0].replace("$", ""), text)
        add(f"notebooks/{path.stem}.md", text.replace("](../docs/", "](../"))
        for name, picture in resources["outputs"].items():
            add(f"notebooks/{name}", picture)


def on_page_markdown(markdown, **_):
    """Point the links to the README and to notebook files at their pages."""
    markdown = markdown.replace("](../README.md", "](index.md")
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    return re.sub(r"(\]\([\w/-]+)\.ipynb", r"\1.md", markdown)


def on_page_content(content, **_):
    """Typeset formulas as MathML, which browsers show with no script."""

    def typeset(match):
        display = "block" if match[1] == "div" else "inline"
        return convert(html.unescape(match[2]).strip(), display=display)

    return FORMULA.sub(typeset, content)
