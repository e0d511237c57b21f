"""Mixing over the secant pairs of several sweeps.

The pairs lie in ring buffers, and their Gram matrix is kept. A mix thus reads the
history once, and writes only the new pairs.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._aap.mix import is_undamped, noise_level
from jaxaap._aap.sweep import Point
from jaxaap._jax import barriers
from jaxaap._linalg import rings, vectors
from jaxaap._linalg.elimination import solve_definite
from jaxaap._linalg.vectors import Stack, Vector

# The rounding in a Gram matrix of unit columns, in units of eps.
_RIDGE = 8
# A sweep expands if its residual grows by more than this.
_EXPANSION = 4


class Window(NamedTuple):
    """Secant pairs, each scaled by a power of two that suits its sweep."""

    residuals: Stack
    """A ring of the differences of g(x) - x: the columns of Y."""
    images: Stack
    """A ring of the differences of g(x), without the sweep that is next to leave."""
    gram: Array
    """The inner products of `residuals`."""
    scales: Array
    """One over the norm of each of them, or zero if its pair is dropped."""
    predicted: Array
    """The norm of the last mixed residual."""
    expands: Array
    """Whether the last sweep expanded. Asking the next would cost a reduction."""

    def forget(self, condition: Array) -> "Window":
        return self._replace(scales=jnp.where(condition, 0, self.scales))


@dataclass(frozen=True)
class WindowMix:
    """The mix over the newest `length` pairs, of which each sweep makes `period`."""

    length: int
    period: int

    def init(self, x: Vector, error: Vector | None = None) -> Window:
        """Return no pairs. Residuals are shaped as `error`, or else as x."""
        size = max(math.ceil(self.length / self.period), 2) * self.period
        residuals = vectors.zero_stack(error or x, size)
        images = vectors.zero_stack(x, size - self.period)
        zeros = lambda *shape: jnp.zeros(shape, x[0].dtype)
        gram, scales = zeros(size, size), zeros(size)
        return Window(residuals, images, gram, scales, zeros(), jnp.array(False))

    def step(
        self,
        window: Window,
        points: list[Point],
        index: Array,
        damping: ArrayLike,
        distrust: ArrayLike,
        eps: Array | float,
    ) -> tuple[Vector, Window]:
        """Return the next point and the new window.

        Args:
            window: The pairs up to the first of `points`.
            points: The end of the sweep before, then the evaluations of this one.
            index: The number of earlier sweeps.
            damping: The share of the mixed residual that is added to the mixed point.
            distrust: The ridge that a pair gains with each sweep of its age.
            eps: The relative error of x.
        """
        period = self.period
        before, now = index * period, (index + 1) * period
        first, last = points[1], points[-1]
        unit = vectors.normaliser(first.residual_norm)
        # Either point will do to start from, but rounding grows with its residual.
        base = vectors.select(window.expands, first, last)

        rows = self._rows(points, window.expands, unit)
        residuals = rings.push(window.residuals, before, vectors.take(rows, slice(-1)))
        products = vectors.inner_products(residuals, rows)
        ages = rings.ages(len(products), now)
        noise = unit * noise_level(base, eps)
        gram, scales = _update_gram(window, products, ages, noise)
        # The first sweep has none before it to make its oldest pair with.
        scales = jnp.where(ages < jnp.minimum(now - 1, self.length), scales, 0)

        sweeps_ago = (ages // period).astype(unit.dtype)
        ridge = _RIDGE * jnp.finfo(unit.dtype).eps + distrust * sweeps_ago
        solution, explained = _fit(gram, products[:, -1], scales, ridge)
        left = jnp.square(unit * base.residual_norm) - explained

        weights = rings.by_age(solution / unit, now)
        new_images = vectors.stack(_differences([point.gx for point in points], unit))
        x = vectors.subtract(base.gx, vectors.combine(weights[:period], new_images))
        older = rings.by_slot(weights[period:], before)
        x = vectors.subtract(x, vectors.combine(older, window.images))
        if not is_undamped(damping):
            fitted = vectors.combine(solution / unit, residuals)
            x = vectors.add(x, vectors.subtract(base.residual, fitted), damping - 1)

        images = rings.push(barriers.after(x, window.images), before, new_images)
        predicted = vectors.safe_sqrt(left) / unit
        expands = last.residual_norm > _EXPANSION * first.residual_norm
        return x, Window(residuals, images, gram, scales, predicted, expands)

    def _rows(self, points: list[Point], expands: Array, unit: Array) -> Stack:
        """Stack the new columns of Y, and then the residual to fit."""
        residuals = [point.residual for point in points]
        base = vectors.scale(vectors.select(expands, residuals[1], residuals[-1]), unit)
        return barriers.stored(vectors.stack([*_differences(residuals, unit), base]))


def _differences(rows: list[Vector], unit: Array) -> list[Vector]:
    """Return the scaled differences of successive rows, newest first."""
    steps = [vectors.subtract(*step) for step in pairwise(reversed(rows))]
    # A zero weight must hide a dropped pair, and it would not hide NaN.
    finite = lambda u: jnp.where(jnp.isfinite(u), u, 0)
    return jax.tree.map(lambda u: finite(unit * u), steps)


def _update_gram(
    window: Window, products: Array, ages: Array, noise: Array
) -> tuple[Array, Array]:
    """Return the Gram matrix and the scales, given the products with the new rows."""
    size, period = len(products), products.shape[1] - 1
    is_new = ages < period
    columns = jnp.tile(products[:, :period], (1, size // period))
    gram = jnp.where(is_new[:, None], columns.T, window.gram)
    gram = jnp.where(is_new[None], columns, gram)
    squares = products[np.arange(size), np.arange(size) % period]
    is_kept = is_new & jnp.isfinite(squares) & (squares > noise**2)
    scales = jnp.where(is_kept, lax.rsqrt(jnp.where(is_kept, squares, 1)), 0)
    return gram, jnp.where(is_new, scales, window.scales)


def _fit(gram: Array, rhs: Array, scales: Array, ridge: Array) -> tuple[Array, Array]:
    """Solve the normal equations; also return the fall in the squared residual."""
    scales, ridge = barriers.stored((scales, ridge))
    factors = jnp.outer(scales, scales)
    matrix = jnp.where(factors > 0, gram, 0) * factors
    rhs = jnp.where(scales > 0, rhs, 0) * scales
    solution = solve_definite(matrix, ridge, rhs)
    return solution * scales, (solution * rhs).sum()
