"""What the solvers of a derivative's linear system share: their limits and result."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._adjoint.adjoints import Implicit
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector
from jaxaap._solve.status import Status
from jaxaap._solve.stopping import default_rtol

# The rounding in a Jacobian action, in units of eps times the norm of its input.
ROUNDING = 4


class Outcome(NamedTuple):
    status: Array
    residual_norm: Array
    num_evals: Array


def unscaled(unit: Array, u: Vector, outcome: Outcome) -> tuple[Vector, Outcome]:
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


def direct_outcome(is_solved: Array, residual_norm: Array, unknowns: int) -> Outcome:
    status = jnp.where(is_solved, Status.CONVERGED.value, Status.STALLED.value)
    status = jnp.where(jnp.isfinite(residual_norm), status, Status.NON_FINITE.value)
    return Outcome(status.astype(jnp.int32), residual_norm, jnp.int32(unknowns))
