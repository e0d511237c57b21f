"""A cheap linear map that shortens long vectors and nearly keeps inner products.

A long leaf is cut into pieces, which are added with a pseudo-random sign for
each entry: a CountSketch. Far-apart entries share a sum, so a vector that is confined
to one region loses nothing.
"""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._linalg.vectors import Vector
from jaxaap._tracing.barriers import stored

_MOST_PIECES = 8
# Fitting w columns on k sums adds about w / k to the squared residual.
_FEWEST_SUMS = 8192


def fold(vector: Vector) -> Vector:
    """Shorten the long leaves. They are flattened, so they should not be sharded."""
    return [_fold_leaf(leaf) for leaf in vector]


def _fold_leaf(leaf: Array) -> Array:
    if leaf.size < 2 * _FEWEST_SUMS:
        return leaf
    count = min(leaf.size // _FEWEST_SUMS, _MOST_PIECES)
    # Uneven cuts keep like places in a grid or a batch out of the same sum.
    flat, length = leaf.ravel(), leaf.size // count + 1
    # Else XLA computes the leaf and the signs for each piece apart, entry by entry.
    flat, bits = stored((flat, _scramble(lax.iota(jnp.uint32, length))))
    pieces = [flat[i * length : (i + 1) * length] for i in range(count)]
    pieces[-1] = jnp.pad(pieces[-1], (0, count * length - leaf.size))
    signed = (jnp.where(bits & (1 << i) > 0, u, -u) for i, u in enumerate(pieces))
    return reduce(jnp.add, signed)


def _scramble(index: Array) -> Array:
    """Hash integers by multiplying with an odd number and shifting, twice."""
    for _ in range(2):
        index *= jnp.uint32(0x9E3779B1)
        index ^= index >> 16
    return index
