"""Newton's method with one cycle of GMRES for each direction."""

from typing import Any

from jax import Array

from jaxaap._aap import Point, gain
from jaxaap._linalg import vectors
from jaxaap._linalg.gmres import gmres_cycle
from jaxaap._linalg.reductions import norm_of
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import settings
from jaxaap._methods.textbook import Context, Textbook


@settings
class NewtonGMRES(Textbook):
    """Inexact Newton: x <- x - p, where one cycle of GMRES(m) solves f'(x) p = f(x).

    Jacobian actions are exact, from one linearisation per step, and there is no line
    search. A step counts as m + 4 evaluations: the residual, the linearisation, m
    actions, and the two with which JAX's GMRES forms its first and last residuals.
    A cycle that solves its system early makes fewer than are counted.

    The cycle is that of `jax.scipy.sparse.linalg.gmres`. On an explicit mesh and under
    `shard_map`, where JAX cannot trace it, an equivalent one takes its place.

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
        assert context.jacobian_at is not None
        point = vectors.take(sweep, 0)
        jacobian = context.jacobian_at(point.x)
        f = point.residual
        p = gmres_cycle(jacobian, f, self.m, noise=context.eps * point.size)
        # Where GMRES finds no direction, as when f' is singular, Picard's is taken.
        is_stuck = (norm_of(p) == 0) & (point.residual_norm > 0)
        p = vectors.select(is_stuck, vectors.scale(f, -1.0), p)
        left = norm_of(vectors.subtract(jacobian(p), f))
        return vectors.subtract(point.x, p), memory, gain(left, point.residual_norm)
