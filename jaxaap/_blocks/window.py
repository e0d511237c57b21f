"""Mixing over the secant pairs of several sweeps.

The pairs lie in ring buffers, and their Gram matrix is kept. A mix thus reads the
history once, and writes only the new pairs.
"""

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

    @classmethod
    def empty(cls, x: Vector, length: int, period: int) -> "Window":
        kept = max((length - 1) // period, 1) * period
        zeros = lambda *shape: jnp.zeros(shape, x[0].dtype)
        buffers = vectors.zero_stack(x, kept + period), vectors.zero_stack(x, kept)
        return cls(*buffers, zeros(kept), zeros(kept, kept), zeros())

    def forget(self, condition: Array) -> "Window":
        return self._replace(scales=jnp.where(condition, 0, self.scales))


def mix_window(
    window: Window,
    points: list[Point],
    index: Array,
    length: int,
    damping: ArrayLike,
    distrust: ArrayLike,
    eps: float,
) -> tuple[Vector, Window]:
    """Mix over the newest `length` pairs; return the next point and the new window.

    Args:
        window: The pairs up to the first of `points`.
        points: The end of the sweep before, then the evaluations of this one.
        index: The number of earlier sweeps.
        length: The number of pairs to use.
        damping: The share of the mixed residual that is added to the mixed point.
        distrust: The ridge that a pair gains with each sweep of its age.
        eps: The rounding unit of x.
    """
    period, kept, last = len(points) - 1, len(window.scales), points[-1]
    num_pairs = index * period
    unit = vectors.normaliser(points[1].residual_norm)
    new_images = _differences([point.gx for point in points], unit)
    columns = _differences([point.residual for point in points], unit)
    rows = vectors.stack([*columns, vectors.scale(last.residual, unit)])
    rows = lax.optimization_barrier(rows)  # Else XLA stacks them again for the ring.

    residuals = rings.push(window.residuals, num_pairs, vectors.take(rows, slice(-1)))
    products = rings.by_age(vectors.inner_products(residuals, rows), num_pairs + period)

    # The first sweep has none before it to make its oldest pair with.
    exists = (index > 0) | (np.arange(period) < period - 1)
    noise = _NOISE * eps * unit * last.size
    scales, cosines, rhs = _extend_gram(window, products, exists, noise)
    ages = np.arange(length, dtype=unit.dtype) // period
    ridge = _RIDGE * jnp.finfo(unit.dtype).eps + distrust * ages
    solution = _solve_leading(cosines, rhs, ridge, scales > 0)
    explained = (solution * rhs).sum()
    predicted = vectors.safe_sqrt((unit * last.residual_norm) ** 2 - explained) / unit

    weights = solution * scales / unit
    older = rings.by_slot(weights[period:], num_pairs)
    step = vectors.combine(weights[:period], vectors.stack(new_images))
    step = vectors.add(step, vectors.combine(older, window.images))
    if not is_undamped(damping):
        fitted = vectors.combine(rings.by_slot(weights, num_pairs + period), residuals)
        step = vectors.add(step, vectors.subtract(fitted, last.residual), damping - 1)
    x = vectors.subtract(last.gx, step)

    images = vectors.after(x, window.images)
    images = rings.push(images, num_pairs, vectors.stack(new_images))
    return x, Window(residuals, images, scales[:kept], cosines[:kept, :kept], predicted)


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
    the new columns, and then with the last residual.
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
