"""The peers' results on disk, so that a change to jaxaap does not rerun them."""

import hashlib
import json
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.cases import Case

FOLDER = Path(__file__).parent / ".results_cache"
LIBRARIES = ("jax", "jaxlib", "jaxopt", "optimistix", "lineax", "scipy", "numpy")


class PeerCache:
    """The results on one case, which lapse when its map, data or libraries change."""

    def __init__(self, case: Case, reuse: bool) -> None:
        with case.precision():
            g = case.over_members(lambda x, args: case.g(x, *args))
            program = jax.jit(g).lower(case.x0, case.args).as_text()
        versions = [version(library) for library in LIBRARIES]
        digest = hashlib.sha256(f"{program}{case.budget}{versions}".encode())
        for leaf in jax.tree.leaves((case.x0, case.args, case.target)):
            digest.update(np.asarray(leaf).tobytes())
        self._path = FOLDER / "peers" / f"{digest.hexdigest()[:16]}.json"
        stored = reuse and self._path.exists()
        self._results = json.loads(self._path.read_text()) if stored else {}

    def get(self, key: str, measure: Callable[..., Any], *args: Any) -> Any:
        if key not in self._results:
            self._results[key] = measure(*args)
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_text(json.dumps(self._results))
        return self._results[key]
