"""The secant pairs of several sweeps, and the mix over them.

The pairs lie in ring buffers. Each mix forms their Gram matrix afresh, so the norm may
change from one mix to the next.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._jax.batching import batch_max
from jaxaap._jax.meshes import may_be_sharded
from jaxaap._jax.xla import may_skip, stored
from jaxaap._linalg import vectors
from jaxaap._linalg.least_squares import solve_definite
from jaxaap._linalg.reductions import flat, inner_products, projections
from jaxaap._linalg.vectors import Stack, Vector

# Up to so many rows over all leaves, a product each is quicker than one of matrices.
_FEW_ROWS = 24


class Window(NamedTuple):
    """Differences between successive evaluations, each scaled to a length near one."""

    residuals: Stack
    """The differences of g(x) - x: the columns of the paper's Y."""
    images: Stack
    """The differences of g(x): the columns of S + Y."""
    units: Array
    """The power of two that each pair is scaled by, or zero where there is no pair."""

    @classmethod
    def empty(cls, x: Vector, error: Vector | None, depth: int) -> "Window":
        residuals, images = (vectors.zero_stack(u, depth) for u in (error or x, x))
        return cls(residuals, images, jnp.zeros(depth, x[0].dtype))

    def ages(self, count: Array) -> Array:
        """Return for each pair the number of newer ones, after `count` were pushed."""
        return ring_ages(len(self.units), count)

    def forget(self, condition: Array) -> "Window":
        return self._replace(units=jnp.where(condition, 0, self.units))

    def with_long_pair(self, count: Array, period: int, is_due: Array) -> "Window":
        """Where it is due, add the pairs that a sweep will drop to the oldest it keeps.

        Near rounding, one step of a slow map makes a pair that is mostly noise. The sum
        of many still shows the slowest mode.
        """

        def merge(_: Array, window: Window) -> Window:
            ages, units = window.ages(count + period), window.units
            is_part = (ages == len(units) - 1) | (is_due & (ages < period))
            units = jnp.where(is_part & (units > 0), units, jnp.inf)
            unit = jnp.where(units.min() < jnp.inf, units.min(), 0)
            residual, image = (vectors.combine(unit / units, u) for u in window[:2])
            return window.written(count + period, residual, image, unit)

        if len(self.units) <= period:
            return self
        trips = may_skip(batch_max(is_due)).astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), trips, merge, self)

    def written(
        self, count: Array, residual: Vector, image: Vector, unit: Array
    ) -> "Window":
        push = lambda ring, row: ring_push(ring, count, vectors.stack([row]))
        (units,) = push([self.units], [unit])
        return Window(push(self.residuals, residual), push(self.images, image), units)

    def products(self, f: Vector, weights: Vector | None = None) -> tuple[Array, Array]:
        """Return Y'Y and Y'f, with every entry of both factors times its weight."""
        rows = self.residuals
        if weights is not None:
            rows = vectors.times(vectors.stack([weights]), rows)
            f = vectors.times(weights, f)
        rows, f = stored((rows, f))
        depth = len(self.units)
        if depth * len(rows) > _FEW_ROWS or may_be_sharded(rows):
            overlaps = inner_products(rows, vectors.stack([f]))[:, 0]
            return inner_products(rows, rows), overlaps
        targets = [*(vectors.take(rows, i) for i in range(depth)), f]
        *gram, overlaps = projections(rows, list(map(flat, targets)))
        return vectors.stack(gram), overlaps

    def resolved(self, gram: Array, noise: ArrayLike) -> Array:
        """Tell which pairs have a difference of residuals that is above `noise`."""
        squares = jnp.diagonal(gram)
        is_above = (squares > jnp.square(self.units * noise)) & (squares < jnp.inf)
        return is_above & (self.units > 0)


def scaled_difference(new: Vector, old: Vector, unit: Array) -> Vector:
    """Return unit * (new - old) with finite entries, since 0 * NaN is NaN."""
    differences = vectors.scale(vectors.subtract(new, old), unit)
    return [jnp.where(jnp.isfinite(u), u, 0) for u in differences]


def fit(
    gram: Array, overlaps: Array, is_used: Array, ridge: Array
) -> tuple[Array, Array]:
    """Return the z of least norm(f - Y z), and the reduction of the squared norm.

    The `ridge` acts on columns of unit length, and so does not depend on their scale.
    """
    squares = jnp.where(is_used, jnp.diagonal(gram), 1)
    scales = stored(jnp.where(is_used, lax.rsqrt(squares), 0))
    factors = scales[:, None] * scales[None]
    matrix = jnp.where(factors > 0, gram, 0) * factors
    rhs = jnp.where(is_used, overlaps, 0) * scales
    solution = solve_definite(matrix, ridge, rhs)
    return stored(solution * scales), (solution * rhs).sum()


def ring_push(ring: Stack, count: Array, rows: Stack) -> Stack:
    """Write `rows`, newest first, after `count` rows have been pushed.

    A ring fills from the back, so its rows run newest first from wherever the newest
    is. Its length is a multiple of the number of rows that are pushed at a time.
    """
    size = len(ring[0])
    start = size - len(rows[0]) - _position(count, size)
    write = partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
    return [write(*pair, start, 0) for pair in zip(ring, rows, strict=True)]


def ring_ages(size: int, count: Array) -> Array:
    """Return for each row the number of rows that are newer."""
    ages = np.arange(size, dtype=count.dtype) - newest_slot(size, count)
    return jnp.where(ages < 0, ages + size, ages)


def newest_slot(size: int, count: Array) -> Array:
    """Return the index of the newest row."""
    return size - 1 - _position(count - 1, size)


def by_age(values: Array, count: Array) -> Array:
    """Take a value for each row from the ring's order to newest first."""
    return _rotate(values, len(values) - _position(count, len(values)))


def by_slot(values: Array, count: Array) -> Array:
    """Take a value for each row from newest first to the ring's order."""
    return _rotate(values, _position(count, len(values)))


def _position(count: Array, size: int) -> Array:
    return lax.rem(count, jnp.asarray(size, count.dtype))


def _rotate(values: Array, start: Array) -> Array:
    twice = jnp.concatenate([values, values])
    return lax.dynamic_slice_in_dim(
        twice, start, len(values), allow_negative_indices=False
    )
