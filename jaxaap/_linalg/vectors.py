"""Algebra on vectors that are stored leaf by leaf.

A vector is a list of real arrays of one dtype. A stack is a vector whose leaves
have one more, leading, axis. Leaves are never joined, so a sharded vector stays
sharded. Products ask for full precision, which accelerators lower by default.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._jax.barriers import stored
from jaxaap._jax.meshes import may_be_sharded
from jaxaap._jax.platforms import by_bits
from jaxaap._jax.reductions import stored_if_long, sums
from jaxaap._jax.scalars import where

Vector = list[Array]
Stack = list[Array]
Tree = TypeVar("Tree")

# Up to so many products, calling a library costs more than it saves.
_FEW_PRODUCTS = 2048


def add(a: Vector, b: Vector, factor: ArrayLike = 1.0) -> Vector:
    """Return a + factor * b."""
    return [u + factor * v for u, v in zip(a, b, strict=True)]


def subtract(a: Vector, b: Vector) -> Vector:
    return [u - v for u, v in zip(a, b, strict=True)]


def change(new: Vector, old: Vector) -> Vector:
    """Subtract two points. An infinite entry does not differ from itself."""
    differences = zip(subtract(new, old), new, old, strict=True)
    return [
        lax.select((d != d) & (u == v), lax.full_like(d, 0), d)
        for d, u, v in differences
    ]


def scale(a: Vector, factor: ArrayLike) -> Vector:
    return [u * factor for u in a]


def times(a: Vector, b: Vector) -> Vector:
    return [u * v for u, v in zip(a, b, strict=True)]


def over(a: Vector, b: Vector) -> Vector:
    return [u / v for u, v in zip(a, b, strict=True)]


def count(a: Vector) -> float:
    """Return the number of entries. A symbolic one counts as infinite."""
    size = sum(leaf.size for leaf in a)
    return math.inf if jax.export.is_symbolic_dim(size) else size


def are_equal(a: Vector, b: Vector) -> Array:
    return jnp.stack([(u == v).all() for u, v in zip(a, b, strict=True)]).all()


def select(condition: ArrayLike, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda u, v: u if u is v else where(condition, u, v), a, b)


def take(stack: Tree, index: Any) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], stack)


def at(array: Array, index: Array, axis: int = 0) -> Array:
    """Index one axis by a traced number that is known not to be negative."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def stack(trees: Sequence[Tree]) -> Tree:
    # `jnp.stack` fails under `vmap` over an explicitly sharded axis.
    return jax.tree.map(lambda *rows: jnp.concatenate([u[None] for u in rows]), *trees)


def prepend(first: Tree, rest: Tree) -> Tree:
    return jax.tree.map(lambda u, v: jnp.concatenate([u[None], v]), first, rest)


def zero_stack(like: Vector, length: int) -> Stack:
    return [jnp.broadcast_to(jnp.zeros_like(u), (length, *u.shape)) for u in like]


def dot(a: Vector, b: Vector) -> Array:
    return reduce(jnp.add, ((u * v).sum() for u, v in zip(a, b, strict=True)))


def dots(pairs: Sequence[tuple[Vector, Vector]]) -> list[Array]:
    """Return the inner product of each pair."""
    return totals([[u * v for u, v in zip(a, b, strict=True)] for a, b in pairs])


def totals(terms: Sequence[Vector]) -> list[Array]:
    """Return the sum of each vector's entries."""
    by_leaf = map(sums, zip(*terms, strict=True))
    return [reduce(jnp.add, parts) for parts in zip(*by_leaf, strict=True)]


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


def combine(weights: Array, rows: Stack) -> Vector:
    """Return the sum of weights[i] * rows[i]."""
    # Unrolled, so that the compiler makes one pass and needs no temporary.
    terms = range(len(weights))
    return [reduce(jnp.add, (weights[i] * u[i] for i in terms)) for u in rows]


def transform(matrix: Array, rows: Stack) -> Stack:
    """Return the stack whose row i is the sum over j of matrix[i, j] * rows[j]."""
    return [jnp.tensordot(matrix, u, 1, precision=lax.Precision.HIGHEST) for u in rows]


def normaliser(magnitude: Array) -> Array:
    """Return a power of two that brings `magnitude` near one without rounding."""
    return by_bits(_inverse_power, lax.stop_gradient(magnitude))


def power_of_two(magnitude: Array) -> Array:
    """Round a number that is not negative down to a power of two, or to zero."""
    return by_bits(_power, lax.stop_gradient(magnitude))


def _inverse_power(magnitude: Array) -> Array:
    info, bits = jnp.finfo(magnitude.dtype), _exponent_bits(magnitude)
    one, largest = (
        bits.dtype.type(n << info.nmant) for n in (info.maxexp - 1, 2 * info.maxexp - 3)
    )
    # Negating an exponent takes no division.
    inverse = lax.add(lax.sub(one, lax.min(bits, largest)), one)
    return where(magnitude > 0, lax.bitcast_convert_type(inverse, info.dtype), 1)


def _power(magnitude: Array) -> Array:
    return lax.bitcast_convert_type(_exponent_bits(magnitude), magnitude.dtype)


def _exponent_bits(magnitude: Array) -> Array:
    info = jnp.finfo(magnitude.dtype)
    word = np.dtype(f"int{info.bits}").type
    bits = lax.bitcast_convert_type(magnitude, word)
    return lax.bitwise_and(bits, word((2 * info.maxexp - 1) << info.nmant))


def reciprocal(magnitude: Array) -> Array:
    """Return one over a positive number, and zero for any other."""
    is_positive = magnitude > 0
    return where(is_positive, 1 / where(is_positive, magnitude, 1), 0)


def ratio(a: Array | float, magnitude: Array) -> Array:
    """Divide by a number that is not negative. Over zero, only zero is not huge."""
    return a / lax.max(magnitude, jnp.finfo(magnitude.dtype).tiny)


def safe_sqrt(square: Array) -> Array:
    """Return the square root, with a zero derivative at zero and zero below it."""
    vanishes = square <= 0
    return where(vanishes, 0, jnp.sqrt(where(vanishes, 1, square)))


def norm(a: Vector, guess: Array | None = None) -> Array:
    """Return the Euclidean norm, at any scale that the dtype can hold.

    A `guess` within about 1e15 of the answer saves a pass and a reduction. With a
    worse one the result is too large, never too small.
    """
    if guess is None:
        guess = reduce(jnp.maximum, (jnp.abs(u).max() for u in a))
    return stored(norms([a], [guess]))[0]


def mean_of(norm: Array, like: Vector) -> Array:
    """Turn the norm of a vector into the root mean square of its entries."""
    return norm / jnp.sqrt(jnp.asarray(sum(u.size for u in like), norm.dtype))


def magnified(a: Vector, unit: Array) -> Vector:
    """Return `unit` times a vector, such that no square but that of zero vanishes."""
    least = np.sqrt(jnp.finfo(unit.dtype).tiny)
    is_faint = lambda u: (jnp.abs(unit * u) < least) & (u != 0)
    return [stored_if_long(where(is_faint(u), least, unit * u)) for u in a]


def norms(vectors: Sequence[Vector], guesses: Sequence[Array]) -> list[Array]:
    """Return each vector's `norm`, with its guess."""
    units = stored(list(map(normaliser, guesses)))
    roots = map(safe_sqrt, dots([(a, a) for a in map(magnified, vectors, units)]))
    return [root / unit for root, unit in zip(roots, units, strict=True)]
