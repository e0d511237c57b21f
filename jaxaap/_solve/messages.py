"""Telling the user how a solve goes, and why it has failed."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.batching import batch_max
from jaxaap._jax.jaxprs import is_traced
from jaxaap._solve.result import RUNNING, Solution, Status
from jaxaap._solve.stopping import Outcome

Tree = TypeVar("Tree")


def _explainer(subject: str, remedy: str = "", **advice: str) -> Callable[[int], str]:
    """Return the message for each status, given the advice under its name."""
    name = lambda status: Status(status).name
    return lambda s: f"{subject} ended with {name(s)}: {advice[name(s)]}.{remedy}"


explain_solve = _explainer(
    "The solve",
    MAX_EVALS="the budget ran out. Raise max_evals, loosen rtol or start closer; "
    "jaxaap.analysis.diagnose tells why a map is slow or has no fixed point nearby. "
    "If plain iteration of g does not converge, as for most x - f(x), give g(x) - x "
    "to jaxaap.find_root",
    NON_FINITE="an iterate or its image holds NaN or infinity. Check x0 and g(x0); if "
    "later points leave the domain of g, use the default method or pass project",
    STALLED="the residual is at rounding level and no longer falls. Loosen rtol and "
    "atol, or use a wider dtype or a higher precision for the matrix products in g; "
    "if x has grown huge, g may have no fixed point",
)


explain_root = _explainer(
    "The search for a root",
    MAX_EVALS="the budget ran out. Raise max_evals, loosen rtol, start closer, or give "
    "a large system its sparsity or a linear_solve",
    NON_FINITE="x0 or f(x0) holds NaN or infinity. Start in the domain of f",
    STALLED="no step lowers the residual any further. If residual_norm is large, f may "
    "have no root, or none within the bounds: try another start, a bracket for one "
    "unknown, or scale if the unknowns differ in size. If it is as small as the "
    "rounding or noise in f, pass an atol above it, or raise the precision of the "
    "matrix products in f",
)

explain_bracket = _explainer(
    "The search for a root",
    MAX_EVALS="the budget ran out. Raise max_evals, or narrow the bracket",
    NON_FINITE="f is NaN at an end of the bracket, or between them",
    STALLED="f has the same sign at both ends of the bracket, or changes it at a pole "
    "or a jump. If residual_norm is small, rounding keeps it above the tolerance",
)


_SINGULAR = (
    "If the fixed points form a family because g conserves a total, pass "
    "adjoint=jaxaap.Implicit(conserved=True)"
)

explain_derivative = _explainer(
    "The derivative's linear solve",
    " Where an inexact derivative will do, as in training, Implicit(strict=False) "
    "accepts it.",
    MAX_EVALS="its budget ran out, because g expands, or I - dg/dx is ill-conditioned "
    "or singular. In jaxaap.Implicit, loosen rtol, or raise max_evals or leave it "
    f"unset. {_SINGULAR}",
    NON_FINITE="it met NaN or infinity. Check that g has a finite derivative at the "
    "solution, that the incoming tangent or cotangent is finite, and that the "
    "adjoint's method does not diverge",
    STALLED=f"I - dg/dx is singular to working precision. {_SINGULAR}",
)


def report_failure(
    solution: Solution, throw: bool, explain: Callable[[int], str] = explain_solve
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


class _Display:
    """Redraws one line on a terminal; prints a line now and then to a log."""

    last_drawn = 0.0

    def __call__(self, num_evals: int, residual_norm: float, status: int) -> None:
        has_ended, is_terminal = status < len(Status), sys.stderr.isatty()
        now = time.monotonic()
        is_due = now - self.last_drawn >= (0.1 if is_terminal else 1.0)
        if not (is_due or has_ended or num_evals == 1):
            return
        self.last_drawn = now
        outcome = Status(int(status)).name if has_ended else "running"
        line = f"jaxaap: {num_evals:6d} evaluations, residual {residual_norm:.2e}, "
        end = "\r" if is_terminal and not has_ended else "\n"
        print(line + outcome, end=end, file=sys.stderr, flush=True)


_display = _Display()


def show_progress(best: Outcome) -> None:
    """Show the state of the solve or, in a batch, the worst over its members."""
    show_figures(best.num_evals, best.residual_norm, best.status)


def show_figures(num_evals: Array, residual_norm: Array, status: Array) -> None:
    status = jnp.where(status <= RUNNING, len(Status), status)
    jax.debug.callback(_display, *map(batch_max, (num_evals, residual_norm, status)))
