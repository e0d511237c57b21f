"""Solving f(x) = 0, differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._adjoint.adjoints import Adjoint, check_linear_solve, conserves
from jaxaap._adjoint.solvers import solves_for_roots
from jaxaap._jax.cache import compiled
from jaxaap._jax.meshes import varying_like
from jaxaap._jax.xla import opaque
from jaxaap._linalg import vectors
from jaxaap._linalg.space import PyTree, as_floating
from jaxaap._linalg.sparse_lu import SparseLU
from jaxaap._methods.auto import Auto
from jaxaap._methods.base import Method
from jaxaap._roots.acceptance import Acceptance
from jaxaap._roots.bracket import Bracket, as_bracket
from jaxaap._roots.corrections import Corrector
from jaxaap._roots.newton import Newton
from jaxaap._roots.relaxation import run_method
from jaxaap._roots.residual import deliver_by_residual, deliver_root
from jaxaap._roots.scalar import open_with_steps
from jaxaap._roots.system import System
from jaxaap._solve.messages import explain_bracket, explain_root, report_failure
from jaxaap._solve.request import Request, make_request
from jaxaap._solve.result import Found, Solution
from jaxaap._solve.stopping import as_count, budget_for
from jaxaap._solve.task import Task


def find_root(
    f: Callable[..., PyTree],
    x0: PyTree,
    args: tuple = (),
    method: Method | None = None,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    has_aux: bool = False,
    project: Callable[[PyTree], PyTree] | None = None,
    adjoint: Adjoint | None = None,
    throw: bool = False,
    progress: bool = False,
    objective: Callable[..., ArrayLike] | None = None,
    scale: PyTree = None,
    stop: Callable[[PyTree, PyTree, PyTree], ArrayLike] | None = None,
    bracket: tuple[ArrayLike, ArrayLike] | None = None,
    linear_solve: Callable[[Callable, PyTree], PyTree] | None = None,
    sparsity: Any = None,
    history: int | None = None,
) -> Solution:
    """Solve f(x, *args) = 0, whatever the sign and the units of f.

    It takes damped Newton steps on equilibrated equations, until the correction of
    each unknown is small beside that unknown. It factors the Jacobian of a small
    system, and runs GMRES on a large one. If f has no forward derivative, differences
    stand in for it. Compiling and derivatives are as in `solve`.

    Args:
        f: The equations. It returns a pytree with the structure and shapes of x.
        x0: The start, any pytree of real or complex arrays. Its dtypes are kept.
        args: Further arguments of `f`, as in `solve`.
        method: A fixed-point method to run first, on x + W f(x) with a diagonal W.
            By default none runs, or `Auto()` if there is an `objective`.
        rtol: The relative error to reach in each unknown. The default is that of
            `solve`. Where rounding or the budget stops the search short of it, a point
            passes if the equations are off by no more than changing each unknown by
            this fraction would move them.
        atol: A point also passes if norm(f(x)) <= atol. By default that is not asked,
            since it depends on the units of f.
        max_evals: The most evaluations and Jacobian actions to make. The default is
            2000, and 50 more for each of the first 1000 unknowns.
        has_aux: Whether `f` returns a pair, the residual and anything else.
        project: Maps every point, `x0` too, to the feasible set before `f` sees it.
        adjoint: How to differentiate, as in `solve`. By default it has the linear
            algebra of the steps; a method or `Phantom` iterates x + W f(x). With
            `Implicit(conserved=True)` the root keeps the totals that f conserves.
        throw: Raise a `RuntimeError` on failure, as in `solve`.
        progress: Show a live line on standard error.
        objective: `objective(x, *args)`, a number that falls along f or against it, as
            a loss does against its gradient. A step that raises it is rejected.
        scale: The typical size of each unknown: a prefix of x, of numbers or arrays.
        stop: `stop(x, residual, aux)` says whether to end with success at x. It takes
            the place of `rtol` and `atol`. The residual is f(x).
        bracket: `(low, high)`, for one real unknown, with f of opposite signs at the
            ends. Every point stays inside, `x0` is only a hint, and the search cannot
            fail on a continuous f. Closing in on a pole or a jump is a failure.
        linear_solve: `linear_solve(apply, b)` returns v with `apply(v) = b`, for
            pytrees shaped like x. `apply` is the Jacobian action of f, for steps and
            derivatives, or its transpose in reverse mode. GMRES checks and corrects the
            answer, so it may be rough.
        sparsity: Where the Jacobian of the flattened f may be nonzero, as a SciPy or
            BCOO matrix, such as that of `jaxaap.sparse.pattern`. Steps and derivatives
            then use a sparse LU on the host, which needs the `sparse` extra. A pattern
            that lacks entries costs only time.
        history: Keep the residual norms of up to this many points, in the result's
            `history`. `jaxaap.plot.convergence` draws them.

    Returns:
        A `Solution`, whose `residual_norm` is norm(f(value)).

    Examples:
        >>> root = lambda a: jaxaap.find_root(lambda x: x**3 - a, 1.0).value
        >>> round(float(root(8.0)), 4), round(float(jax.grad(root)(8.0)), 4)
        (2.0, 0.0833)
    """
    if isinstance(method, Auto) and method.stable:
        raise ValueError(
            "A root is not stable or unstable, since f has no sign of its own. For a "
            "stable steady state of dx/dt = f(x), give solve the map x + h * f(x)."
        )
    check_linear_solve(linear_solve, conserves(adjoint))
    x0, solver = as_floating(x0, "x0"), cast(Any, linear_solve)
    if sparsity is not None:
        if linear_solve is not None or bracket is not None or conserves(adjoint):
            raise ValueError(
                "sparsity cannot go with linear_solve, a bracket or conserved=True."
            )
        solver = SparseLU.of(sparsity, x0)
    unknowns = _count_unknowns(x0)
    has_method = not (
        method is None or (isinstance(method, Auto) and method.goal == "time")
    )
    opens = has_method or objective is not None
    if bracket is not None:
        bracket, scale = as_bracket(bracket, x0), None
        if opens or project is not None:
            raise ValueError(
                "A bracket takes the place of method, project and objective."
            )
    request = make_request(
        f,
        x0,
        args,
        method,
        rtol=rtol,
        atol=atol,
        max_evals=budget_for(unknowns) if max_evals is None else max_evals,
        has_aux=has_aux,
        project=project,
        objective=objective,
        scale=scale,
        stop=stop,
        adjoint=adjoint,
        throw=throw,
        progress=progress,
        is_root=True,
        linear_solve=solver,
        history=history,
    )
    order = 1 + (not solves_for_roots(request.get_adjoint()))
    has_one_eval = isinstance(max_evals, int) and max_evals == 1
    solution = compiled(_find_root, order)(request, bracket, opens, has_one_eval)
    return report_failure(solution, throw, explain_bracket if bracket else explain_root)


def _count_unknowns(x0: PyTree) -> float:
    """A complex entry is two."""
    leaves = jax.tree.leaves(x0)
    return vectors.count(leaves + list(filter(jnp.iscomplexobj, leaves)))


def _find_root(
    request: Request,
    bracket: tuple[Array, Array] | None,
    opens: bool,
    has_one_eval: bool,
) -> Solution:
    task = Task.of(request)
    search_in = partial(_search, opens_with_method=opens, has_one_eval=has_one_eval)
    if bracket is not None:
        search_in = partial(_search_between, bracket=bracket)
    found = task.found_by(search_in)
    if request.residual is not None:
        return deliver_by_residual(task, found, is_root=True)
    return deliver_root(task, found)


def _search(task: Task, opens_with_method: bool, has_one_eval: bool) -> Found:
    """Solve task.g(x) = 0. The solution's value is a vector."""
    system = System.of(task.g, opaque(task.start), task.domain)
    acceptance = Acceptance.of(task, system)
    max_evals = as_count(task.criteria.max_evals)
    newton = Newton(acceptance, Corrector(acceptance, opens_with_method), max_evals)
    if has_one_eval:  # No step could follow, so none is compiled.
        return newton.test_start()
    if opens_with_method:
        return newton.run(*run_method(acceptance, max_evals))
    is_watched = task.request.progress or task.request.history
    is_plain = not (task.linear_solve or task.is_conserved or is_watched)
    if is_plain and vectors.count(task.start) == 1 and system.is_differentiable:
        return open_with_steps(acceptance, newton.run, max_evals)
    return newton.run(acceptance.start, jnp.int32(1), jnp.int32(0))


def _search_between(task: Task, bracket: tuple[Array, Array]) -> Found:
    if vectors.count(task.start) > 1:
        raise ValueError("A bracket is for one unknown, but f couples a batch of them.")
    (hint,), largest = task.start, float(jnp.finfo(bracket[0].dtype).max) / 4
    low, high = (jnp.clip(end.astype(hint.dtype), -largest, largest) for end in bracket)
    first = varying_like([low.reshape(hint.shape)], (hint, bracket))
    system = System.of(task.g, first, task.domain)
    acceptance = Acceptance.of(task, system)
    max_evals = as_count(task.criteria.max_evals)
    return Bracket(acceptance, high, hint.reshape(()), max_evals).run()
