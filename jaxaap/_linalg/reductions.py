"""Sums, inner products and norms of vectors, in the forms that XLA compiles best.

Products ask for full precision, which accelerators lower by default.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import cycle

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.meshes import may_be_sharded, typed_mesh
from jaxaap._jax.xla import stored, where
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Stack, Vector, count, normaliser, ratio, safe_sqrt

# Up to so many products, calling a library costs more than it saves.
_FEW_PRODUCTS = 2048

# A joint reduction is sequential, which is too slow and inexact for more entries.
_LONGEST_JOINT = 1024

# Up to these sizes, a sum is written out, and is a product with ones.
_TINY, _SHORT = 3, 128


def dot(a: Vector, b: Vector) -> Array:
    return sum_of(vectors.times(a, b))


def sum_of(a: Vector) -> Array:
    return reduce(jnp.add, map(_sum, a))


def flat(a: Vector) -> Vector:
    """Flatten the leaves, unless that may move them between devices."""
    return a if may_be_sharded(a) else [u.ravel() for u in a]


def projections(rows: Stack, targets: Sequence[Vector]) -> list[Array]:
    """Return the inner products of the rows with each target, which is `flat`."""
    return [reduce(jnp.add, map(_leaf_projection, rows, v)) for v in targets]


def _leaf_projection(rows: Array, leaf: Array) -> Array:
    rows = rows.reshape(len(rows), *leaf.shape)
    if may_be_sharded((rows, leaf)):
        return _leaf_products(rows, leaf[None])[:, 0]
    return lax.dot(rows, leaf, precision=lax.Precision.HIGHEST)


def inner_products(a: Stack, b: Stack) -> Array:
    """Return the matrix whose entry (i, j) is the inner product of a[i] and b[j]."""
    return reduce(jnp.add, (_leaf_products(u, v) for u, v in zip(a, b, strict=True)))


def _leaf_products(a: Array, b: Array) -> Array:
    # A matrix product is the fastest on long rows, but they must be flat, and
    # flattening a leaf moves it between devices if it is sharded.
    is_typed = any(jax.typeof(a).sharding.spec) or any(jax.typeof(b).sharding.spec)
    is_short = isinstance(a.size, int) and a.size * len(b) <= _FEW_PRODUCTS
    if is_typed or is_short or (a.ndim > 2 and may_be_sharded((a, b))):
        return (a[:, None] * b[None]).sum(tuple(range(2, a.ndim + 1)))
    a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
    return lax.dot_general(a, b, (([1], [1]), ([], [])), lax.Precision.HIGHEST)


def norm_of(a: Vector, guess: Array | None = None) -> Array:
    """Return the Euclidean norm, at any scale that the dtype can hold.

    A `guess` within about 1e15 of the answer saves a pass and a reduction. With a
    worse one the result is too large, never too small.
    """
    if guess is None:
        guess = reduce(jnp.maximum, (jnp.abs(u).max() for u in a))
    return stored(norms_of([a], [guess]))[0]


def mean_of(norm: Array, like: Vector) -> Array:
    """Turn the norm of a vector into the root mean square of its entries."""
    return norm / jnp.sqrt(jnp.asarray(sum(u.size for u in like), norm.dtype))


def _magnified(a: Vector, unit: Array) -> Vector:
    """Return `unit` times a vector, such that no square but that of zero vanishes."""
    least = np.sqrt(jnp.finfo(unit.dtype).tiny)
    a = [where((abs(unit * u) < least) & (u != 0), least, unit * u) for u in a]
    # A library sums a long leaf, and reads it from memory.
    return [u if count([u]) <= _SHORT else stored(u) for u in a]


def norms_of(many: Sequence[Vector], guesses: Sequence[Array]) -> list[Array]:
    """Return the norm of each vector, given a guess as in `norm_of`."""
    units = stored(list(map(normaliser, guesses)))
    roots = map(safe_sqrt, (dot(a, a) for a in map(_magnified, many, units)))
    return [root / unit for root, unit in zip(roots, units, strict=True)]


def largest_entry(vector: Vector) -> Array:
    return measures(largest=[vector])[0]


def root_mean_square(vector: Vector) -> Array:
    return mean_of(measures(norms=[vector])[0], vector)


def measures(
    norms: Sequence[Vector] = (), largest: Sequence[Vector] = ()
) -> list[Array]:
    """Return the Euclidean norms of some vectors, and the largest entries of others.

    Short leaves take one kernel for all of them. The results have no derivative.
    """
    if norms and len(largest) > 1 and count(norms[0]) > _LONGEST_JOINT:
        return [*measures(norms=norms), *measures(largest=largest)]
    combiners = [hypot] * len(norms) + [lax.max] * len(largest)

    def pairwise(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        return [combine(u, v) for combine, u, v in zip(cycle(combiners), a, b)]

    def of_leaves(*leaves: Array) -> list[Array]:
        size, shape = count([leaves[0]]), leaves[0].shape
        # Maxima are exact in any order, so several share one pass at any length.
        is_joint = size <= _LONGEST_JOINT or (len(leaves) > 1 and not norms)
        if not is_joint or may_be_sharded(leaves) or typed_mesh(leaves):
            pairs = zip(combiners, leaves, strict=True)
            return [norm_of([u]) if how is hypot else u.max() for how, u in pairs]
        if size == 1:
            return [u.reshape(()) for u in leaves]
        if len(leaves) == 1:  # A joint reduction needs two operands.
            is_even = np.arange(size).reshape(shape) % 2 == 0
            halves = (jnp.where(mask, leaves[0], 0) for mask in (is_even, ~is_even))
            return [combiners[0](*of_leaves(*halves))]
        zeros = [np.zeros((), u.dtype) for u in leaves]
        return lax.reduce(list(leaves), zeros, pairwise, range(len(shape)))

    magnitudes = [list(map(jnp.abs, v)) for v in (*norms, *largest)]
    return reduce(pairwise, map(of_leaves, *magnitudes))


def hypot(a: Array, b: Array) -> Array:
    """For numbers that are not negative."""
    larger = lax.max(a, b)
    return larger * lax.sqrt(1 + lax.square(ratio(lax.min(a, b), larger)))


def _sum(leaf: Array) -> Array:
    """Under `vmap` a reduction over a short axis is slow, and these forms are not."""
    size = count([leaf])
    if size > _SHORT or may_be_sharded(leaf) or typed_mesh(leaf):
        return leaf.sum()
    if size <= _TINY:
        return reduce(lax.add, jnp.unstack(leaf.ravel()))
    ones = np.ones(leaf.size, leaf.dtype)
    return lax.dot(leaf.ravel(), ones, precision=lax.Precision.HIGHEST)
