"""Reading a sparse matrix from a few of its actions.

Columns that share no row get one colour. The action on the sum of their unit vectors
then holds each of their entries in a place of its own (Curtis, Powell and Reid, 1974).
"""

from functools import lru_cache, reduce
from itertools import pairwise
from operator import or_
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxaap._linalg.space import Space


def colours_of(pattern: Any) -> np.ndarray:
    """Colour the columns of a SciPy CSC pattern greedily, in their order."""
    parts = (u.astype(np.int32).tobytes() for u in (pattern.indices, pattern.indptr))
    return _colours(*parts)


@lru_cache(maxsize=4)
def _colours(indices: bytes, pointers: bytes) -> np.ndarray:
    rows, starts = (np.frombuffer(u, np.int32).tolist() for u in (indices, pointers))
    # Bit c of a row is set once a column of colour c has an entry there.
    taken, colours = [0] * (len(starts) - 1), []
    for start, end in pairwise(starts):
        own = rows[start:end]
        used = reduce(or_, map(taken.__getitem__, own), 0)
        lowest_free = ~used & (used + 1)
        colours.append(lowest_free.bit_length() - 1)
        for row in own:
            taken[row] |= lowest_free
    return np.array(colours, np.int32)


def entries_of(space: Space) -> np.ndarray:
    """Return for each real unknown its place in the flattened tree."""
    places, start = [], 0
    for leaf in space.leaves:
        parts = 1 + jnp.issubdtype(leaf.dtype, jnp.complexfloating)
        places += [np.arange(start, start + leaf.size)] * parts
        start += leaf.size
    return np.concatenate(places)
