"""The linear solve of a derivative, run through the same loop as any other."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._derivatives.adjoints import Implicit
from jaxaap._derivatives.conservation import Operator, solve_paired
from jaxaap._linalg import vectors
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector
from jaxaap._loop.run import run_to_tolerance
from jaxaap._loop.status import Status, explain_derivative, raise_when_run
from jaxaap._loop.stepper import Stepper
from jaxaap._loop.stopping import MAX_EVALS, Criteria
from jaxaap._methods.default import without_preference
from jaxaap._tracing.barriers import opaque

# The rounding in a Jacobian action, in units of eps times the norm of its input.
_ROUNDING = 4


class Outcome(NamedTuple):
    status: Array
    residual_norm: Array
    num_evals: Array


def invert(adjoint: Implicit, matrix: Any, rhs: Any, space: Space, throw: bool) -> Any:
    """Solve matrix(u) = rhs, and deal with a failure as the user has asked."""
    solve = partial(_solve, adjoint, space)
    u: Any
    if adjoint.conserved:
        u, (status, residual_norm, num_evals) = solve_paired(matrix, rhs, solve)
        # A failure spoils the solves after it, so the first one is the cause.
        first = status.ravel()[jnp.argmax(status.ravel() != 0)]
        outcome = Outcome(first, residual_norm.max(), num_evals.sum())
    else:
        u, outcome = solve(matrix, rhs)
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
    rhs = vectors.scale(rhs, unit)
    # On a singular system u grows until any residual is small beside it, so the
    # residual must also be small beside the right-hand side.
    rtol = 0.0 if adjoint.rtol is None else adjoint.rtol
    cap = jnp.maximum(jnp.asarray(rtol, space.dtype), space.eps ** (1 / 3))
    noise = _ROUNDING * space.eps * size * unit
    cap = jnp.maximum(cap * unit * rhs_norm, noise)
    max_evals = MAX_EVALS if adjoint.max_evals is None else adjoint.max_evals
    solution = run_to_tolerance(
        lambda u: (vectors.add(vectors.subtract(u, matrix(u)), rhs), None),
        rhs,
        Stepper(without_preference(adjoint.method), space),
        Criteria(adjoint.rtol, None, max_evals, cap, fall=jnp.inf, noise=noise),
    )
    u = vectors.scale(solution.value, 1 / unit)
    # No more work would help a residual that is down to the rounding of an action.
    rounding = space.eps * vectors.norm(solution.value)
    is_rounding = solution.residual_norm <= _ROUNDING * rounding
    is_rounding |= (solution.status == Status.STALLED.value) & (
        solution.residual_norm <= cap
    )
    is_rounding &= rounding <= cap
    status = jnp.where(is_rounding, Status.CONVERGED.value, solution.status)
    return u, Outcome(status, solution.residual_norm / unit, solution.num_evals)
