"""The modules in which pickles look for their classes, in this release and before."""

import sys
from collections.abc import Iterable

from jaxaap import _algorithm
from jaxaap._derivatives import adjoints
from jaxaap._drivers import accelerate
from jaxaap._loop import status

sys.modules.update(
    {
        "jaxaap._blocks.algorithm": _algorithm,
        "jaxaap._drivers.adjoints": adjoints,
        "jaxaap._drivers.status": status,
        "jaxaap.interop._optax": accelerate,
    }
)


def make_public(members: Iterable[object]) -> None:
    """Let new pickles name the public path, which no move of a file changes."""
    for member in members:
        if isinstance(member, type):
            member.__module__ = "jaxaap"
