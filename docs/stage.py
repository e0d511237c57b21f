"""Gather the site's pages in build/pages: the manual, the README and the notebooks."""

import re
import shutil
import sys
from pathlib import Path

import yaml
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[1]
CONFIG = yaml.safe_load((ROOT / ".mkdocs.yml").read_text(encoding="utf-8"))
PAGES = ROOT / CONFIG["docs_dir"]


def add_page(name, text):
    """Write a page, with its links to notebook files pointed at their pages."""
    text = re.sub(r"(\]\([\w./-]+)\.ipynb", r"\1.md", text)
    (PAGES / name).write_text(text, encoding="utf-8")


def add_manual():
    shutil.copytree(ROOT / "docs/assets", PAGES / "assets")
    shutil.copytree(ROOT / "docs/api", PAGES / "api")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    add_page("index.md", readme.replace("](docs/", "]("))
    for path in ROOT.glob("docs/*.md"):
        text = path.read_text(encoding="utf-8").replace("](../README.md", "](index.md")
        add_page(path.name, text.replace("](../notebooks/", "](notebooks/"))


def add_notebook(path):
    exporter = MarkdownExporter()
    text, resources = exporter.from_filename(str(path), {"unique_key": path.stem})
    # The table of contents cannot typeset a formula.
    text = re.sub(r"(?m)^#+ .*", lambda title: title[0].replace("$", ""), text)
    add_page(f"notebooks/{path.stem}.md", text.replace("](../docs/", "](../"))
    for name, picture in resources["outputs"].items():
        (PAGES / "notebooks" / name).write_bytes(picture)


def pages_in(nav):
    if isinstance(nav, str):
        return {nav}
    return set().union(*map(pages_in, nav.values() if isinstance(nav, dict) else nav))


def main():
    shutil.rmtree(PAGES, ignore_errors=True)
    (PAGES / "notebooks").mkdir(parents=True)
    add_manual()
    for path in ROOT.glob("notebooks/*.ipynb"):
        add_notebook(path)

    # Zensical's strict mode checks links, but not the navigation.
    pages = {path.relative_to(PAGES).as_posix() for path in PAGES.rglob("*.md")}
    if strays := sorted(pages ^ pages_in(CONFIG["nav"])):
        sys.exit(f"The nav in .mkdocs.yml and the pages differ in: {', '.join(strays)}")


if __name__ == "__main__":
    main()
