"""Matrix-free solves of I - dg/dx: the fixed-point loop, and Craig's method."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._adjoint.adjoints import Implicit
from jaxaap._adjoint.conservation import Operator
from jaxaap._adjoint.outcome import ROUNDING, Outcome, cap_of, rtol_of, unscaled
from jaxaap._jax.barriers import opaque
from jaxaap._jax.linear_solves import is_transposable
from jaxaap._linalg import vectors
from jaxaap._linalg.craig import Tolerances, solve_by_craig
from jaxaap._linalg.reductions import euclidean_norm, squared_norms
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.default import without_preference
from jaxaap._methods.stepper import Domain
from jaxaap._solve.run import run_to_tolerance
from jaxaap._solve.status import Status
from jaxaap._solve.stopping import MAX_EVALS, Criteria, as_count

# The default budget of the iteration and of Craig's method together.
_TOTAL_EVALS = 5 * MAX_EVALS


def by_iterating_or_craig(
    adjoint: Implicit, space: Space, matrix: Operator, rhs: Vector
) -> tuple[Vector, Outcome]:
    """A short history fails if eigenvalues surround zero. Craig's method does not."""
    rhs = opaque(rhs)
    cap, norm = cap_of(adjoint, space), euclidean_norm(rhs)
    unit = vectors.normaliser(norm)
    rhs = vectors.scale(rhs, unit)
    u, outcome = _iterate(adjoint, space, matrix, rhs, cap * (unit * norm))
    if not is_transposable(matrix, rhs):
        return unscaled(unit, u, outcome)
    budget = _TOTAL_EVALS if adjoint.max_evals is None else adjoint.max_evals
    rtol = jnp.maximum(rtol_of(adjoint, space), ROUNDING * space.eps)
    found = solve_by_craig(
        matrix,
        rhs,
        Tolerances(space.eps, rtol, cap),
        outcome.num_evals,
        as_count(budget),
        is_needed=outcome.status != Status.CONVERGED.value,
    )
    outcome = Outcome(
        jnp.where(found.is_solved, Status.CONVERGED.value, outcome.status),
        jnp.where(found.is_solved, found.residual_norm, outcome.residual_norm),
        found.num_evals,
    )
    return unscaled(unit, vectors.select(found.is_solved, found.u, u), outcome)


def by_iterating(
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
    size: ArrayLike = 0.0,
) -> tuple[Vector, Outcome]:
    """`rhs` may hold the rounding of a vector of norm `size`, which is not fitted."""
    rhs = opaque(rhs)
    rhs_norm = vectors.norm(rhs)
    unit = vectors.normaliser(rhs_norm)
    noise = ROUNDING * space.eps * size * unit
    cap = jnp.maximum(cap_of(adjoint, space) * unit * rhs_norm, noise)
    rhs = vectors.scale(rhs, unit)
    return unscaled(unit, *_iterate(adjoint, space, matrix, rhs, cap, noise))


def _iterate(
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
    cap: Array,
    noise: ArrayLike = 0.0,
) -> tuple[Vector, Outcome]:
    max_evals = MAX_EVALS if adjoint.max_evals is None else adjoint.max_evals
    solution, *_ = run_to_tolerance(
        lambda u: (vectors.add(vectors.subtract(u, matrix(u)), rhs), None),
        rhs,
        without_preference(adjoint.method),
        Domain(space),
        Criteria(adjoint.rtol, None, max_evals, cap, noise=noise),
        is_linear=True,
    )
    # No more work would help a residual that is down to the rounding of an action.
    rounding = space.eps * jnp.sqrt(squared_norms(solution.value)[0])
    is_rounding = solution.residual_norm <= ROUNDING * rounding
    is_rounding |= (solution.status == Status.STALLED.value) & (
        solution.residual_norm <= cap
    )
    is_rounding &= rounding <= cap
    status = jnp.where(is_rounding, Status.CONVERGED.value, solution.status)
    return solution.value, Outcome(status, solution.residual_norm, solution.num_evals)
