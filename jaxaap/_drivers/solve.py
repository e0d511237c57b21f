"""Running a method to a tolerance, differentiated implicitly."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxaap._blocks.user_map import trace_g
from jaxaap._checks import check_map, check_number, check_optional_function
from jaxaap._derivatives.adjoints import Adjoint, Implicit
from jaxaap._derivatives.implicit_rule import attach_derivatives
from jaxaap._drivers.inversion import invert
from jaxaap._drivers.loop import run_to_tolerance
from jaxaap._drivers.status import Solution, report_failure
from jaxaap._drivers.stepper import Stepper
from jaxaap._drivers.stopping import MAX_EVALS, Criteria
from jaxaap._linalg.space import PyTree, Space, as_floating
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Method
from jaxaap._methods.default import check_method, or_fastest
from jaxaap._tracing.barriers import opaque
from jaxaap._tracing.cache import compiled
from jaxaap._tracing.closures import detached
from jaxaap._tracing.functions import hoist_map, trace_function
from jaxaap._tracing.meshes import check_independent, on_mesh_of
from jaxaap._tracing.schedules import trace_settings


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
        method: The default is AAP with a window and a safeguard, and may improve from
            release to release.
        rtol: The default is eps^(3/4) for the coarsest dtype in `x0`: 1.8e-12 in
            float64 and 6.4e-6 in float32.
        atol: The default serves a fixed point at zero. It is min(eps, rtol) times the
            smaller of norm(x0) and the residual norm at `x0`.
        max_evals: The most evaluations to make. Only whole steps are made.
        has_aux: Whether `g` returns a pair, the image and anything else.
        project: Maps each extrapolated point to the feasible set before `g` sees it.
        adjoint: How to differentiate: `Implicit()`, the default, or `Phantom()`.
        throw: Raise a `RuntimeError` on failure, under `jit` and `vmap` too. Otherwise
            an untraced failure warns, and a traced one shows in the status alone. As
            with any check in JAX, `jit` drops it with a solve whose result is unused,
            and `vmap` makes it in both branches of a `cond`.
        progress: Show a live line on standard error.

    Examples:
        >>> solution = jaxaap.solve(lambda x, a: jnp.cos(a * x), 0.0, args=(1.0,))
        >>> bool(solution.success), round(float(solution.value), 4)
        (True, 0.7391)
    """
    check_map(g, args)
    check_method(method)
    check_optional_function(project, "project")
    check_number(max_evals, "max_evals", least=1)
    for name, tolerance in [("rtol", rtol), ("atol", atol)]:
        if tolerance is not None:
            check_number(tolerance, name)
    if adjoint is not None and not isinstance(adjoint, Adjoint):
        raise TypeError(
            f"adjoint must be jaxaap.Implicit() or jaxaap.Phantom(), not {adjoint!r}."
        )
    # As floats these numbers are traced, so that new values do not recompile.
    method, adjoint, criteria = jax.tree.map(
        lambda leaf: float(leaf) if isinstance(leaf, int | np.integer) else leaf,
        (method, adjoint, Criteria(rtol, atol, max_evals)),
    )
    x0 = as_floating(x0, "x0")
    traced = trace_g(g, x0, args, has_aux)
    solution = _solve(
        traced.g,
        x0,
        trace_function(project, traced.x),
        trace_settings(method),
        trace_settings(adjoint or Implicit()),
        criteria,
        bool(throw),
        bool(progress),
    )
    return report_failure(solution, throw)


@compiled
def _solve(
    g: Callable[[PyTree], tuple[PyTree, PyTree]],
    x0: PyTree,
    project: Callable[[PyTree], PyTree] | None,
    get_method: Callable[[], Method | None],
    get_adjoint: Callable[[], Adjoint],
    criteria: Criteria,
    throw: bool,
    progress: bool,
) -> Solution:
    space = Space.of(x0, "x0")

    def evaluate(x: Vector) -> tuple[Vector, Any]:
        image, aux = g(space.to_tree(x))
        return space.to_vector(image), aux

    settings = (get_method, get_adjoint, criteria)
    pure_g, parameters, start = hoist_map(evaluate, space.to_vector(x0), settings)
    stepper = Stepper(or_fastest(get_method(), start), space, project)
    traced_g = partial(pure_g, parameters)
    check_independent(traced_g, start)
    run = partial(
        run_to_tolerance, stepper=stepper, criteria=criteria, progress=progress
    )
    with on_mesh_of(start):
        solution = detached(lambda: run(traced_g, opaque(start)))
    result = (solution.value, solution.aux)
    inverter = partial(invert, space=space, throw=throw)
    x, aux = attach_derivatives(
        pure_g, parameters, start, result, get_adjoint, inverter
    )
    return replace(solution, value=space.to_tree(x), aux=aux)
