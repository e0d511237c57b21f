"""Plain iterations of the map."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array, lax

from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector

# Short sweeps are unrolled: their iterates then need not be copied into a stack.
_LONGEST_UNROLLED = 2


class Point(NamedTuple):
    """An evaluation of g. With a leading axis on every leaf, a sweep of them."""

    x: Vector
    gx: Vector
    residual_norm: Array
    size: Array
    """The norm of x."""

    @property
    def residual(self) -> Vector:
        return vectors.subtract(self.gx, self.x)


def measure(x: Vector, gx: Vector, near: Point | None = None) -> Point:
    """Take the norms of an evaluation, at the scale of an earlier one if given."""
    residual = vectors.subtract(gx, x)
    if near is None:
        return Point(x, gx, vectors.norm(residual), vectors.norm(x))
    extent = near.size + near.residual_norm
    residual_norm = vectors.norm(residual, near.residual_norm)
    return Point(x, gx, residual_norm, vectors.norm(x, extent))


def plain_iterations(
    g: Callable[[Vector], tuple[Vector, Any]], x: Vector, length: int
) -> tuple[Vector, Vector, Any]:
    """Evaluate g `length` times from x; stack the inputs, images and side outputs."""

    def evaluate(x: Vector, _: None) -> tuple[Vector, Any]:
        gx, extra = g(x)
        return gx, (x, gx, extra)

    return lax.scan(evaluate, x, length=length, unroll=length <= _LONGEST_UNROLLED)[1]
