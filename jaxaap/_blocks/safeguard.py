"""Rejecting extrapolated points that made things worse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._blocks.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector


class Safeguard(NamedTuple):
    fallback: Point
    limit: Array
    is_armed: Array
    num_lost: Array

    @classmethod
    def start(cls, x: Vector) -> "Safeguard":
        zero = jnp.zeros((), x[0].dtype)
        zeros = lambda: jax.tree.map(jnp.zeros_like, x)
        return cls(
            Point(zeros(), zeros(), zero, zero), zero, jnp.array(False), jnp.int32(0)
        )

    def review(self, point: Point) -> tuple[Point, "Safeguard", Array]:
        rejected = self.is_armed & ~(point.residual_norm <= self.limit)
        return vectors.select(rejected, self.fallback, point), self, rejected

    def after(self, sweep: Point, is_plain: Array) -> "Safeguard":
        last = vectors.take(sweep, -1)
        finite = jnp.isfinite(last.residual_norm)
        return Safeguard(
            vectors.select(finite, last, self.fallback),
            jnp.where(
                finite,
                jnp.where(
                    is_plain,
                    jnp.finfo(self.limit.dtype).max,
                    4 * sweep.residual_norm.max(),
                ),
                self.limit,
            ),
            self.is_armed | finite,
            jnp.where(finite, 0, self.num_lost + 1),
        )
