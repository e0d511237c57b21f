"""The private modules that stored pickles name, though their classes have moved."""

import importlib
import sys
from collections.abc import Iterable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module of today, with the former ones whose classes and maps it holds.
_MOVES = {
    "jaxaap": "_algorithm _blocks _blocks.algorithm _derivatives _derivatives.adjoints "
    "_drivers _drivers.adjoints _drivers.iterate _drivers.status _methods.auto.method "
    "_methods.restarted_anderson interop._jaxopt interop._optimistix",
    "jaxaap._mixer.accelerate": "_drivers.accelerate interop._optax",
    "jaxaap.analysis": "analysis._gmres_step analysis._report",
    "jaxaap.compat._loop": "interop._jaxopt.base",
    "jaxaap.compat._solvers": "interop._jaxopt.anderson interop._jaxopt.fixed_point "
    "interop._jaxopt.wrapper",
    "jaxaap.interop.optimistix": "interop._optimistix.fixed_point "
    "interop._optimistix.root_finder",
    "jaxaap.problems._equations": "problems._bratu problems._h_equation "
    "problems._problem",
    "jaxaap.problems._logistic": "problems._sparse",
}
_TODAY = {f"jaxaap.{old}": new for new, olds in _MOVES.items() for old in olds.split()}


class _FormerModules(MetaPathFinder, Loader):
    """Imports a former module on demand, since some need an optional dependency."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _TODAY else None

    def exec_module(self, module: ModuleType) -> None:
        members = vars(importlib.import_module(_TODAY[module.__name__]))
        vars(module).update({k: v for k, v in members.items() if k[:2] != "__"})


sys.meta_path.append(_FormerModules())


def make_public(members: Iterable[object]) -> None:
    """Let new pickles name the public path, which no move of a file changes."""
    for member in members:
        if isinstance(member, type):
            member.__module__ = "jaxaap"
