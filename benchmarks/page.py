"""Write the saved results into docs/benchmarks.md, between its markers."""

import json
import os
import platform
import re
import sys
import textwrap
import tomllib
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from benchmarks import cache, plots, report
from benchmarks.parts import PARTS

DOCS = Path(__file__).parent.parent / "docs"


def _path(part: str) -> Path:
    return cache.FOLDER / f"{part}.json"


def save(part: str, results: Any) -> None:
    cache.FOLDER.mkdir(exist_ok=True)
    _path(part).write_text(json.dumps(results))


def fill(text: str, blocks: dict[str, str]) -> str:
    """Replace what stands between <!-- name --> and <!-- /name --> for each block."""
    for name, block in blocks.items():
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        if start not in text or end not in text:
            raise ValueError(f"The page lacks the markers {start} and {end}.")
        before, after = text[: text.index(start)], text[text.index(end) :]
        text = f"{before}{start}\n\n{block}\n\n{after}"
    return text


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return model[1] if model else platform.machine()


def _environment() -> str:
    project = tomllib.loads((DOCS.parent / "pyproject.toml").read_text())["project"]
    libraries = ", ".join(f"{name} {version(name)}" for name in cache.LIBRARIES)
    return textwrap.fill(
        f"{_processor()}, {os.cpu_count()} cores, {platform.system()}, "
        f"{jax.default_backend()} back end. Python {platform.python_version()}, "
        f"jaxaap {project['version']}, {libraries}.",
        88,
    )


def publish(docs: Path = DOCS) -> None:
    if missing := [part for part in PARTS if not _path(part).exists()]:
        sys.exit(f"The page is unchanged: run {' '.join(missing)} with --publish too.")
    results = {part: json.loads(_path(part).read_text()) for part in PARTS}
    reports = {part: PARTS[part].report(results[part]) for part in PARTS}
    targets = [target for part in reports.values() for target in part.targets]
    losses = [loss for part in reports.values() for loss in part.losses]
    blocks = {
        "targets": report.target_table(targets),
        "environment": _environment(),
        "losses": "\n\n".join(losses) or "There are none.",
    }
    for name, part in reports.items():
        blocks[name] = part.tables[0]
        if part.tables[1:]:
            blocks[f"{name} in full"] = "\n\n".join(part.tables[1:])
    plots.draw(results, docs / "assets")
    blocks["targets"] += "\n\n![Evaluations and run time](assets/headline.png)"
    blocks["evaluations"] += "\n\n![Profiles of evaluations](assets/evaluations.png)"
    blocks["cheap"] += "\n\n![Profile of run time](assets/run-time.png)"
    page = docs / "benchmarks.md"
    page.write_text(fill(page.read_text(), blocks))
