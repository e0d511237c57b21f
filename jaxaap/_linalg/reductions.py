"""Several reductions of short vectors in one kernel.

XLA compiles each plain reduction to three kernels, and a joint one to a single kernel.
That one runs through the entries in order, which is too slow and inexact for many.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import cycle

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.meshes import may_be_sharded, typed_mesh
from jaxaap._linalg.vectors import Vector, count, mean_of, norm, ratio

_LONGEST_JOINT = 1024


def squared_norms(*vectors: Vector) -> list[Array]:
    """For vectors of one space, whose squares are known not to overflow."""
    return _reduce(
        [list(map(jnp.square, v)) for v in vectors], [lax.add] * len(vectors)
    )


def largest_entry(vector: Vector) -> Array:
    return measures(largest=[vector])[0]


def euclidean_norm(vector: Vector) -> Array:
    return measures(norms=[vector])[0]


def root_mean_square(vector: Vector) -> Array:
    return mean_of(euclidean_norm(vector), vector)


def measures(
    norms: Sequence[Vector] = (), largest: Sequence[Vector] = ()
) -> list[Array]:
    """Return the Euclidean norms of some vectors, and the largest entries of others."""
    if norms and len(largest) > 1 and count(norms[0]) > _LONGEST_JOINT:
        return [*measures(norms=norms), *measures(largest=largest)]
    magnitudes = [list(map(jnp.abs, v)) for v in (*norms, *largest)]
    return _reduce(magnitudes, [hypot] * len(norms) + [lax.max] * len(largest))


def hypot(a: Array, b: Array) -> Array:
    """For numbers that are not negative."""
    larger = lax.max(a, b)
    return larger * lax.sqrt(1 + lax.square(ratio(lax.min(a, b), larger)))


_ALONE: dict[Callable, Callable] = {
    lax.add: jnp.sum,
    lax.max: jnp.max,
    hypot: lambda leaf: norm([leaf]),
}


def _reduce(vectors: list[Vector], combiners: list[Callable]) -> list[Array]:
    def pairwise(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        return [combine(u, v) for combine, u, v in zip(cycle(combiners), a, b)]

    def of_leaves(*leaves: Array) -> list[Array]:
        size, axes = leaves[0].size, tuple(range(leaves[0].ndim))
        is_short = isinstance(size, int) and size <= _LONGEST_JOINT
        # Maxima are exact in any order, and several of them share one pass.
        is_short |= len(leaves) > 1 and set(combiners) == {lax.max}
        if not is_short or may_be_sharded(leaves) or typed_mesh(leaves):
            return [_ALONE[how](u) for how, u in zip(combiners, leaves, strict=True)]
        if size == 1:
            return [u.reshape(()) for u in leaves]
        if len(leaves) == 1:  # It takes two to be joint, so the entries are dealt out.
            is_even = np.arange(size).reshape(leaves[0].shape) % 2 == 0
            halves = (jnp.where(mask, leaves[0], 0) for mask in (is_even, ~is_even))
            return [combiners[0](*of_leaves(*halves))]
        zeros = [np.zeros((), u.dtype) for u in leaves]
        return lax.reduce(list(leaves), zeros, pairwise, axes)

    return reduce(pairwise, map(of_leaves, *vectors))
