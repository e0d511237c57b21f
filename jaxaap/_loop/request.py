"""What `solve` and `find_root` share: their arguments, checked and then on vectors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxaap._blocks.user_map import trace_g, trace_objective, trace_stop
from jaxaap._checks import check_map, check_number, check_optional_function
from jaxaap._derivatives.adjoints import Adjoint, Implicit
from jaxaap._derivatives.implicit_rule import attach_derivatives
from jaxaap._linalg.space import PyTree, Space, as_floating
from jaxaap._linalg.vectors import Vector
from jaxaap._loop.inversion import invert
from jaxaap._loop.scale import as_scale, scaled_space
from jaxaap._loop.status import Solution
from jaxaap._loop.stepper import Stepper
from jaxaap._loop.stopping import Criteria, Stop
from jaxaap._methods.base import Method
from jaxaap._methods.default import check_method, or_default
from jaxaap._tracing.functions import hoist_map, trace_function
from jaxaap._tracing.meshes import check_independent
from jaxaap._tracing.schedules import trace_settings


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
) -> Request:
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
    if stop is not None:
        rtol, atol = 0.0, -1.0  # No residual passes.
    # As floats these numbers are traced, so that new values do not recompile.
    method, adjoint, criteria = jax.tree.map(
        lambda leaf: float(leaf) if isinstance(leaf, int | np.integer) else leaf,
        (method, adjoint, Criteria(rtol, atol, max_evals)),
    )
    x0 = as_floating(x0, "x0")
    traced = trace_g(g, x0, args, has_aux)
    return Request(
        traced.g,
        x0,
        as_scale(scale, x0),
        trace_function(project, traced.x),
        trace_objective(objective, traced.x, args),
        trace_stop(stop, traced),
        trace_settings(method),
        trace_settings(adjoint or Implicit()),
        criteria,
        bool(throw),
        bool(progress),
    )


@dataclass(frozen=True)
class Task:
    """A request inside its driver, where a point is the vector of x / scale."""

    request: Request
    pure_g: Callable[[list, Vector], tuple[Vector, Any]]
    parameters: list
    """All that g reads."""
    start: Vector
    stepper: Stepper

    @classmethod
    def of(cls, request: Request) -> "Task":
        space = scaled_space(Space.of(request.x0, "x0"), request.scale)

        def evaluate(x: Vector) -> tuple[Vector, Any]:
            image, aux = request.g(space.to_tree(x))
            return space.to_vector(image), aux

        x0, method = space.to_vector(request.x0), or_default(request.get_method())
        settings = (request.get_method, request.get_adjoint, request.criteria)
        stepper = Stepper(method, space, request.project, objective=request.objective)
        pure_g, parameters, start = hoist_map(evaluate, x0, settings)
        task = cls(request, pure_g, parameters, start, stepper)
        check_independent(task.g, task.start)
        return task

    def g(self, x: Vector) -> tuple[Vector, Any]:
        return self.pure_g(self.parameters, x)

    @property
    def stop(self) -> Stop | None:
        test, to_tree = self.request.stop, self.stepper.space.to_tree
        if test is None:
            return None
        return lambda x, f, aux: test(to_tree(x), to_tree(f), aux)

    def deliver(self, solution: Solution) -> Solution:
        """Give a fixed point of g its derivatives and the user's structure."""
        request, result = self.request, (solution.value, solution.aux)
        inverter = partial(
            invert, space=Space.of(request.x0, "x0"), throw=request.throw
        )
        x, aux = attach_derivatives(
            self.pure_g,
            self.parameters,
            self.start,
            result,
            request.get_adjoint,
            inverter,
        )
        return replace(solution, value=self.stepper.space.to_tree(x), aux=aux)
