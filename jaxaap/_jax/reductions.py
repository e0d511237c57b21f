"""Sums over a leaf, in the form that XLA compiles best for its size."""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.barriers import stored
from jaxaap._jax.meshes import may_be_sharded, typed_mesh

_TINY, _FEW, _SHORT = 3, 16, 128


def sums(leaves: Sequence[Array]) -> list[Array]:
    """Return the sum of each of these arrays, which have one shape."""
    size = leaves[0].size
    if not isinstance(size, int) or size > _SHORT or may_be_sharded(leaves):
        return [leaf.sum() for leaf in leaves]
    if size <= _TINY or (size <= _FEW and len(leaves) == 1):
        # Under `vmap`, a reduction over a short axis is slow.
        return [reduce(lax.add, jnp.unstack(leaf.ravel())) for leaf in leaves]
    if len(leaves) == 1 or typed_mesh(leaves):
        return [leaf.sum() for leaf in leaves]
    return _joint_sums(leaves)


def stored_if_long(leaf: Array) -> Array:
    """A library sums a long leaf, and reads it from memory."""
    return leaf if isinstance(leaf.size, int) and leaf.size <= _SHORT else stored(leaf)


def _joint_sums(leaves: Sequence[Array]) -> list[Array]:
    """Each plain sum is three kernels, and a joint reduction adds entry by entry."""
    rows = lax.concatenate([leaf.reshape(1, -1) for leaf in leaves], 0)
    # A vector of ones would take a kernel to fill. This one stays a constant.
    signs = np.resize(np.array([1, -1], rows.dtype), leaves[0].size)
    totals = lax.dot(rows * signs[None], signs, precision=lax.Precision.HIGHEST)
    return list(jnp.unstack(totals))
