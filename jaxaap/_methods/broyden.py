"""Broyden's method with limited memory."""

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap import Point, extrapolate, gain
from jaxaap._linalg import vectors
from jaxaap._linalg.lu import solve_square
from jaxaap._linalg.reductions import inner_products, norm_of
from jaxaap._linalg.rounding import MAP_ROUNDING
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.anderson import Secants
from jaxaap._methods.base import settings
from jaxaap._methods.textbook import Context, Textbook


@settings
class Broyden(Textbook):
    """Broyden's "good" method with limited memory. A step is one evaluation.

    The step is x <- x - B^-1 f(x), where B is -I after the rank-one updates of the
    last m secant pairs. B is never formed: with the pairs in S and Y, and L the part
    of S'S below its diagonal, the next point is g(x) - (S + Y) (S'Y + L)^-1 S'f(x).

    Args:
        m: The number of secant pairs kept.
        safeguard: As in `AAP`.

    References:
        Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and
        their use in limited memory methods", 1994.
    """

    m: int = 10
    safeguard: bool = False

    def _init(self, x: Vector) -> Secants:
        return Secants.empty(x, self.m)

    def _forget(self, memory: Secants, condition: Array) -> Secants:
        return memory.forget(condition)

    def _step(
        self, memory: Secants, sweep: Point, context: Context
    ) -> tuple[Vector, Secants, Array]:
        point = vectors.take(sweep, 0)
        history = memory.push(point)
        pairs = history.pairs
        unit = vectors.normaliser(point.residual_norm)
        s = vectors.scale(vectors.subtract(pairs.images, pairs.residuals), unit)
        y = vectors.scale(pairs.residuals, unit)
        f = vectors.scale(point.residual, unit)
        sts = inner_products(s, s)
        stf_sty = inner_products(s, vectors.prepend(f, y))

        # Scale to unit steps, and leave out those that are absent or mere rounding.
        lengths = vectors.safe_sqrt(lax.stop_gradient(jnp.diag(sts)))
        live = lengths > MAP_ROUNDING * context.eps * unit * point.size
        scales = jnp.where(live, 1 / jnp.where(live, lengths, 1), 0)
        # The history is newest first, which turns L into the upper triangle.
        matrix = (stf_sty[:, 1:] + jnp.triu(sts, 1)) * jnp.outer(scales, scales)
        matrix += jnp.diag(~live).astype(matrix.dtype)
        weights = scales * _solve_or_zero(matrix, scales * stf_sty[:, 0])

        mixed = vectors.add(point.residual, vectors.combine(-weights, pairs.residuals))
        theta = gain(norm_of(mixed, point.residual_norm), point.residual_norm)
        return extrapolate(pairs, weights, point, 1.0), history, theta


def _solve_or_zero(matrix: Array, rhs: Array) -> Array:
    """Solve the system; if it is singular return zero, which makes a plain step."""
    is_regular = jnp.isfinite(lax.stop_gradient(solve_square(matrix, rhs))).all()
    identity = jnp.eye(len(rhs), dtype=rhs.dtype)
    return solve_square(
        jnp.where(is_regular, matrix, identity), jnp.where(is_regular, rhs, 0)
    )
