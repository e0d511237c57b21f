"""Plain iteration."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxaap._aap import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Damping, settings, traced
from jaxaap._methods.textbook import Context, Textbook, damping_at


@settings
class Picard(Textbook):
    """Plain iteration, x <- x + damping * (g(x) - x). A step is one evaluation.

    Args:
        damping: A number, or a schedule that maps the step number to one.

    Examples:
        >>> trace = jaxaap.iterate(jnp.cos, 0.0, method=jaxaap.Picard(), num_steps=1)
        >>> float(trace.value)
        1.0
    """

    damping: Damping = traced(1.0)

    def _step(
        self, memory: Any, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        point = vectors.take(sweep, 0)
        damping = damping_at(self.damping, sweep, context)
        x = vectors.add(point.gx, point.residual, damping - 1)
        return x, memory, jnp.ones_like(point.residual_norm)
