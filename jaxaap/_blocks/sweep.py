"""Plain iterations of the map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector

# The map on vectors. Its second result is whatever the driver wants kept.
Map = Callable[[Vector], tuple[Vector, Any]]

_LONGEST_UNROLLED = 3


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
        return vectors.subtract(self.gx, self.x) if self.error is None else self.error


def measure(
    x: Vector, gx: Vector, near: Point | None = None, error: Vector | None = None
) -> Point:
    """Take the norms of an evaluation, at the scale of an earlier one if given."""
    residual = vectors.subtract(gx, x) if error is None else error
    if near is None:
        return Point(x, gx, vectors.norm(residual), vectors.norm(x), error)
    residual_norm = vectors.norm(residual, near.residual_norm)
    size = vectors.norm(x, near.size + near.residual_norm)
    return Point(x, gx, residual_norm, size, error)


def sweep_from(g: Map, first: Point, length: int) -> tuple[Point, Any]:
    """Return a sweep of `length` evaluations, and the new ones' side outputs."""
    if 1 < length <= _LONGEST_UNROLLED:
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
    _, (x, gx, extras) = lax.scan(evaluate, first.gx, length=length - 1)
    rest = jax.vmap(measure, (0, 0, None))(x, gx, first)
    return vectors.prepend(first, rest), extras
