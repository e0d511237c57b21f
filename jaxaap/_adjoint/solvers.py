"""The one place that chooses the solver of a derivative's linear system."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._adjoint import direct, iterative
from jaxaap._adjoint.adjoints import Implicit, Report
from jaxaap._adjoint.conservation import paired, solve_paired
from jaxaap._adjoint.inverses import Inverses
from jaxaap._jax.coupling import Members
from jaxaap._jax.linear import is_opaque, solve_linear
from jaxaap._jax.meshes import may_be_sharded
from jaxaap._jax.rewrites import with_fast_convolutions
from jaxaap._linalg import equilibrated, vectors
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Operator, Vector, all_true
from jaxaap._solve.messages import explain_derivative, raise_when_run
from jaxaap._solve.result import Status

# Up to this many real unknowns, the derivative of a fixed point is a direct solve.
FEW_UNKNOWNS = 16

Solver = Callable[[Implicit, Space, Any, Any], tuple[Any, Report]]


def solves_for_roots(adjoint: Any) -> bool:
    """Whether it takes the Jacobian of f itself. Any other iterates x + W f(x)."""
    return isinstance(adjoint, Implicit) and not (adjoint.method or adjoint.conserved)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inverter:
    """Solves with I - dg/dx at a solution, or with -df/dx at a root."""

    is_solved: Array
    is_isolated: Array
    has_moved: Array
    """Whether the solution differs from the start, or the start is differentiated."""
    inverses: Inverses | None
    """The user's own."""
    space: Space = field(metadata={"static": True})
    throw: bool = field(metadata={"static": True})
    is_root: bool = field(metadata={"static": True})
    is_exact: bool = field(metadata={"static": True})
    """Whether its matrix products get full precision."""

    def solve(self, adjoint: Implicit, jacobian: Operator, b: Any, x: Vector) -> Any:
        """Return the solution for b, which is a pair if totals are conserved."""
        matrix: Any = lambda u: vectors.subtract(u, jacobian(u))
        if self.is_root:
            matrix = lambda u: vectors.scale(jacobian(u), -1.0)
        if adjoint.conserved:
            matrix = paired(matrix)
        forward, transposed = (
            partial(self._invert, adjoint, inverse and partial(inverse, x), is_forward)
            for inverse, is_forward in zip(
                self.inverses or (None, None), (True, False), strict=True
            )
        )
        return solve_linear(matrix, b, forward, transposed)

    def _choose(
        self,
        adjoint: Implicit,
        inverse: Operator | None,
        may_be_singular: Array,
        matrix: Any,
        rhs: Any,
    ) -> Solver:
        if adjoint.conserved:
            return _by_iterating_in_pairs
        if adjoint.method is not None:
            return iterative.by_iterating
        if self.is_root and inverse is None and equilibrated.is_few(rhs):
            return partial(direct.by_factoring, may_be_singular)
        if self.is_root or inverse is not None:
            return partial(iterative.by_gmres, inverse)
        if is_opaque(matrix, rhs):  # Only an iteration suits what may not be linear.
            return iterative.by_iterating
        if vectors.count(rhs) > FEW_UNKNOWNS or may_be_sharded(rhs):
            return iterative.by_iterating_or_craig
        solver = (
            direct.by_dividing if vectors.count(rhs) == 1 else direct.by_eliminating
        )
        return partial(solver, may_be_singular)

    def _invert(
        self,
        adjoint: Implicit,
        inverse: Operator | None,
        is_forward: bool,
        matrix: Any,
        rhs: Any,
    ) -> Any:
        """Solve matrix(u) = rhs, and deal with a failure as the user has asked.

        A singular transposed system has a solution only if the loss ignores the
        freedom, and then any is right. A tangent is known only up to a null vector,
        which the path from the start decides.
        """
        may_be_singular = ~self.has_moved | (not is_forward)
        if members := Members.coupled_by(matrix, rhs):
            matrix, rhs = members.joint_matrix(matrix, rhs), members.gathered(rhs)
            adjoint, inverse = (
                members.least(adjoint),
                inverse and members.joint(inverse),
            )
            may_be_singular = members.gathered(may_be_singular).all()
        matrix = with_fast_convolutions(matrix, rhs)
        solver = self._choose(adjoint, inverse, may_be_singular, matrix, rhs)
        u, report = solver(adjoint, self.space, matrix, rhs)
        if is_forward and not adjoint.conserved:
            status = jnp.where(self.is_isolated, report.status, Status.STALLED.value)
            report = report._replace(status=status)
        if adjoint.report is not None:
            jax.debug.callback(partial(_report, adjoint.report), *report)
        if adjoint.strict and self.throw:
            u = raise_when_run(report.status, explain_derivative, u)
        elif adjoint.strict:
            # A failed member of a batch that the loss masks out spoils no other.
            is_masked = all_true(v == 0 for v in jax.tree.leaves(rhs))
            is_right = self.is_solved | (is_masked & (not is_forward))
            is_right &= report.status == Status.CONVERGED.value
            u = jax.tree.map(lambda leaf: jnp.where(is_right, leaf, jnp.nan), u)
        return members.own(u) if members else u


def _by_iterating_in_pairs(
    adjoint: Implicit, space: Space, matrix: Any, rhs: Any
) -> tuple[Any, Report]:
    solve = partial(iterative.by_iterating, adjoint, space)
    u, (status, residual_norm, num_evals) = solve_paired(matrix, rhs, solve)
    # A failure spoils the solves after it, so the first one is the cause.
    first = status.ravel()[jnp.argmax(status.ravel() != 0)]
    return u, Report(first, residual_norm.max(), num_evals.sum())


def _report(report: Any, status: Array, residual_norm: Array, num_evals: Array) -> None:
    report(Status(int(status)), float(residual_norm), int(num_evals))
