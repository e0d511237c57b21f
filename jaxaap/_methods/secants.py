"""A window of secant pairs that takes one pair at a time.

Each pair is compared with the others once, when it arrives. A fit then needs only the
small system, and a mix reads only the images.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._aap.sweep import Point
from jaxaap._jax import barriers
from jaxaap._jax.scalars import together, where
from jaxaap._jax.slices import overwrite
from jaxaap._linalg import rings, vectors
from jaxaap._linalg.elimination import solve_definite
from jaxaap._linalg.vectors import Stack, Vector

# The rounding in a matrix of cosines, in units of eps.
_RIDGE = 8
# A ridge that keeps a dropped pair out of the fit.
_EXCLUDING = 2.0**80
# In a deeper window, it pays to skip the slots that are still empty.
_SHALLOW = 12


class Arrival(NamedTuple):
    """How a new pair compares with those before it, in the ring's order."""

    scales: Array
    """One over the length of each stored difference, or zero if it is dropped."""
    cosines: Array
    """Between each difference of residuals and the new one."""
    overlaps: Array
    """Between each and the new residual."""
    change: Array
    """The length of the new difference."""


class Secants(NamedTuple):
    """Rings of pairs, each scaled by a power of two that suits it."""

    residuals: Stack
    """Differences of the residual: the columns of the paper's Y."""
    images: Stack
    """Differences of the image: the columns of S + Y."""
    scales: Array
    cosines: Array
    overlaps: Array

    @classmethod
    def empty(cls, image: Vector, residual: Vector, depth: int) -> "Secants":
        zeros = lambda *shape: jnp.zeros(shape, image[0].dtype)
        residuals, images = (vectors.zero_stack(u, depth) for u in (residual, image))
        return cls(residuals, images, zeros(depth), zeros(depth, depth), zeros(depth))

    def ages(self, count: Array) -> Array:
        """Return for each slot the number of newer ones, after `count` pairs."""
        return rings.ages(len(self.scales), count)

    @jax.jit
    def push(
        self, count: Array, image_change: Vector, new: Point, old: Point
    ) -> tuple["Secants", Arrival]:
        """Overwrite the oldest pair. The fit does not know of it until `admit`."""
        unit = vectors.normaliser(old.residual_norm)
        # A zero weight must hide a dropped pair, and it would not hide NaN.
        scaled = lambda v: [where(jnp.isfinite(unit * u), unit * u, 0) for u in v]
        change = vectors.subtract(new.residual, old.residual)
        # XLA would copy a stored vector to flatten it.
        row = barriers.stored(scaled(vectors.flat(change)))
        residual = vectors.magnified(vectors.flat(new.residual), unit)
        shaped = [u.reshape(1, *v.shape) for u, v in zip(row, change, strict=True)]
        residuals = barriers.stored(rings.push(self.residuals, count, shaped))
        images = rings.push(self.images, count, vectors.stack([scaled(image_change)]))

        products, overlaps = vectors.projections(residuals, [row, residual])
        square = vectors.at(products, rings.newest(len(products), count + 1))
        length = vectors.safe_sqrt(square)
        scale, per_norm, length = together(
            (
                vectors.reciprocal(length),
                1 / (unit * where(new.residual_norm > 0, new.residual_norm, 1)),
                length * vectors.normaliser(unit),
            )
        )
        scales = jnp.where(self.ages(count + 1) == 0, scale, self.scales)
        return self._replace(residuals=residuals, images=images), Arrival(
            scales, products * scales * scale, overlaps * scales * per_norm, length
        )

    @jax.jit
    def admit(self, count: Array, arrival: Arrival, is_sound: Array) -> "Secants":
        """Enter the newest of `count` pairs, if it `is_sound`."""
        is_newest = self.ages(count) == 0
        finite = lambda u: jnp.where(jnp.isfinite(u), u, 0)
        row, slot = finite(arrival.cosines), rings.newest(len(is_newest), count)
        cosines = overwrite(0, self.cosines, row[None], slot)
        return self._replace(
            scales=arrival.scales,
            cosines=overwrite(1, cosines, row[:, None], slot),
            overlaps=finite(arrival.overlaps),
        ).forget(is_newest & ~is_sound)

    def forget(self, condition: Array) -> "Secants":
        scales, overlaps = (
            jnp.where(condition, 0, u) for u in (self.scales, self.overlaps)
        )
        return self._replace(scales=scales, overlaps=overlaps)

    @jax.jit
    def fit(self, count: Array, ridge: Array) -> tuple[Array, Array]:
        """Return the weights that best cancel a residual of unit norm.

        Also return the share of its square that they cancel.
        """
        rhs = self.overlaps
        ridge += _RIDGE * jnp.finfo(rhs.dtype).eps
        ridge = jnp.where(self.scales > 0, ridge, _EXCLUDING)
        filled = count if len(rhs) > _SHALLOW else None
        solution = solve_definite(self.cosines, ridge, rhs, filled)
        [explained] = vectors.combine(solution, [rhs])
        return solution * self.scales, barriers.stored(explained)

    def newest(self, count: Array) -> tuple[Vector, Vector, Array, Array]:
        """Return the last pair's two differences, its scale and its overlap."""
        slot = rings.newest(len(self.scales), count)
        rows = self.images, self.residuals, self.scales, self.overlaps
        return jax.tree.map(lambda ring: vectors.at(ring, slot), rows)

    @jax.jit
    def combine(self, weights: Array) -> Vector:
        """Return the weighted sum of the differences of the image."""
        return barriers.stored(vectors.combine(barriers.stored(weights), self.images))
