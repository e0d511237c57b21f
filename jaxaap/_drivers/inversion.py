"""The linear solve of a derivative, run through the same loop as any other."""

import jax.numpy as jnp

from jaxaap._derivatives.adjoints import Implicit, Operator
from jaxaap._drivers.loop import run_to_tolerance
from jaxaap._drivers.status import Status
from jaxaap._drivers.stepper import Stepper
from jaxaap._drivers.stopping import MAX_EVALS, Criteria
from jaxaap._linalg import vectors
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.default import or_fastest
from jaxaap._tracing.barriers import opaque


def invert(
    adjoint: Implicit, matrix: Operator, rhs: Vector, space: Space, throw: bool
) -> Vector:
    rhs = opaque(rhs)
    rhs_norm = vectors.norm(rhs)
    unit = vectors.normaliser(rhs_norm)
    rhs = vectors.scale(rhs, unit)
    # On a singular system u grows until any residual is small beside it, so the
    # residual must also be small beside the right-hand side.
    rtol = 0.0 if adjoint.rtol is None else adjoint.rtol
    cap = jnp.maximum(jnp.asarray(rtol, space.dtype), space.eps ** (1 / 3))
    cap *= unit * rhs_norm
    max_evals = MAX_EVALS if adjoint.max_evals is None else adjoint.max_evals
    solution = run_to_tolerance(
        lambda u: (vectors.add(vectors.subtract(u, matrix(u)), rhs), None),
        rhs,
        Stepper(or_fastest(adjoint.method, rhs), space),
        Criteria(adjoint.rtol, 0.0, max_evals, cap),
    )
    u = vectors.scale(solution.value, 1 / unit)
    if not adjoint.strict:
        return u
    level = jnp.maximum(
        solution.residual_norm, space.eps * vectors.norm(solution.value)
    )
    is_rounding = (solution.status == Status.STALLED.value) & (level <= cap)
    is_solved = solution.success | is_rounding
    return [jnp.where(is_solved, leaf, jnp.nan) for leaf in u]
