"""The peers' results on disk, so that a change to jaxaap does not rerun them."""

import hashlib
import json
import shutil
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.problems.case import Case

FOLDER = Path(__file__).parents[2] / ".results_cache"
LIBRARIES = ("jax", "jaxlib", "jaxopt", "optimistix", "lineax", "scipy", "numpy")


def _fingerprint(case: Case) -> str:
    with case.precision():
        g = lambda x, args: case.image(x, args)
        program = jax.jit(g).lower(case.x0, case.args).as_text()
    versions = [version(library) for library in LIBRARIES]
    digest = hashlib.sha256(f"{program}{case.budget}{versions}".encode())
    for leaf in jax.tree.leaves((case.x0, case.args, case.target)):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]


def clear() -> None:
    shutil.rmtree(FOLDER / "peers", ignore_errors=True)


class PeerCache:
    """The results on one case, which lapse when its map, data or libraries change.

    Each result is appended as a line, so an interrupted run keeps what it measured.
    """

    def __init__(self, case: Case) -> None:
        self._path = FOLDER / "peers" / f"{_fingerprint(case)}.jsonl"
        lines = self._path.read_text().splitlines() if self._path.exists() else []
        self._results = dict(map(json.loads, lines))

    def get(self, key: str, measure: Callable[..., Any], *args: Any) -> Any:
        if key not in self._results:
            self._results[key] = measure(*args)
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a") as file:
                file.write(json.dumps([key, self._results[key]]) + "\n")
        return self._results[key]
