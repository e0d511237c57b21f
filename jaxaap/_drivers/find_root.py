"""Solving f(x) = 0, differentiated implicitly."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxaap._derivatives.adjoints import Adjoint, Implicit, Suggested
from jaxaap._linalg import vectors
from jaxaap._linalg.space import PyTree, Space, as_floating
from jaxaap._linalg.vectors import Vector
from jaxaap._loop.request import Request, Task, make_request
from jaxaap._loop.status import Solution, explain_root, report_failure
from jaxaap._loop.stepper import Stepper
from jaxaap._loop.stopping import MAX_EVALS
from jaxaap._methods.auto.method import Auto
from jaxaap._methods.base import Method
from jaxaap._methods.newton_gmres import NewtonGMRES
from jaxaap._roots.gauge import Gauge, root_mean_square, sizes_of
from jaxaap._roots.search import search
from jaxaap._roots.system import (
    FEW_UNKNOWNS,
    Evaluation,
    System,
    count_unknowns,
    times,
)
from jaxaap._tracing.cache import compiled
from jaxaap._tracing.closures import detached
from jaxaap._tracing.meshes import on_mesh_of


def find_root(
    f: Callable[..., PyTree],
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
) -> Solution:
    """Solve f(x, *args) = 0, whatever the sign and the units of f.

    A few Jacobian actions give a diagonal W, and the method is run on x + W f(x). Where
    `Auto` gets no further, Newton-GMRES takes over. If f has no forward derivative,
    differences stand in for the actions. Compiling and derivatives are as in `solve`.

    Args:
        f: The equations. It returns a pytree with the structure and shapes of x.
        x0: The start, any pytree of real or complex arrays. Its dtypes are kept.
        args: Further arguments of `f`, as in `solve`.
        method: The default is `Auto()`, which here prefers no root to another.
        rtol: A point passes if the equations are off by no more than changing each
            unknown by this share would move them. The default is that of `solve`. If
            neither tolerance is given, small unknowns are then made accurate too.
        atol: A point also passes if norm(f(x)) <= atol. By default that is not asked,
            since it depends on the units of f.
        max_evals: The most evaluations and Jacobian actions to make.
        has_aux: Whether `f` returns a pair, the residual and anything else.
        project: Maps every point, `x0` too, to the feasible set before `f` sees it.
        adjoint: How to differentiate, as in `solve`, for the map x + W f(x). With
            `Implicit(conserved=True)` the steps keep the totals that f conserves.
        throw: Raise a `RuntimeError` on failure, as in `solve`.
        progress: Show a live line on standard error.
        objective: `objective(x, *args)`, a number that falls along f or against it, as
            a loss does against its gradient. An extrapolation that raises it is
            rejected.
        scale: The typical size of each unknown: a prefix of x, of numbers or arrays.
        stop: `stop(x, residual, aux)` says whether to end with success at x. It takes
            the place of `rtol` and `atol`. The residual is f(x).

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
    request = make_request(
        f,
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
        adjoint=_with_default_method(adjoint, x0),
        throw=throw,
        progress=progress,
    )
    return report_failure(compiled(_find_root, 2)(request), throw, explain_root)


def _with_default_method(adjoint: Adjoint | None, x0: PyTree) -> Adjoint:
    """GMRES on the whole space solves any system, however indefinite.

    That of conserved totals is singular, and there it would solve for the rounding.
    """
    adjoint = Implicit() if adjoint is None else adjoint
    unknowns = count_unknowns(jax.tree.leaves(as_floating(x0, "x0")))
    if (
        isinstance(adjoint, Implicit)
        and not (adjoint.method or adjoint.conserved)
        and unknowns <= FEW_UNKNOWNS
    ):
        return replace(Suggested(**vars(adjoint)), method=NewtonGMRES(2 * FEW_UNKNOWNS))
    return adjoint


def _find_root(request: Request) -> Solution:
    task = Task.of(request)
    with on_mesh_of(task.start):
        solution = detached(lambda: search(task))
    return _as_fixed_point(task).deliver(solution)


def _as_fixed_point(task: Task) -> Task:
    """Return the task of x + W f(x). Only a derivative evaluates it, at the root."""
    # The map may be traced later, so it closes over no arrays.
    pure_f, space = task.pure_g, Space.of(task.request.x0, "x0")
    is_conserved = getattr(task.request.get_adjoint(), "conserved", False)

    def pure_g(parameters: list, x: Vector) -> tuple[Vector, Any]:
        def relaxation() -> Vector:
            system = System.of(partial(pure_f, parameters), x, Stepper(Auto(), space))
            at = Evaluation(system.example, *system.f(system.example))
            sizes = sizes_of(at.x, root_mean_square(at.x).clip(max=1))
            gauge = Gauge.of(system.slopes(at, sizes), sizes)
            return system.packed.outward(gauge.relaxation(at.x, sizes, is_conserved))

        f, aux = pure_f(parameters, x)
        return vectors.add(x, times(detached(relaxation), f)), aux

    return replace(task, pure_g=pure_g)
