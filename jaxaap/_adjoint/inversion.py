"""The linear solve of a derivative: direct for few unknowns, and else an iteration."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._adjoint.adjoints import Implicit
from jaxaap._adjoint.conservation import Operator, solve_paired
from jaxaap._jax.barriers import opaque
from jaxaap._jax.convolutions import with_fast_convolutions
from jaxaap._jax.coupling import Members
from jaxaap._jax.linear_solves import is_transposable
from jaxaap._jax.linearization import is_opaque
from jaxaap._jax.meshes import may_be_sharded
from jaxaap._linalg import dense, vectors
from jaxaap._linalg.craig import Tolerances, solve_by_craig
from jaxaap._linalg.reductions import euclidean_norm, largest_entry, squared_norms
from jaxaap._linalg.shuffle import Thresholds, solve_in_range
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.default import without_preference
from jaxaap._solve.run import run_to_tolerance
from jaxaap._solve.status import Status, explain_derivative, raise_when_run
from jaxaap._solve.stepper import Stepper
from jaxaap._solve.stopping import MAX_EVALS, Criteria, as_count, default_rtol

# Up to this many real unknowns, the solve is direct.
_FEW_UNKNOWNS = 16
# The default budget of the iteration and of Craig's method together.
_TOTAL_EVALS = 5 * MAX_EVALS
# The rounding in a Jacobian action, in units of eps times the norm of its input.
_ROUNDING = 4


class Outcome(NamedTuple):
    status: Array
    residual_norm: Array
    num_evals: Array


def invert(
    adjoint: Implicit,
    matrix: Any,
    rhs: Any,
    space: Space,
    throw: bool,
    solver: Any = None,
) -> Any:
    """Solve matrix(u) = rhs, and deal with a failure as the user has asked."""
    if members := Members.coupled_by(matrix, rhs):
        joint = members.joint_matrix(matrix, rhs), members.gathered(rhs)
        solver = solver and solver.through(members.joint)
        return members.own(
            _invert(members.least(adjoint), *joint, space, throw, solver)
        )
    return _invert(adjoint, matrix, rhs, space, throw, solver)


def _invert(
    adjoint: Implicit, matrix: Any, rhs: Any, space: Space, throw: bool, solver: Any
) -> Any:
    u: Any
    matrix = with_fast_convolutions(matrix, rhs)
    if adjoint.conserved:
        solve = partial(_iterate_at_unit_norm, adjoint, space)
        u, (status, residual_norm, num_evals) = solve_paired(matrix, rhs, solve)
        # A failure spoils the solves after it, so the first one is the cause.
        first = status.ravel()[jnp.argmax(status.ravel() != 0)]
        outcome = Outcome(first, residual_norm.max(), num_evals.sum())
    else:
        u, outcome = (solver or _solve)(adjoint, space, matrix, rhs)
    if adjoint.report is not None:
        jax.debug.callback(partial(_report, adjoint.report), *outcome)
    if not adjoint.strict:
        return u
    if throw:
        return raise_when_run(outcome.status, explain_derivative, u)
    is_solved = outcome.status == Status.CONVERGED.value
    return jax.tree.map(lambda leaf: jnp.where(is_solved, leaf, jnp.nan), u)


def _report(report: Any, status: Array, residual_norm: Array, num_evals: Array) -> None:
    report(Status(int(status)), float(residual_norm), int(num_evals))


def _solve(
    adjoint: Implicit, space: Space, matrix: Operator, rhs: Vector
) -> tuple[Vector, Outcome]:
    """Choose the solver. Only an iteration suits a matrix that may not be linear."""
    unknowns = sum(leaf.size for leaf in rhs)
    is_few = isinstance(unknowns, int) and unknowns <= _FEW_UNKNOWNS
    is_direct = is_few and not may_be_sharded(rhs)
    if adjoint.method is not None or is_opaque(matrix, rhs):
        return _iterate_at_unit_norm(adjoint, space, matrix, rhs)
    if is_direct and unknowns == 1:
        return _divide(adjoint, space, matrix, rhs)

    rhs = opaque(rhs)
    if not is_direct:
        return _iterate_or_fall_back(adjoint, space, matrix, rhs)
    unit = vectors.normaliser(largest_entry(rhs))
    rhs = vectors.scale(rhs, unit)
    return _over(unit, *_solve_densely(adjoint, space, matrix, rhs))


def _over(unit: Array, u: Vector, outcome: Outcome) -> tuple[Vector, Outcome]:
    """Undo the scaling of the right-hand side by `unit`."""
    residual_norm = outcome.residual_norm / unit
    return [leaf / unit for leaf in u], outcome._replace(residual_norm=residual_norm)


def rtol_of(adjoint: Implicit, space: Space) -> Array:
    rtol = default_rtol(space.eps) if adjoint.rtol is None else adjoint.rtol
    return jnp.asarray(rtol, space.dtype)


def cap_of(adjoint: Implicit, space: Space) -> Array:
    """The largest residual, over the right-hand side, that counts as a solution.

    On a singular system u grows until any residual is small beside it.
    """
    return jnp.maximum(rtol_of(adjoint, space), space.eps ** (1 / 3))


def _least_pivot(adjoint: Implicit, space: Space) -> Array:
    """A pivot below this would make the rounding of u far exceed the cap."""
    rounding = max(space.eps, 2 * _ROUNDING * float(jnp.finfo(space.dtype).eps))
    return jnp.maximum(space.eps / (8 * cap_of(adjoint, space)), rounding)


def direct_outcome(is_solved: Array, residual_norm: Array, unknowns: int) -> Outcome:
    status = jnp.where(is_solved, Status.CONVERGED.value, Status.STALLED.value)
    status = jnp.where(jnp.isfinite(residual_norm), status, Status.NON_FINITE.value)
    return Outcome(status.astype(jnp.int32), residual_norm, jnp.int32(unknowns))


def _divide(
    adjoint: Implicit, space: Space, matrix: Operator, rhs: Vector
) -> tuple[Vector, Outcome]:
    a, b = dense.matrix_of(matrix, rhs).reshape(()), rhs[0].reshape(())
    is_regular = abs(a) > _least_pivot(adjoint, space)
    u = b / jnp.where(is_regular, a, 1)
    outcome = direct_outcome(is_regular | (b == 0), abs(b - a * u), 1)
    return [u.reshape(rhs[0].shape)], outcome


def _solve_densely(
    adjoint: Implicit, space: Space, matrix: Operator, rhs: Vector
) -> tuple[Vector, Outcome]:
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
    u, is_solved = solve_in_range(a, b, limits)
    residual_norm = jnp.sqrt(jnp.square(b - (a * u[None]).sum(1)).sum())
    # What has no solution may be mere rounding beside the rest of b, which is near one.
    outcome = direct_outcome(is_solved | (residual_norm <= rtol), residual_norm, len(b))
    return dense.unflatten(jnp.where(jnp.isfinite(u), u, b), rhs), outcome


def _iterate_or_fall_back(
    adjoint: Implicit, space: Space, matrix: Operator, rhs: Vector
) -> tuple[Vector, Outcome]:
    """A short history fails if eigenvalues surround zero. Craig's method does not."""
    cap, norm = cap_of(adjoint, space), euclidean_norm(rhs)
    unit = vectors.normaliser(norm)
    rhs = vectors.scale(rhs, unit)
    u, outcome = _iterate(adjoint, space, matrix, rhs, cap * (unit * norm))
    if not is_transposable(matrix, rhs):
        return _over(unit, u, outcome)
    budget = _TOTAL_EVALS if adjoint.max_evals is None else adjoint.max_evals
    rtol = jnp.maximum(rtol_of(adjoint, space), _ROUNDING * space.eps)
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
    return _over(unit, vectors.select(found.is_solved, found.u, u), outcome)


