"""The private modules that stored pickles name, though the classes have moved."""

import sys
from collections.abc import Iterable

from jaxaap._mixer import accelerate

_OF_PUBLIC_CLASSES = (
    "_algorithm",
    "_blocks.algorithm",
    "_derivatives.adjoints",
    "_drivers.adjoints",
    "_drivers.iterate",
    "_drivers.status",
)
_OF_THE_OPTIMIZER = ("_drivers.accelerate", "interop._optax")

sys.modules.update({f"jaxaap.{u}": sys.modules["jaxaap"] for u in _OF_PUBLIC_CLASSES})
sys.modules.update({f"jaxaap.{name}": accelerate for name in _OF_THE_OPTIMIZER})


def make_public(members: Iterable[object]) -> None:
    """Let new pickles name the public path, which no move of a file changes."""
    for member in members:
        if isinstance(member, type):
            member.__module__ = "jaxaap"
