"""What `solve` and `find_root` share: their arguments, checked and then on vectors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._aap.user_map import trace_g, trace_objective, trace_stop
from jaxaap._adjoint.adjoints import Adjoint, Implicit, conserves
from jaxaap._adjoint.implicit_rule import attach_derivatives
from jaxaap._adjoint.inverses import Inverse, Inverses, trace_linear_solve
from jaxaap._adjoint.solvers import Inverter
from jaxaap._checks import check_map, check_number, check_optional_function, check_size
from jaxaap._jax.closures import detached
from jaxaap._jax.coupling import Members
from jaxaap._jax.functions import hoist_map, trace_function
from jaxaap._jax.meshes import check_independent, on_mesh_of
from jaxaap._jax.precision import needs_exact_products, with_exact_products
from jaxaap._jax.schedules import trace_settings
from jaxaap._linalg import vectors
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._linalg.space import PyTree, Space, as_floating
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Method
from jaxaap._methods.default import check_method, or_default
from jaxaap._methods.stepper import Domain
from jaxaap._solve.scale import as_scale, scaled_space
from jaxaap._solve.status import Found, Solution, with_history
from jaxaap._solve.stopping import Criteria, Stop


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
    """Whether matrix products are to be: those of the solve, and of its derivative."""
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
    own_solver, residual = (
        getattr(adjoint, u, None) for u in ("linear_solve", "residual")
    )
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


def own_order(method: Method | None, adjoint: Adjoint | None = None) -> int:
    """Return the derivatives that a driver takes of g, beyond those of its caller."""
    has_residual = getattr(adjoint, "residual", None) is not None
    return int(or_default(method)._needs_jacobian or conserves(adjoint)) + has_residual


@dataclass(frozen=True)
class Task:
    """A request inside its driver, where a point is the vector of x / scale."""

    request: Request
    pure_g: Callable[[list, Vector], tuple[Vector, Any]]
    parameters: list
    """All that g reads."""
    start: Vector
    method: Method
    domain: Domain
    criteria: Criteria
    stop: Stop | None
    linear_solve: Inverse | None
    """For Newton's steps."""

    @classmethod
    def of(cls, request: Request) -> "Task":
        space = scaled_space(Space.of(request.x0, "x0"), request.scale)

        def evaluate(x: Vector) -> tuple[Vector, Any]:
            image, aux = request.g(space.to_tree(x))
            return space.to_vector(image), aux

        x0, method = space.to_vector(request.x0), or_default(request.get_method())
        settings = (request.get_method, request.get_adjoint, request.criteria)
        domain = Domain(space, request.project, request.objective)
        pure_g, parameters, start = hoist_map(evaluate, x0, settings)
        test, to_tree = request.stop, space.to_tree
        stop = test and (lambda x, f, aux: test(to_tree(x), to_tree(f), aux))
        inverses = request.step_inverses and request.step_inverses.on_vectors(
            space, start
        )
        options = request.criteria, stop, inverses.forward if inverses else None
        task = cls(request, pure_g, parameters, start, method, domain, *options)
        check_independent(task.g, task.start)
        return task

    def g(self, x: Vector) -> tuple[Vector, Any]:
        return self.pure_g(self.parameters, x)

    @property
    def is_conserved(self) -> bool:
        return conserves(self.request.get_adjoint())

    def found_by(self, search: Callable[["Task"], Found]) -> Found:
        """Run a search, whose value is a vector, with no derivative going in."""
        step = lambda x: self.g(self.domain.feasible(x))
        members = Members.coupled_by(step, self.start, reads=self.parameters)
        task = self._with_exact_products() if self.request.are_exact[0] else self
        with on_mesh_of(self.start):
            if members is None:
                return detached(lambda: search(task))
            found = detached(lambda: search(task._joint(members)))
        value, aux = members.own((found.solution.value, found.solution.aux))
        return found._replace(solution=replace(found.solution, value=value, aux=aux))

    def _with_exact_products(self) -> "Task":
        g, domain = with_exact_products(self.g), self.domain
        project, objective = map(
            with_exact_products, (domain.project, domain.objective)
        )
        domain = replace(domain, project=project, objective=objective)
        stop = with_exact_products(self.stop)
        return replace(self, pure_g=lambda _, x: g(x), domain=domain, stop=stop)

    def _joint(self, members: Members) -> "Task":
        """Return the one task that the coupled members of a batch make up."""
        domain, stop, objective = self.domain, self.stop, self.domain.objective
        inverse = self.linear_solve
        domain = replace(
            domain,
            space=Coordinates(members.gathered, members.own).of_space(domain.space),
            objective=objective and (lambda x: members.gathered(objective(x)).sum()),
        )
        return replace(
            self,
            pure_g=lambda _, x: members.joint(self.g)(x),
            start=members.gathered(self.start),
            method=members.least(self.method),
            domain=domain,
            criteria=members.least(self.criteria),
            linear_solve=inverse
            and (lambda *u: members.gathered(inverse(*members.own(u)))),
            stop=stop and (lambda *u: members.gathered(stop(*members.own(u))).all()),
        )

    def deliver(self, found: Found, is_root: bool = False) -> Solution:
        """Give a fixed point or root its derivatives and the user's structure."""
        request, solution, space = self.request, found.solution, self.domain.space
        inverses, x = request.derivative_inverses, solution.value
        inverter = Inverter(
            is_solved=found.is_solved,
            is_isolated=found.is_isolated,
            has_moved=~vectors.are_equal(x, lax.stop_gradient(self.start)),
            inverses=inverses and inverses.on_vectors(space, self.start),
            space=Space.of(request.x0, "x0"),
            throw=request.throw,
            is_root=is_root,
            is_exact=request.are_exact[1],
        )
        problem = self.pure_g, self.parameters, self.start, (x, solution.aux)
        x, aux = attach_derivatives(*problem, request.get_adjoint, inverter)
        solution = replace(solution, value=space.to_tree(x), aux=aux)
        return with_history(solution, found.history)
