"""Newton's method with one cycle of GMRES for each direction."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from jaxaap._blocks.mix import gain
from jaxaap._blocks.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Context, Method, settings


@settings
class NewtonGMRES(Method):
    """Inexact Newton: x <- x - p, where one cycle of GMRES(m) solves f'(x) p = f(x).

    Jacobian actions are exact, from one linearisation per step, and there is no line
    search. A step counts as m + 4 evaluations: the residual, the linearisation, m
    actions, and the two with which JAX's GMRES forms its first and last residuals.
    A cycle that solves its system early makes fewer than are counted.

    Args:
        m: The size of the Krylov space.
    """

    m: int = 5

    @property
    def _needs_jacobian(self) -> bool:
        return True

    def _evals_per_step(self, x: Vector) -> int:
        return min(self.m, sum(leaf.size for leaf in x)) + 4

    def _step(
        self, memory: Any, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        assert context.g is not None
        point = vectors.take(sweep, 0)
        _, linear_g = jax.linearize(context.g, point.x)
        jacobian = lambda v: vectors.subtract(linear_g(v), v)
        # JAX's GMRES takes a small right-hand side for zero.
        unit = vectors.normaliser(point.residual_norm)
        rhs = vectors.scale(point.residual, unit)
        direction = _gmres_cycle(jacobian, rhs, self.m)
        left = vectors.norm(vectors.subtract(jacobian(direction), rhs)) / unit
        x = vectors.add(point.x, direction, -1 / unit)
        return x, memory, gain(left, point.residual_norm)


def _gmres_cycle(matrix: Callable[[Vector], Vector], rhs: Vector, m: int) -> Vector:
    tolerance = 16 * jnp.finfo(rhs[0].dtype).eps
    solution, _ = gmres(
        matrix, rhs, tol=tolerance, restart=m, maxiter=1, solve_method="incremental"
    )
    # A singular matrix breaks GMRES down. The direction is then Picard's.
    is_finite = jnp.isfinite(vectors.norm(lax.stop_gradient(solution)))
    return vectors.select(is_finite, solution, vectors.scale(rhs, -1.0))
