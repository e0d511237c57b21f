"""A request inside its compiled driver: its map and options, on vectors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxaap._adjoint.adjoints import conserves
from jaxaap._adjoint.implicit_rule import attach_derivatives
from jaxaap._adjoint.inverses import Inverse
from jaxaap._adjoint.solvers import Inverter
from jaxaap._jax.coupling import Members
from jaxaap._jax.functions import hoist_map
from jaxaap._jax.jaxprs import detached
from jaxaap._jax.meshes import check_independent, on_mesh_of
from jaxaap._jax.rewrites import with_exact_products
from jaxaap._linalg import vectors
from jaxaap._linalg.space import Coordinates, PyTree, Space
from jaxaap._linalg.vectors import Vector, all_true
from jaxaap._methods.auto import or_default
from jaxaap._methods.base import Domain, Method
from jaxaap._solve.request import Request
from jaxaap._solve.result import Found, Solution, with_history
from jaxaap._solve.stopping import Criteria, Stop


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
        space = Space.of(request.x0, "x0")
        if request.scale is not None:
            space = space.through(_scaling(space, request.scale))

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
    def scaling(self) -> Coordinates | None:
        return None if self.request.scale is None else self.domain.space.changes[0]

    @property
    def is_conserved(self) -> bool:
        return conserves(self.request.get_adjoint())

    def found_by(self, search: Callable[["Task"], Found]) -> Found:
        """Run a search, whose value is a vector, with no derivative going in.

        It gets products of the precision that it needs, and coupled members as one.
        """
        step = lambda x: self.g(self.domain.feasible(x))
        members = Members.coupled_by(step, self.start, reads=self.parameters)
        task = self._with_exact_products() if self.request.are_exact[0] else self
        with on_mesh_of(self.start):
            if members is None:
                return detached(partial(search, task))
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
            space=domain.space.through(Coordinates(members.gathered, members.own)),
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
            has_moved=~all_true(map(jnp.equal, x, lax.stop_gradient(self.start))),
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


def _scaling(space: Space, scale: PyTree) -> Coordinates:
    """Return the coordinates x / scale."""
    leaves = lax.stop_gradient(jax.tree.leaves(scale))
    sizes = [jnp.asarray(leaves[i], space.dtype) for i in space.owners]
    return Coordinates(partial(vectors.over, b=sizes), partial(vectors.times, sizes))
