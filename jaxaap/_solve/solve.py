"""Running a method to a tolerance, differentiated implicitly."""

from collections.abc import Callable

from jax.typing import ArrayLike

from jaxaap._adjoint.adjoints import Adjoint
from jaxaap._jax.cache import compiled
from jaxaap._jax.xla import opaque
from jaxaap._linalg.space import PyTree
from jaxaap._methods.base import Method
from jaxaap._roots.residual import deliver_by_residual
from jaxaap._solve.messages import report_failure
from jaxaap._solve.request import Request, make_request, own_derivative_order
from jaxaap._solve.result import Found, Solution
from jaxaap._solve.run import run_to_tolerance
from jaxaap._solve.stopping import MAX_EVALS
from jaxaap._solve.task import Task


def solve(
    g: Callable[..., PyTree],
    x0: PyTree,
    args: tuple = (),
    method: Method | None = None,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_evals: ArrayLike = MAX_EVALS,
    has_aux: bool = False,
    project: Callable[[PyTree], PyTree] | None = None,
    adjoint: Adjoint | None = None,
    throw: bool = False,
    progress: bool = False,
    objective: Callable[..., ArrayLike] | None = None,
    scale: PyTree = None,
    stop: Callable[[PyTree, PyTree, PyTree], ArrayLike] | None = None,
    history: int | None = None,
) -> Solution:
    """Solve x = g(x, *args), until norm(g(x) - x) <= atol + rtol * norm(x).

    The solve is compiled once for each program that `g` traces to, and always sees the
    values that `g` reads at the time of the call. The result has derivatives of any
    order, forward and reverse, with respect to `args` and to what `g` closes over.

    Args:
        g: The map. It returns a pytree with the structure and shapes of x.
        x0: The start, any pytree of real or complex arrays. Its dtypes are kept.
        args: Further arguments of `g`. Arrays and Python floats among their leaves are
            traced. Other leaves, Python integers included, are static.
        method: The default is `Auto()`.
        rtol: The default is eps^(3/4) for the coarsest dtype in `x0`: 1.8e-12 in
            float64 and 6.4e-6 in float32. If neither tolerance is given, the solve
            goes on until each entry is as accurate as rounding allows.
        atol: The default serves a fixed point at zero. It is min(eps, rtol) times the
            smaller of norm(x0) and the residual norm at `x0`.
        max_evals: The most evaluations to make. A named method makes whole steps.
        has_aux: Whether `g` returns a pair, the image and anything else.
        project: Maps each extrapolated point to the feasible set before `g` sees it.
        adjoint: How to differentiate: `Implicit()`, the default, or `Phantom()`.
        throw: Raise a `RuntimeError` on failure, under `jit` and `vmap` too. Otherwise
            an untraced failure warns, and a traced one shows in the status alone. As
            with any check in JAX, `jit` drops it with a solve whose result is unused,
            and `vmap` makes it in both branches of a `cond`.
        progress: Show a live line on standard error.
        objective: `objective(x, *args)`, a number that plain iteration lowers, as EM
            lowers the negative log-likelihood. A mix that raises it is rejected. Its
            calls do not count as evaluations.
        scale: The typical size of each unknown: a prefix of x, of numbers or arrays.
            The mix, the test and `residual_norm` work on x / scale.
        stop: `stop(x, residual, aux)` says whether to end with success at x. It takes
            the place of `rtol` and `atol`. The residual is g(x) - x.
        history: Keep the residual norms of up to this many points, in the result's
            `history`. `jaxaap.plot.convergence` draws them.

    Examples:
        >>> solution = jaxaap.solve(lambda x, a: jnp.cos(a * x), 0.0, args=(1.0,))
        >>> bool(solution.success), round(float(solution.value), 4)
        (True, 0.7391)
    """
    request = make_request(
        g,
        x0,
        args,
        method,
        rtol=rtol,
        atol=atol,
        max_evals=max_evals,
        has_aux=has_aux,
        project=project,
        objective=objective,
        scale=scale,
        stop=stop,
        adjoint=adjoint,
        throw=throw,
        progress=progress,
        history=history,
    )
    order = own_derivative_order(method, adjoint)
    return report_failure(compiled(_solve, order)(request), throw)


def _solve(request: Request) -> Solution:
    task = Task.of(request)
    found = task.found_by(_run)
    if request.residual is not None:
        return deliver_by_residual(task, found, is_root=False)
    return task.deliver(found)


def _run(task: Task) -> Found:
    problem = task.g, opaque(task.start), task.method, task.domain, task.criteria
    progress, history = task.request.progress, task.request.history
    return run_to_tolerance(
        *problem, stop=task.stop, progress=progress, history=history
    )
