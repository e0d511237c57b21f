"""A window of secant pairs that takes one pair at a time.

Each pair is compared with the others once, when it arrives. A fit then needs only the
small system, and a mix reads only the images.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._linalg import rings, vectors
from jaxaap._linalg.elimination import solve_definite
from jaxaap._linalg.vectors import Stack, Vector
from jaxaap._tracing import barriers

# The rounding in a matrix of cosines, in units of eps.
_RIDGE = 8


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
    overlap: Array
    """Its own entry of `overlaps`."""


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

    def write(
        self, count: Array, image_change: Vector, residual_change: Vector, unit: Array
    ) -> "Secants":
        """Overwrite the oldest pair. The fit does not know of it until `admit`."""
        # A zero weight must hide a dropped pair, and it would not hide NaN.
        finite = lambda u: jnp.where(jnp.isfinite(u), u, 0)
        row = lambda change: [finite(unit * u)[None] for u in change]
        return self._replace(
            residuals=rings.push(self.residuals, count, row(residual_change)),
            images=rings.push(self.images, count, row(image_change)),
        )

    def compare(self, count: Array, rows: Stack, unit: Array, norm: Array) -> Arrival:
        """Compare the newest of `count` pairs with all.

        Args:
            count: The number of pairs so far.
            rows: Its difference of residuals and the new residual, times `unit`.
            unit: The factor that it was written with.
            norm: The norm of the new residual.
        """
        products = vectors.inner_products(self.residuals, rows)
        products = jnp.where(jnp.isfinite(products), products, 0)
        is_newest = self.ages(count) == 0
        square, overlap = jnp.where(is_newest[:, None], products, 0).sum(0)
        scale = vectors.reciprocal(vectors.safe_sqrt(square))
        scales = jnp.where(is_newest, scale, self.scales)
        per_norm = vectors.reciprocal(unit * norm)
        return Arrival(
            scales,
            products[:, 0] * scales * scale,
            products[:, 1] * scales * per_norm,
            square * scale / unit,
            overlap * scale * per_norm,
        )

    def admit(
        self, count: Array, arrival: Arrival, is_sound: Array, is_current: Array
    ) -> "Secants":
        """Enter the newest pair if it `is_sound`, and its residual if `is_current`."""
        is_newest = self.ages(count) == 0
        cosines = jnp.where(is_newest[:, None], arrival.cosines[None], self.cosines)
        return self._replace(
            scales=jnp.where(is_newest & ~is_sound, 0, arrival.scales),
            cosines=jnp.where(is_newest[None], arrival.cosines[:, None], cosines),
            overlaps=jnp.where(is_current, arrival.overlaps, self.overlaps),
        )

    def forget(self, condition: Array) -> "Secants":
        return self._replace(scales=jnp.where(condition, 0, self.scales))

    def rank(self, count: Array) -> Array:
        """Return for each slot the number of newer pairs that are not dropped."""
        ages = self.ages(count)
        return ((ages[None] < ages[:, None]) & (self.scales > 0)[None]).sum(1)

    def fit(self, ridge: Array) -> tuple[Array, Array]:
        """Return the weights that best cancel a unit residual, and the share left."""
        is_live = self.scales > 0
        identity = jnp.eye(len(is_live), dtype=self.scales.dtype)
        ridge += _RIDGE * jnp.finfo(identity.dtype).eps
        matrix = jnp.where(is_live[:, None] & is_live[None], self.cosines, identity)
        rhs = jnp.where(is_live, self.overlaps, 0)
        solution = solve_definite(matrix + identity * ridge[None], rhs)
        left = vectors.safe_sqrt(1 - (solution * rhs).sum())
        return barriers.stored(solution * self.scales), left

    def newest(self, count: Array) -> Vector:
        """Return the newest difference of residuals, of unit length or else zero."""
        slot = rings.newest(len(self.scales), count)
        at = lambda ring: lax.dynamic_index_in_dim(ring, slot, keepdims=False)
        return vectors.scale(jax.tree.map(at, self.residuals), at(self.scales))
