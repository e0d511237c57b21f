"""Sums over a leaf, in the form that XLA compiles best for its size."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._tracing.barriers import stored
from jaxaap._tracing.meshes import may_be_sharded, typed_mesh

_TINY, _SHORT = 16, 128


def sums(leaves: Sequence[Array]) -> list[Array]:
    """Return the sum of each of these arrays, which have one shape."""
    size = leaves[0].size
    if not isinstance(size, int) or size > _SHORT or may_be_sharded(leaves):
        return [leaf.sum() for leaf in leaves]
    if size <= _TINY:
        # Under `vmap`, a reduction over a short axis is slow.
        return [reduce(lax.add, jnp.unstack(leaf.ravel())) for leaf in leaves]
    if len(leaves) == 1 or typed_mesh(leaves):
        return [leaf.sum() for leaf in leaves]
    return _joint_sums(list(leaves))


def stored_if_long(leaf: Array) -> Array:
    """A library sums a long leaf, and reads it from memory."""
    return leaf if isinstance(leaf.size, int) and leaf.size <= _SHORT else stored(leaf)


@jax.custom_jvp
def _joint_sums(leaves: list[Array]) -> list[Array]:
    """This is one kernel, and each plain sum is three. But it adds entry by entry."""
    zeros = [np.zeros((), leaf.dtype) for leaf in leaves]
    pairwise = lambda a, b: list(map(lax.add, a, b))
    return lax.reduce(leaves, zeros, pairwise, tuple(range(leaves[0].ndim)))


@_joint_sums.defjvp
def _(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    return _joint_sums(*primals), [leaf.sum() for leaf in tangents[0]]
