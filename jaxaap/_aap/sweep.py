"""Plain iterations of the map."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._jax.barriers import stored
from jaxaap._jax.batching import batch_max
from jaxaap._jax.closures import repeat
from jaxaap._jax.platforms import may_skip
from jaxaap._jax.scalars import where
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector

# The map on vectors. Its second result is whatever the driver wants kept.
Map = Callable[[Vector], tuple[Vector, Any]]

_LONGEST_UNROLLED = 2


class Point(NamedTuple):
    """An evaluation of g. With a leading axis on every leaf, a sweep of them."""

    x: Vector
    gx: Vector
    residual_norm: Array
    size: Array
    """The norm of x."""
    error: Vector | None = None
    """A residual that is known better than as gx - x, or is to be used instead."""

    @property
    def residual(self) -> Vector:
        return vectors.change(self.gx, self.x) if self.error is None else self.error


@jax.jit
def measure(
    x: Vector,
    gx: Vector,
    near: Point | None = None,
    error: Vector | None = None,
    origin: Vector | None = None,
) -> Point:
    """Take the norms of an evaluation, at the scale of an earlier one if given.

    An infinite entry has no size if `origin` has it too, or else `near`, or else x.
    Any other is an overflow, and spoils both norms.
    """
    origin = origin or (x if near is None else near.x)
    finite = [
        jnp.where(jnp.isinf(u) & (u == v), 0, u) for u, v in zip(x, origin, strict=True)
    ]
    residual = vectors.change(gx, x) if error is None else error
    if near is None:
        norm, size = map(vectors.norm, (residual, finite))
    else:
        guesses = (near.residual_norm, near.size + near.residual_norm)
        norm, size = vectors.norms((residual, finite), guesses)
    norm, size = stored((where(jnp.isfinite(size), norm, jnp.nan), size))
    return Point(x, gx, norm, size, error)


def with_zero_weights(x: Vector, gx: Vector) -> Vector:
    """Return x with the entries that g sends to log(0), such as an empty bin's.

    Only a moderate entry can be a logarithm. From a larger one it is overflow.
    """
    moderate = math.log(jnp.finfo(x[0].dtype).max)
    return [
        jnp.where(jnp.isneginf(v) & (jnp.abs(u) < moderate), v, u)
        for u, v in zip(x, gx, strict=True)
    ]


def plain_steps(g: Map, x: Vector, num_pairs: Array, is_due: Array) -> Vector:
    """Make twice `num_pairs` untested steps, where they are due.

    With two steps to a trip, XLA alternates between two buffers and copies none.
    """
    step = lambda x: stored(g(x)[0])
    trips = where(may_skip(batch_max(is_due)), num_pairs, 0)
    end = lax.fori_loop(jnp.int32(0), trips, lambda _, x: step(step(x)), x)
    return vectors.select(is_due, end, x)


def picard_steps(g: Callable[[Any], tuple], x: Any, length: int) -> tuple[Any, ...]:
    """Evaluate g along its own orbit. Return stacks of x, g(x) and the side outputs."""

    def evaluate(x: Any, _: None) -> tuple[Any, Any]:
        gx, extra = g(x)
        return gx, (x, gx, extra)

    # XLA sees through the stacks of an unrolled sweep, so no iterate is copied.
    return repeat(evaluate, x, length, unroll=length <= _LONGEST_UNROLLED)[1]


def sweep_from(g: Map, first: Point, length: int) -> tuple[Point, Any]:
    """Return a sweep of `length` evaluations, and the new ones' side outputs."""
    x, gx, extras = picard_steps(g, first.gx, length - 1)
    # Norms wait for the end of the sweep, where devices sum them all at once.
    rest = jax.vmap(measure, (0, 0, None))(x, gx, first)
    return vectors.prepend(first, rest), extras
