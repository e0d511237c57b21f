"""The arguments that `solve` and `find_root` share, checked and traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxaap._adjoint.adjoints import Adjoint, Implicit, conserves
from jaxaap._adjoint.inverses import Inverses, trace_linear_solve
from jaxaap._checks import check_map, check_number, check_optional_function, check_size
from jaxaap._jax.functions import trace_function, trace_settings
from jaxaap._jax.jaxprs import is_traced
from jaxaap._jax.rewrites import needs_exact_products
from jaxaap._linalg.space import PyTree, as_floating
from jaxaap._methods.auto import check_method, or_default
from jaxaap._methods.base import Method
from jaxaap._solve.stopping import Criteria
from jaxaap._user_functions import trace_g, trace_objective, trace_stop


class Request(NamedTuple):
    """A call, with its functions traced: a pytree that a compiled driver can take."""

    g: Callable[[PyTree], tuple[PyTree, PyTree]]
    x0: PyTree
    scale: PyTree
    project: Callable[[PyTree], PyTree] | None
    objective: Callable[[PyTree], Array] | None
    stop: Callable[[PyTree, PyTree, PyTree], Array] | None
    get_method: Callable[[], Method | None]
    get_adjoint: Callable[[], Adjoint]
    criteria: Criteria
    throw: bool
    progress: bool
    step_inverses: Inverses | None
    """The user's solver for Newton's steps."""
    derivative_inverses: Inverses | None
    are_exact: tuple[bool, bool]
    """Whether matrix products get full precision: in the solve, and its derivative."""
    residual: Callable[[PyTree], tuple[PyTree, None]] | None
    """The user's equation, from which the derivatives come."""
    history: int | None


def make_request(
    g: Callable[..., PyTree],
    x0: PyTree,
    args: tuple,
    method: Method | None,
    *,
    rtol: ArrayLike | None,
    atol: ArrayLike | None,
    max_evals: ArrayLike,
    has_aux: bool,
    project: Callable[[PyTree], PyTree] | None,
    objective: Callable[..., ArrayLike] | None,
    scale: PyTree,
    stop: Callable[[PyTree, PyTree, PyTree], ArrayLike] | None,
    adjoint: Adjoint | None,
    throw: bool,
    progress: bool,
    history: int | None,
    is_root: bool = False,
    linear_solve: Callable[[Callable, PyTree], PyTree] | None = None,
) -> Request:
    check_map(g, args)
    check_method(method)
    check_optional_function(project, "project")
    check_number(max_evals, "max_evals", least=1)
    if history is not None:
        check_size(history, "history")
    for name, tolerance in [("rtol", rtol), ("atol", atol)]:
        if tolerance is not None:
            check_number(tolerance, name)
    if adjoint is not None and not isinstance(adjoint, Adjoint):
        raise TypeError(
            f"adjoint must be jaxaap.Implicit() or jaxaap.Phantom(), not {adjoint!r}."
        )
    adjoint = adjoint or Implicit()
    tolerances = rtol, adjoint.rtol if isinstance(adjoint, Implicit) else rtol
    is_exact, has_exact_derivative = map(needs_exact_products, tolerances)
    if stop is not None:
        rtol, atol = 0.0, -1.0  # No residual passes.
    # As floats these numbers are traced, so that new values do not recompile.
    method, adjoint, criteria = jax.tree.map(
        lambda leaf: float(leaf) if isinstance(leaf, int | np.integer) else leaf,
        (method, adjoint, Criteria(rtol, atol, max_evals)),
    )
    x0 = as_floating(x0, "x0")
    traced = trace_g(g, x0, args, has_aux, equations="f" if is_root else None)
    trace_solver = lambda u: trace_linear_solve(u, g, traced, args, has_aux, is_root)
    step_inverses = trace_solver(linear_solve)
    own_solver = getattr(adjoint, "linear_solve", None)
    residual = getattr(adjoint, "residual", None)
    if residual is None:
        inverses = trace_solver(own_solver) or step_inverses
    else:
        inverses = trace_linear_solve(own_solver, residual, traced, args, False, True)
        residual = trace_g(residual, traced.x, args, equations="residual").g
    return Request(
        traced.g,
        x0,
        as_scale(scale, x0),
        trace_function(project, traced.x),
        trace_objective(objective, traced.x, args),
        trace_stop(stop, traced),
        trace_settings(method),
        trace_settings(adjoint),
        criteria,
        bool(throw),
        bool(progress),
        step_inverses,
        inverses,
        (is_exact, has_exact_derivative),
        residual,
        history and int(history),
    )


def own_derivative_order(method: Method | None, adjoint: Adjoint | None = None) -> int:
    """Return how often a driver differentiates g, beyond what its caller does."""
    has_residual = getattr(adjoint, "residual", None) is not None
    return int(or_default(method)._needs_jacobian or conserves(adjoint)) + has_residual


def as_scale(scale: PyTree, x0: PyTree) -> PyTree:
    """Check a prefix of `x0`, and return it with the structure of `x0`."""
    if scale is None:
        return None
    try:
        scale = jax.tree.broadcast(scale, x0, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(
            f"scale has the structure {jax.tree.structure(scale)}, which is no prefix "
            f"of that of x0, {jax.tree.structure(x0)}. Give one number or array for "
            "the whole, for a branch or for each leaf."
        ) from error
    return jax.tree.map_with_path(_checked, x0, scale)


def _checked(path: Any, leaf: Array, size: Any) -> Any:
    at = jax.tree_util.keystr(path)
    size = 1.0 if size is None else size if is_traced(size) else np.asarray(size)
    trailing = zip(np.shape(size)[::-1], leaf.shape[::-1], strict=False)
    if np.ndim(size) > leaf.ndim or any(n not in (1, m) for n, m in trailing):
        raise ValueError(
            f"scale{at} has the shape {np.shape(size)}, which does not broadcast to "
            f"that of x0{at}, {leaf.shape}."
        )
    if is_traced(size):
        return size
    array = np.asarray(size)
    if array.dtype.kind in "cOSU" or not ((array > 0) & (array < np.inf)).all():
        raise ValueError(f"scale{at} must be positive and finite, not {size}.")
    return array.astype(float)
