"""The newest secant pairs, kept in order for methods that solve afresh each step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._aap.mix import Pairs
from jaxaap._aap.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector


class History(NamedTuple):
    """Pairs, zero where there is none, and the evaluation that starts the next."""

    pairs: Pairs
    image: Vector
    residual: Vector
    has_previous: Array

    @classmethod
    def empty(cls, x: Vector, length: int, error: Vector | None = None) -> "History":
        """Return no pairs. Residuals are shaped as `error`, or else as x."""
        rows = x, error or x
        pairs = Pairs(*(vectors.zero_stack(row, length) for row in rows))
        image, residual = jax.tree.map(jnp.zeros_like, rows)
        return cls(pairs, image, residual, jnp.array(False))

    def forget(self, condition: Array) -> "History":
        return self._replace(has_previous=self.has_previous & ~condition)

    def push(self, point: Point) -> "History":
        """Add the pair that ends at `point`, in place of the oldest."""
        newest = Pairs(
            vectors.change(point.gx, self.image),
            vectors.subtract(point.residual, self.residual),
        )
        pairs = vectors.prepend(newest, vectors.take(self.pairs, slice(-1)))
        pairs = jax.tree.map(lambda u: jnp.where(self.has_previous, u, 0), pairs)
        return History(pairs, point.gx, point.residual, jnp.array(True))
