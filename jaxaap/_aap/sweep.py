"""Plain iterations of the map."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._jax.barriers import threaded
from jaxaap._jax.batching import batch_max
from jaxaap._jax.closures import repeat
from jaxaap._jax.scalars import together, where
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector

# The map on vectors. Its second result is whatever the driver wants kept.
Map = Callable[[Vector], tuple[Vector, Any]]

_LONGEST_UNROLLED = 3
_LARGE = 2**16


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
    norm, size = together((where(jnp.isfinite(size), norm, jnp.nan), size))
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


def plain_steps(g: Map, x: Vector, stride: Array | int) -> Vector:
    """Make all but the last step of a stride. Under `vmap` each member has its own."""
    if isinstance(stride, int) and stride == 1:
        return x
    step = lambda i, x: vectors.select(i < stride, g(x)[0], x)
    is_large = any(not isinstance(u.size, int) or u.size > _LARGE for u in x)
    most = batch_max(stride)
    turn = lambda i, x: (threaded(i + 1) if is_large else i + 1, step(i, x))
    goes_on = lambda carry: carry[0] < most
    return lax.while_loop(goes_on, lambda carry: turn(*carry), (jnp.int32(1), x))[1]


def sweep_from(g: Map, first: Point, length: int) -> tuple[Point, Any]:
    """Return a sweep of `length` evaluations, and the new ones' side outputs."""
    if length == 1:
        return vectors.stack([first]), None
    if length <= _LONGEST_UNROLLED:
        # The compiler sees through these stacks, so the iterates are never copied.
        points, extras = [first], []
        for _ in range(length - 1):
            gx, extra = g(points[-1].gx)
            points.append(measure(points[-1].gx, gx, near=first))
            extras.append(extra)
        return vectors.stack(points), vectors.stack(extras)

    def evaluate(x: Vector, _: None) -> tuple[Vector, Any]:
        gx, extra = g(x)
        return gx, (x, gx, extra)

    # Norms wait for the end of the sweep, where devices sum them all at once.
    _, (x, gx, extras) = repeat(evaluate, first.gx, length - 1)
    rest = jax.vmap(measure, (0, 0, None))(x, gx, first)
    return vectors.prepend(first, rest), extras
