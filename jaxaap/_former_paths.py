"""The modules in which the pickles of earlier releases look for their classes."""

import sys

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
