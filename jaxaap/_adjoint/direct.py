"""Direct solves of I - dg/dx, for a few unknowns."""

import jax.numpy as jnp
from jax import Array

from jaxaap._adjoint.adjoints import Implicit
from jaxaap._adjoint.conservation import Operator
from jaxaap._adjoint.outcome import (
    ROUNDING,
    Outcome,
    cap_of,
    direct_outcome,
    rtol_of,
    unscaled,
)
from jaxaap._jax.barriers import opaque
from jaxaap._linalg import dense, vectors
from jaxaap._linalg.reductions import largest_entry
from jaxaap._linalg.shuffle import Thresholds, solve_in_range
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector


def _least_pivot(adjoint: Implicit, space: Space) -> Array:
    """A pivot below this would make the rounding of u far exceed the cap."""
    rounding = max(space.eps, 2 * ROUNDING * float(jnp.finfo(space.dtype).eps))
    return jnp.maximum(space.eps / (8 * cap_of(adjoint, space)), rounding)


def by_dividing(
    may_be_singular: Array,
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
) -> tuple[Vector, Outcome]:
    a, b = dense.matrix_of(matrix, rhs).reshape(()), rhs[0].reshape(())
    is_regular = abs(a) > _least_pivot(adjoint, space)
    u = b / jnp.where(is_regular, a, 1)
    outcome = direct_outcome(
        is_regular | ((b == 0) & may_be_singular), abs(b - a * u), 1
    )
    return [u.reshape(rhs[0].shape)], outcome


def by_eliminating(
    may_be_singular: Array,
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
) -> tuple[Vector, Outcome]:
    rhs = opaque(rhs)
    unit = vectors.normaliser(largest_entry(rhs))
    rhs = vectors.scale(rhs, unit)
    a, b, rtol = (
        dense.matrix_of(matrix, rhs),
        dense.flatten(rhs),
        rtol_of(adjoint, space),
    )
    # A loose forward solve leaves a singular system nearly so. An iteration to a loose
    # tolerance never sees the difference, and this solve is not to magnify it.
    negligible = None if adjoint.rtol is None else jnp.minimum(rtol, 1e-3)
    limits = Thresholds(
        _least_pivot(adjoint, space), cap_of(adjoint, space), negligible
    )
    u, is_solved, is_regular = solve_in_range(a, b, limits)
    residual_norm = jnp.sqrt(jnp.square(b - (a * u[None]).sum(1)).sum())
    # What has no solution may be mere rounding beside the rest of b, which is near one.
    is_solved = (is_solved | (residual_norm <= rtol)) & (is_regular | may_be_singular)
    u = jnp.where(jnp.isfinite(u), u, b)
    return unscaled(
        unit, dense.unflatten(u, rhs), direct_outcome(is_solved, residual_norm, len(b))
    )
