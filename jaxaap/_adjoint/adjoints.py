"""The ways to solve u = J u + b, which a derivative of a fixed point comes down to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxaap._checks import check_at_least, check_optional_function, check_size
from jaxaap._jax.jaxprs import repeat
from jaxaap._jax.rewrites import convolves
from jaxaap._linalg import vectors
from jaxaap._linalg.rounding import default_rtol
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Operator, Vector
from jaxaap._methods.auto import check_method
from jaxaap._methods.base import Method, settings, traced
from jaxaap._solve.result import Status

# Each unrolled step of a phantom gradient compiles the map again.
_MOST_UNROLLED = 16


def check_linear_solve(linear_solve: Any, is_conserved: bool) -> None:
    check_optional_function(linear_solve, "linear_solve", "apply and b")
    if linear_solve is not None and is_conserved:
        raise ValueError(
            "linear_solve cannot go with conserved=True: the matrix is then singular, "
            "and its answer would not keep the totals. Put the totals among the "
            "equations instead."
        )


@settings
class Implicit:
    """Exact derivatives by the implicit function theorem. The default adjoint.

    With J = dg/dx at the solution, a derivative solves u = J u + b, or its transpose.
    By default that is a direct solve for up to 16 real unknowns. For more it is a
    matrix-free iteration, and conjugate gradients on the normal equations if that
    fails. None of these settings is taken from the forward solve.

    Args:
        method: The one method for the linear solve, at any size. `NewtonGMRES` is
            restarted GMRES.
        rtol: Its tolerance. The default is that of `solve`.
        max_evals: Its budget of Jacobian actions. By default the iteration has that of
            `solve`, and conjugate gradients the rest of 10,000. A direct solve makes
            one action for each unknown, whatever the budget.
        strict: If the solve has failed, or the linear solve does, as when I - J is
            singular or the budget is short, the derivative is NaN, or an error with
            `throw=True`. False accepts the best iterates of both instead, which suits
            training on a small budget.
        conserved: Whether the fixed points form a family, and g conserves linear totals
            of x, as Markov chains and reactions do. Derivatives are then those of the
            limit of plain iteration, with respect to `x0` too.
        report: A host function, called as `report(status, residual_norm, num_evals)`
            after each derivative solve, with a `Status`, a float and an integer.
        linear_solve: `linear_solve(apply, b)` returns v with `apply(v) = b`, for
            pytrees shaped like x. `apply` is the action of I - J, or its transpose in
            reverse mode. GMRES checks and corrects the answer, so it may be rough.
        residual: `residual(x, *args)`, which has the structure of x and is zero at the
            solution. All derivatives then come from it, so g may be any code, such as
            a callback. If it is not near zero there, they are NaN, as is that of an
            aux. `linear_solve` is then given the Jacobian action of the residual.

    Examples:
        >>> adjoint = jaxaap.Implicit(jaxaap.NewtonGMRES(m=20), rtol=1e-4)
        >>> solve = lambda a: jaxaap.solve(lambda x: a * x + 1, 0.0, adjoint=adjoint)
        >>> round(float(jax.grad(lambda a: solve(a).value)(0.5)), 3)
        4.0
    """

    method: Method | None = traced(None)
    rtol: ArrayLike | None = traced(None)
    max_evals: ArrayLike | None = traced(None)
    strict: bool = True
    conserved: bool = False
    report: Callable[[Any, float, int], Any] | None = None
    linear_solve: Callable[[Callable, Any], Any] | None = None
    residual: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check_method(self.method)
        if self.rtol is not None:
            check_at_least(self.rtol, "rtol")
        if self.max_evals is not None:
            check_at_least(self.max_evals, "max_evals", least=1)
        if not isinstance(self.conserved, bool | np.bool_):
            raise TypeError(f"conserved must be True or False, not {self.conserved!r}.")
        if self.report is not None and not callable(self.report):
            raise TypeError(
                "report must be None or a function of the status, the residual norm "
                f"and the number of evaluations, not {self.report!r}."
            )
        check_optional_function(self.residual, "residual")
        check_linear_solve(self.linear_solve, self.conserved)
        if self.linear_solve is not None and self.method is not None:
            raise ValueError("Give Implicit a method or a linear_solve, not both.")


@settings
class Phantom:
    """Cheap, inexact derivatives: those of a few damped steps made at the solution.

    With d the damping, (I - J)^-1 is replaced by d times the sum of the first
    `num_steps` powers of (1 - d) I + d J. The solution's value does not change.

    Args:
        num_steps: The number of steps. One is Jacobian-free backpropagation.
        damping: Their damping, the lambda of the reference.

    References:
        Geng, Zhang, Bai, Wang and Lin, "On training implicit models", 2021.
    """

    num_steps: int = 1
    damping: ArrayLike = traced(1.0)

    def __post_init__(self) -> None:
        check_size(self.num_steps, "num_steps")
        check_at_least(self.damping, "damping")

    def _solve(self, jacobian: Operator, b: Vector) -> Vector:
        damping = jnp.asarray(self.damping, b[0].dtype)

        def step(u: Vector, _: None) -> tuple[Vector, None]:
            residual = vectors.subtract(vectors.add(jacobian(u), b), u)
            return vectors.add(u, residual, damping), None

        # JAX transposes these steps, which would leave slow convolutions in a loop.
        unroll = 1 < self.num_steps <= _MOST_UNROLLED and convolves(jacobian, b)
        return repeat(step, vectors.scale(b, damping), self.num_steps - 1, unroll)[0]


def conserves(adjoint: Any) -> bool:
    return isinstance(adjoint, Implicit) and adjoint.conserved


Adjoint = Implicit | Phantom


class Report(NamedTuple):
    status: Array
    residual_norm: Array
    num_evals: Array


def unscaled(unit: Array, u: Vector, report: Report) -> tuple[Vector, Report]:
    """Undo the scaling of the right-hand side by `unit`."""
    residual_norm = report.residual_norm / unit
    return [leaf / unit for leaf in u], report._replace(residual_norm=residual_norm)


def rtol_of(adjoint: Implicit, space: Space) -> Array:
    rtol = default_rtol(space.eps) if adjoint.rtol is None else adjoint.rtol
    return jnp.asarray(rtol, space.dtype)


def cap_of(adjoint: Implicit, space: Space) -> Array:
    """The largest residual, over the right-hand side, that counts as a solution.

    On a singular system u grows until any residual is small beside it.
    """
    return jnp.maximum(rtol_of(adjoint, space), space.eps ** (1 / 3))


def direct_report(is_solved: Array, residual_norm: Array, unknowns: int) -> Report:
    status = jnp.where(is_solved, Status.CONVERGED.value, Status.STALLED.value)
    status = jnp.where(jnp.isfinite(residual_norm), status, Status.NON_FINITE.value)
    return Report(status.astype(jnp.int32), residual_norm, jnp.int32(unknowns))
