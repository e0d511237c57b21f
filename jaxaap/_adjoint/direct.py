"""Direct solves of a derivative's linear system, for a few unknowns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._adjoint.adjoints import (
    Implicit,
    Report,
    cap_of,
    direct_report,
    rtol_of,
    unscaled,
)
from jaxaap._jax.batching import while_any
from jaxaap._jax.xla import opaque
from jaxaap._linalg import vectors
from jaxaap._linalg.lu import solve_dense
from jaxaap._linalg.probing import matrix_of, row_scaling
from jaxaap._linalg.reductions import largest_entry, measures, norm_of
from jaxaap._linalg.rounding import MAP_ROUNDING, SUM_ROUNDING
from jaxaap._linalg.shuffle import Thresholds, solve_in_range
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Operator, Vector


def _least_pivot(adjoint: Implicit, space: Space) -> Array:
    """A pivot below this would make the rounding of u far exceed the cap."""
    rounding = max(space.eps, 2 * MAP_ROUNDING * float(jnp.finfo(space.dtype).eps))
    return jnp.maximum(space.eps / (8 * cap_of(adjoint, space)), rounding)


def by_dividing(
    may_be_singular: Array,
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
) -> tuple[Vector, Report]:
    a, b = matrix_of(matrix, rhs).reshape(()), rhs[0].reshape(())
    is_regular = abs(a) > _least_pivot(adjoint, space)
    u = b / jnp.where(is_regular, a, 1)
    report = direct_report(is_regular | ((b == 0) & may_be_singular), abs(b - a * u), 1)
    return [u.reshape(rhs[0].shape)], report


def by_eliminating(
    may_be_singular: Array,
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
) -> tuple[Vector, Report]:
    rhs = opaque(rhs)
    unit = vectors.normaliser(largest_entry(rhs))
    rhs = vectors.scale(rhs, unit)
    a, b = matrix_of(matrix, rhs), vectors.flatten(rhs)
    rtol = rtol_of(adjoint, space)
    # A loose forward solve leaves a singular system nearly so. An iteration to a loose
    # tolerance never sees the difference, and this solve is not to magnify it.
    negligible = None if adjoint.rtol is None else jnp.minimum(rtol, 1e-3)
    limits = Thresholds(
        _least_pivot(adjoint, space), cap_of(adjoint, space), negligible
    )
    u, is_solved, is_regular = solve_in_range(a, b, limits)
    residual_norm = jnp.sqrt(jnp.square(b - (a * u[None]).sum(1)).sum())
    # The inconsistent part of b may be mere rounding. The largest entry of b is near 1.
    is_solved = (is_solved | (residual_norm <= rtol)) & (is_regular | may_be_singular)
    u = jnp.where(jnp.isfinite(u), u, b)
    return unscaled(
        unit, vectors.unflatten(u, rhs), direct_report(is_solved, residual_norm, len(b))
    )


# The most passes of iterative refinement.
PASSES = 4


class Refinement(NamedTuple):
    """The state of iterative refinement."""

    u: Any
    residual: Any
    backward: Array
    """The backward error, abs(b - A u) / (abs(A) abs(u) + abs(b))."""
    relative: Array
    """The residual over the right-hand side, with equilibrated rows."""
    number: Array


def by_factoring(
    may_be_singular: Array,
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
) -> tuple[Vector, Report]:
    """Each pass weighs the rows by the last one's u, which resolves small unknowns."""
    rhs = opaque(rhs)
    a, b = matrix_of(matrix, rhs, may_batch=True), vectors.flatten(rhs)
    eps = float(jnp.finfo(b.dtype).eps)

    def improve(_: Any, last: Refinement) -> Refinement:
        size = largest_entry([last.u])
        sizes = jnp.where(
            size > 0, jnp.maximum(vectors.ratio(abs(last.u), size), eps**2), 1
        )
        found = solve_dense(a, last.residual, sizes)
        u = last.u + found.u
        terms = a * u[None]
        residual, responses = b - terms.sum(1), abs(terms).sum(1) + abs(b)
        rows = row_scaling(found.responses, b, sizes)
        errors = vectors.ratio(residual, responses), rows * residual, rows * b
        backward, relative, whole = measures(largest=[[v] for v in errors])
        relative = vectors.ratio(relative, whole)
        # A singular system is no better solved for another weighting of its rows.
        is_final = (
            ~found.is_regular & (relative <= cap_of(adjoint, space)) & may_be_singular
        )
        backward = jnp.where(found.is_regular, backward, jnp.where(is_final, 0, 1))
        relative = jnp.where(found.is_regular | may_be_singular, relative, jnp.inf)
        new = Refinement(u, residual, backward, relative, last.number + 1)
        return vectors.select(goes_on(last), new, last)

    passes = PASSES if len(b) > 1 else 1
    goes_on = lambda last: (last.backward > SUM_ROUNDING * eps) & (last.number < passes)
    one = jnp.ones((), b.dtype)
    first = Refinement(jnp.zeros_like(b), b, one, one, jnp.int32(0))
    end = improve(0, first) if passes == 1 else while_any(goes_on, improve, first, a)
    norm = norm_of([end.residual])
    is_solved = (end.relative <= cap_of(adjoint, space)) | (
        end.backward <= SUM_ROUNDING * eps
    )
    return vectors.unflatten(end.u, rhs), direct_report(is_solved, norm, len(b))
