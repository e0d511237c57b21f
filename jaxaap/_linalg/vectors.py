"""Entrywise algebra on vectors that are stored leaf by leaf, and guarded scalars.

A vector is a list of real arrays of one dtype. A stack is a vector whose leaves have
one more, leading, axis. Each leaf keeps its sharding.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._jax.xla import by_bits, where

Vector = list[Array]
Stack = list[Array]
Operator = Callable[[Vector], Vector]
Tree = TypeVar("Tree")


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


def flatten(vector: Vector) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in vector])


def unflatten(flat: Array, like: Vector) -> Vector:
    ends = accumulate(leaf.size for leaf in like)
    return [
        flat[end - leaf.size : end].reshape(leaf.shape)
        for leaf, end in zip(like, ends, strict=True)
    ]


def all_true(masks: Iterable[Array]) -> Array:
    return reduce(jnp.logical_and, (mask.all() for mask in masks))


def any_true(masks: Iterable[Array]) -> Array:
    return reduce(jnp.logical_or, (mask.any() for mask in masks))


def without_infinities(a: Vector) -> Vector:
    return [jnp.where(jnp.isinf(u), 0, u) for u in a]
