"""How a solve ended, and telling the user when it failed."""

import enum
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.batching import batch_max
from jaxaap._jax.closures import is_traced
from jaxaap._jax.export import exportable
from jaxaap._jax.scalars import where
from jaxaap._linalg.space import PyTree
from jaxaap._solve.history import History

Tree = TypeVar("Tree")


class Status(enum.IntEnum):
    """Why a solve stopped. `Solution.status` compares with these.

    Attributes:
        CONVERGED: The residual is within the tolerance.
        MAX_EVALS: Another step would exceed `max_evals`.
        NON_FINITE: The map or the method gave NaN or infinity.
        STALLED: The residual is at rounding level, above the tolerance. In
            `find_root`, no step lowers it any further, at whatever level.
    """

    CONVERGED = 0
    MAX_EVALS = 1
    NON_FINITE = 2
    STALLED = 3

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Let `Status(solution.status)` take the array."""
        if isinstance(value, Array | np.ndarray) and not value.ndim:
            return cls(value.item())
        return None


# In the place of a status, until the solve has one.
RUNNING = -1


def status_of(*rows: tuple[Array, Status]) -> Array:
    """Return the status of the last row whose condition holds, or else `RUNNING`."""
    status = jnp.int32(RUNNING)
    for condition, outcome in rows:
        status = where(condition, outcome.value, status)
    return status


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """The result of `solve` or `find_root`.

    Attributes:
        value: The solution or, on failure, the finite point of least residual.
        status: An integer array that compares with `Status`.
        residual_norm: norm(g(value) - value), or norm(f(value)) for a root.
        num_evals: The calls of g and the Jacobian actions made.
        num_steps: The method's steps.
        aux: The second result of g at `value`, or None without `has_aux`.
        history: A `History`, or None unless the call asked for one.
    """

    value: PyTree
    status: Array
    residual_norm: Array
    num_evals: Array
    num_steps: Array
    aux: PyTree
    history: ClassVar[History | None] = None

    @property
    def success(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RecordedSolution(Solution):
    """The `Solution` of a call with `history`, which is one more part of its pytree."""

    # It is a class of its own, since exported programs hold the fields of `Solution`.

    history: History  # type: ignore[misc]


def with_history(solution: Solution, history: History | None) -> Solution:
    if history is None:
        return solution
    norms = jnp.where(history.num_evals > 0, history.residual_norm, jnp.nan)
    return RecordedSolution(**vars(solution), history=History(norms, history.num_evals))


class Found(NamedTuple):
    """A solution, with what its derivative needs to know."""

    solution: Solution
    is_solved: Array
    """Whether it has converged, or has stalled at rounding level."""
    is_isolated: Array
    """False if a check has shown that it is not."""
    history: History | None = None


_ADVICE = {
    Status.MAX_EVALS: (
        "the budget ran out. Raise max_evals, loosen rtol or start closer; "
        "jaxaap.analysis.diagnose tells why a map is slow or has no fixed point "
        "nearby. If plain iteration of g does not converge, as for most x - f(x), give "
        "g(x) - x to jaxaap.find_root"
    ),
    Status.NON_FINITE: (
        "an iterate or its image holds NaN or infinity. Check x0 and g(x0); if later "
        "points leave the domain of g, use the default method or pass project"
    ),
    Status.STALLED: (
        "the residual is at rounding level and no longer falls. Loosen rtol and atol, "
        "or use a wider dtype or a higher precision for the matrix products in g; if x "
        "has grown huge, g may have no fixed point"
    ),
}


def _explain(status: int) -> str:
    return f"The solve ended with {Status(status).name}: {_ADVICE[Status(status)]}."


_ROOT_ADVICE = {
    Status.MAX_EVALS: (
        "the budget ran out. Raise max_evals, loosen rtol, start closer, or give a "
        "large system its sparsity or a linear_solve"
    ),
    Status.NON_FINITE: "x0 or f(x0) holds NaN or infinity. Start in the domain of f",
    Status.STALLED: (
        "no step lowers the residual any further. If residual_norm is large, f may "
        "have no root, or none within the bounds: try another start, a bracket for "
        "one unknown, or scale if the unknowns differ in size. If it is as small as "
        "the rounding or noise in f, pass an atol above it, or raise the precision of "
        "the matrix products in f"
    ),
}


_BRACKET_ADVICE = {
    Status.MAX_EVALS: "the budget ran out. Raise max_evals, or narrow the bracket",
    Status.NON_FINITE: "f is NaN at an end of the bracket, or between them",
    Status.STALLED: (
        "f has the same sign at both ends of the bracket, or changes it at a pole or a "
        "jump. If residual_norm is small, rounding keeps it above the tolerance"
    ),
}


def explain_bracket(status: int) -> str:
    name, advice = Status(status).name, _BRACKET_ADVICE[Status(status)]
    return f"The search for a root ended with {name}: {advice}."


def explain_root(status: int) -> str:
    name, advice = Status(status).name, _ROOT_ADVICE[Status(status)]
    return f"The search for a root ended with {name}: {advice}."


_SINGULAR = (
    "If the fixed points form a family because g conserves a total, pass "
    "adjoint=jaxaap.Implicit(conserved=True)"
)
_DERIVATIVE_ADVICE = {
    Status.MAX_EVALS: (
        "its budget ran out, because g expands, or I - dg/dx is ill-conditioned or "
        "singular. In jaxaap.Implicit, loosen rtol, or raise max_evals or leave it "
        f"unset. {_SINGULAR}"
    ),
    Status.NON_FINITE: (
        "it met NaN or infinity. Check that g has a finite derivative at the solution, "
        "that the incoming tangent or cotangent is finite, and that the adjoint's "
        "method does not diverge"
    ),
    Status.STALLED: f"I - dg/dx is singular to working precision. {_SINGULAR}",
}


def explain_derivative(status: int) -> str:
    name, advice = Status(status).name, _DERIVATIVE_ADVICE[Status(status)]
    return (
        f"The derivative's linear solve ended with {name}: {advice}. Where an inexact "
        "derivative will do, as in training, Implicit(strict=False) accepts it."
    )


def report_failure(
    solution: Solution, throw: bool, explain: Callable[[int], str] = _explain
) -> Solution:
    """Raise or warn if the solve failed. A traced solve can only raise."""
    if is_traced(solution.status):
        return raise_when_run(solution.status, explain, solution) if throw else solution
    if status := int(solution.status):
        message = f"{explain(status)} Evaluations made: {int(solution.num_evals)}."
        if throw:
            raise RuntimeError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return solution


def raise_when_run(status: Array, explain: Callable[[int], str], result: Tree) -> Tree:
    """Return `result`, whose computation raises unless `status` is zero.

    A TPU may swallow the error, and return zeros from the callback. The floats of a
    failure are then NaN, and its status is still its own.
    """

    def fail(status: np.ndarray) -> np.ndarray:
        if status:
            raise RuntimeError(explain(int(status)))
        return np.asarray(False)

    worst = batch_max(status)
    flag = jax.ShapeDtypeStruct((), bool)
    call_host = lambda: jax.pure_callback(fail, flag, worst) & (worst > 0)
    never = lax.cond(worst == 0, lambda: worst != 0, call_host)

    # A pure callback runs only if something depends on it, so everything does.
    def depend(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return jnp.where(never | (status != 0), jnp.nan, leaf)
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf if is_key else jnp.where(never, jnp.ones_like(leaf), leaf)

    return jax.tree.map(depend, result)
