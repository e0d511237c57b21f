"""Mixing over the secant pairs of several sweeps.

The pairs lie in ring buffers, and their Gram matrix is kept. A mix thus reads the
history once, and writes only the new pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._blocks.mix import is_undamped
from jaxaap._blocks.sweep import Point
from jaxaap._linalg import rings, vectors
from jaxaap._linalg.elimination import solve_definite
from jaxaap._linalg.vectors import Stack, Vector

# The rounding in a Gram matrix of unit columns, in units of eps.
_RIDGE = 8
# A pair is dropped if its residuals differ by less than this times eps * norm(x).
_NOISE = 0.1
# A sweep whose residual grows by more than this is extrapolated from its start.
_EXPANSION = 4


class Window(NamedTuple):
    """Secant pairs, each scaled by a power of two that suits its sweep."""

    residuals: Stack
    """A ring of the differences of g(x) - x: the columns of Y."""
    images: Stack
    """A ring of the differences of g(x), without the sweep that is next to leave."""
    scales: Array
    """For those pairs, newest first: one over the column's norm, or zero if dropped."""
    cosines: Array
    """The Gram matrix of their columns at unit length."""
    predicted: Array
    """The norm of the last mixed residual."""

    def forget(self, condition: Array) -> "Window":
        return self._replace(scales=jnp.where(condition, 0, self.scales))


@dataclass(frozen=True)
class WindowMix:
    """The mix over the newest `length` pairs, of which each sweep makes `period`."""

    length: int
    period: int
    shorten: Callable[[Vector], Vector]
    """A linear map that the residuals go through before they are fitted."""

    def init(self, x: Vector) -> Window:
        kept = max((self.length - 1) // self.period, 1) * self.period
        residuals = vectors.zero_stack(self.shorten(x), kept + self.period)
        zeros = lambda *shape: jnp.zeros(shape, x[0].dtype)
        images = vectors.zero_stack(x, kept)
        return Window(residuals, images, zeros(kept), zeros(kept, kept), zeros())

    def step(
        self,
        window: Window,
        points: list[Point],
        index: Array,
        damping: ArrayLike,
        distrust: ArrayLike,
        eps: float,
    ) -> tuple[Vector, Window]:
        """Return the next point and the new window.

        Args:
            window: The pairs up to the first of `points`.
            points: The end of the sweep before, then the evaluations of this one.
            index: The number of earlier sweeps.
            damping: The share of the mixed residual that is added to the mixed point.
            distrust: The ridge that a pair gains with each sweep of its age.
            eps: The rounding unit of x.
        """
        period, kept = self.period, len(window.scales)
        before, now = index * period, (index + 1) * period
        first, last = points[1], points[-1]
        unit = vectors.normaliser(first.residual_norm)
        # Any point will do to extrapolate from, but rounding grows with its residual.
        is_calm = last.residual_norm <= _EXPANSION * first.residual_norm
        base = vectors.select(is_calm, last, first)

        rows = self._rows(points, is_calm, unit)
        residuals = rings.push(window.residuals, before, vectors.take(rows, slice(-1)))
        products = rings.by_age(vectors.inner_products(residuals, rows), now)
        # The first sweep has none before it to make its oldest pair with.
        exists = (index > 0) | (np.arange(period) < period - 1)
        noise = _NOISE * eps * unit * base.size
        scales, cosines, rhs = _extend_gram(window, products, exists, noise)

        ages = np.arange(self.length, dtype=unit.dtype) // period
        ridge = _RIDGE * jnp.finfo(unit.dtype).eps + distrust * ages
        solution = _solve_leading(cosines, rhs, ridge, scales > 0)
        left = jnp.square(unit * base.residual_norm) - (solution * rhs).sum()
        weights = solution * scales / unit

        new_images = vectors.stack(_differences([point.gx for point in points], unit))
        x = vectors.subtract(base.gx, vectors.combine(weights[:period], new_images))
        older = rings.by_slot(weights[period:], before)
        x = vectors.subtract(x, vectors.combine(older, window.images))
        if not is_undamped(damping):
            fitted = vectors.combine(rings.by_slot(weights, now), residuals)
            x = vectors.add(x, vectors.subtract(base.residual, fitted), damping - 1)

        return x, Window(
            residuals,
            rings.push(vectors.after(x, window.images), before, new_images),
            scales[:kept],
            cosines[:kept, :kept],
            predicted=vectors.safe_sqrt(left) / unit,
        )

    def _rows(self, points: list[Point], is_calm: Array, unit: Array) -> Stack:
        """Stack the new columns of Y, and then the residual to fit."""
        residuals = [self.shorten(point.residual) for point in points]
        if self.shorten is not unchanged:
            residuals = vectors.stored(residuals)
        base = vectors.scale(vectors.select(is_calm, residuals[-1], residuals[1]), unit)
        return vectors.stored(vectors.stack([*_differences(residuals, unit), base]))


def unchanged(vector: Vector) -> Vector:
    return vector


def _differences(rows: list[Vector], unit: Array) -> list[Vector]:
    """Return the scaled differences of successive rows, newest first."""
    steps = [vectors.subtract(*step) for step in pairwise(reversed(rows))]
    # A zero weight must hide a dropped pair, and it would not hide NaN.
    finite = lambda u: jnp.where(jnp.isfinite(u), u, 0)
    return jax.tree.map(lambda u: finite(unit * u), steps)


def _extend_gram(
    window: Window, products: Array, exists: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Return the scales, the cosines and the right-hand side, with the new columns.

    `products` has a row for each column of Y, newest first. It holds the products with
    the new columns, and then with the residual to fit.
    """
    period = len(exists)
    squares = jnp.stack([products[i, i] for i in range(period)])
    is_kept = exists & jnp.isfinite(squares) & (squares > noise**2)
    scales = jnp.where(is_kept, lax.rsqrt(jnp.where(is_kept, squares, 1)), 0)
    scales = jnp.concatenate([scales, window.scales])
    factors = jnp.outer(scales, jnp.append(scales[:period], 1))
    products = jnp.where(factors > 0, products, 0) * factors
    new, rhs = products[:, :-1], products[:, -1]
    older = jnp.concatenate([new[period:].T, window.cosines])
    return scales, jnp.concatenate([new, older], axis=1), rhs


def _solve_leading(gram: Array, rhs: Array, ridge: Array, is_used: Array) -> Array:
    """Solve for as many unknowns as `ridge` has entries; the others are zero."""
    size = len(ridge)
    matrix = gram[:size, :size] + np.eye(size, dtype=gram.dtype) * ridge[None]
    matrix = jnp.where(is_used[:size, None] & is_used[None, :size], matrix, 0)
    return jnp.pad(solve_definite(matrix, rhs[:size]), (0, len(rhs) - size))
