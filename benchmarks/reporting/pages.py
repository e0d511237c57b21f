"""Write the reports into the benchmark page, its appendix and the README's table."""

import os
import platform
import re
import textwrap
import tomllib
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.reporting import pictures
from benchmarks.reporting.report import Report, standing_table

ROOT = Path(__file__).parents[2]
DOCS, README = ROOT / "docs", ROOT / "README.md"


def fill(text: str, blocks: dict[str, str]) -> str:
    """Replace what stands between <!-- name --> and <!-- /name --> for each block."""
    for name, block in blocks.items():
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        if start not in text or end not in text:
            raise ValueError(f"The page lacks the markers {start} and {end}.")
        before, after = text[: text.index(start)], text[text.index(end) :]
        text = f"{before}{start}\n\n{block}\n\n{after}"
    return text


def replace_table(text: str, new: str) -> str:
    """Replace the table whose header starts with the same cell as the new one's."""
    start = new[: new.index("|", 1) + 1]
    old = re.search(rf"^{re.escape(start)}.*(\n\|.*)*", text, re.MULTILINE)
    if not old:
        raise ValueError(f"The page lacks a table that starts with {start}.")
    return text[: old.start()] + new + text[old.end() :]


def _environment(libraries: Iterable[str]) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    versions = ", ".join(f"{name} {version(name)}" for name in libraries)
    return textwrap.fill(
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{platform.system()}, {jax.default_backend()} back end. Python "
        f"{platform.python_version()}, jaxaap {project['version']}, {versions}.",
        88,
    )


def publish(reports: dict[str, Report], libraries: Iterable[str]) -> None:
    standings = standing_table(row for u in reports.values() for row in u.standings)
    summaries = {name: u.summary for name, u in reports.items() if u.summary}
    summaries["standings"] = standings
    summaries["environment"] = _environment(libraries)
    details = {
        name: "\n\n".join(report.details)
        for name, report in reports.items()
        if report.details
    }
    for name, blocks in [("benchmarks", summaries), ("benchmark-tables", details)]:
        page = DOCS / f"{name}.md"
        page.write_text(fill(page.read_text(), blocks))
    charts = {name: report.chart for name, report in reports.items()}
    for name, draw in [("headline", pictures.gains), ("peers", pictures.beside_peers)]:
        draw(charts).savefig(DOCS / "assets" / f"{name}.png", dpi=130)
    README.write_text(replace_table(README.read_text(), standings))
