"""The first evaluation, which has no earlier one to be measured by."""

import jax.numpy as jnp
from jax import Array

from jaxaap._aap.sweep import Point, with_zero_weights
from jaxaap._jax.stragglers import if_any
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector


def without_residual(point: Point, is_kept: Array) -> Point:
    """Unless it `is_kept`, mark a point so that `Auto` goes to the best one instead."""
    return point._replace(residual_norm=jnp.where(is_kept, point.residual_norm, 0))


def before_start(x0: Vector) -> Point:
    """Return a point with no residual, whose plain step leads to `x0`."""
    zero = jnp.zeros((), x0[0].dtype)
    return Point(x0, x0, zero, zero)


def rough_norms(
    x: Vector, gx: Vector, near: Point, is_first: Array
) -> tuple[Point, Array]:
    """Return a point to measure an evaluation by: `near`, unless it `is_first`.

    Also tell if the image shows some entries to be log(0). It is then the true start.
    """

    def look(_: Array) -> Array:
        finite = lambda u: jnp.where(jnp.isinf(u), 0, jnp.abs(u))
        magnitudes = [finite(u) + finite(v) for u, v in zip(x, gx, strict=True)]
        zeroed = list(zip(x, with_zero_weights(x, gx), strict=True))
        are_new = [((u != v) & jnp.isinf(v)).astype(u.dtype) for u, v in zeroed]
        are_left = [jnp.isfinite(v).astype(u.dtype) for u, v in zeroed]
        size, num_new, num_left = vectors.totals([magnitudes, are_new, are_left])
        # With no finite entry left, it is a pole.
        return jnp.where((num_new > 0) & (num_left > 0), -1, size)

    size = if_any(look, near.size, is_first)
    first = Point(x, x, size, jnp.zeros_like(size))
    return vectors.select(is_first, first, near), size < 0