def _iterate_at_unit_norm(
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
    noise = _ROUNDING * space.eps * size * unit
    cap = jnp.maximum(cap_of(adjoint, space) * unit * rhs_norm, noise)
    rhs = vectors.scale(rhs, unit)
    return _over(unit, *_iterate(adjoint, space, matrix, rhs, cap, noise))


def _iterate(
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
    cap: Array,
    noise: ArrayLike = 0.0,
) -> tuple[Vector, Outcome]:
    max_evals = MAX_EVALS if adjoint.max_evals is None else adjoint.max_evals
    solution = run_to_tolerance(
        lambda u: (vectors.add(vectors.subtract(u, matrix(u)), rhs), None),
        rhs,
        Stepper(without_preference(adjoint.method), space),
        Criteria(adjoint.rtol, None, max_evals, cap, fall=jnp.inf, noise=noise),
        is_adjoint=True,
    )
    # No more work would help a residual that is down to the rounding of an action.
    rounding = space.eps * jnp.sqrt(squared_norms(solution.value)[0])
    is_rounding = solution.residual_norm <= _ROUNDING * rounding
    is_rounding |= (solution.status == Status.STALLED.value) & (
        solution.residual_norm <= cap
    )
    is_rounding &= rounding <= cap
    status = jnp.where(is_rounding, Status.CONVERGED.value, solution.status)
    return solution.value, Outcome(status, solution.residual_norm, solution.num_evals)
