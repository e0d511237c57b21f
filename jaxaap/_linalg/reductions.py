"""Several reductions of short vectors in one kernel.

XLA compiles each plain reduction to three kernels, and a joint one to a single kernel.
That one runs through the entries in order, which is too slow and inexact for many.
"""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._linalg.vectors import Vector
from jaxaap._tracing.meshes import may_be_sharded, typed_mesh

_LONGEST_JOINT = 1024


def squared_norms(*vectors: Vector) -> list[Array]:
    """For vectors of one space, whose squares are known not to overflow."""
    return _reduce([list(map(jnp.square, v)) for v in vectors], jnp.add)


def largest_entry(vector: Vector) -> Array:
    return _reduce([list(map(jnp.abs, vector))], jnp.maximum)[0]


def _reduce(vectors: list[Vector], combine: Callable) -> list[Array]:
    pairwise = lambda a, b: list(map(combine, a, b))

    def of_leaves(*leaves: Array) -> list[Array]:
        size, axes = leaves[0].size, tuple(range(leaves[0].ndim))
        is_short = isinstance(size, int) and size <= _LONGEST_JOINT
        if not is_short or may_be_sharded(leaves) or typed_mesh(leaves):
            return [(u.sum() if combine is jnp.add else u.max()) for u in leaves]
        if len(leaves) == 1:  # It takes two to be joint, so the entries are dealt out.
            is_even = np.arange(size).reshape(leaves[0].shape) % 2 == 0
            halves = (jnp.where(mask, leaves[0], 0) for mask in (is_even, ~is_even))
            return [combine(*of_leaves(*halves))]
        zeros = [np.zeros((), u.dtype) for u in leaves]
        return lax.reduce(list(leaves), zeros, pairwise, axes)

    return reduce(pairwise, map(of_leaves, *vectors))
