"""A whole solve on vectors: its plan, its opening, the method, and the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._aap.sweep import Map, Point
from jaxaap._jax.barriers import stored
from jaxaap._jax.closures import is_jit_disabled
from jaxaap._jax.operations import count_operations
from jaxaap._jax.scalars import pack, pays_to_pack
from jaxaap._jax.stragglers import for_stragglers
from jaxaap._linalg import vectors
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._linalg.joined_space import JoinedSpace
from jaxaap._linalg.leaves import Leaves
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto.method import Auto
from jaxaap._methods.auto.opening import Opening
from jaxaap._methods.auto.planning import Plan, blind_plan, plan_solve
from jaxaap._methods.base import Method
from jaxaap._solve.balancing import run_balanced
from jaxaap._solve.loop import Loop
from jaxaap._solve.start import before_start, without_residual
from jaxaap._solve.status import Solution, Status
from jaxaap._solve.stepper import Stepper
from jaxaap._solve.stopping import Criteria, Judge, Monitor, Stop


class _Outcome(NamedTuple):
    x: Vector
    aux: Any
    status: Array
    residual_norm: Array
    num_evals: Array

    @classmethod
    def of(cls, monitor: Monitor) -> "_Outcome":
        x, aux, residual_norm, *_ = monitor.best
        return cls(x, aux, monitor.status, residual_norm, monitor.num_evals)


def run_to_tolerance(
    g: Map,
    x0: Vector,
    stepper: Stepper,
    criteria: Criteria,
    progress: bool = False,
    *,
    stop: Stop | None = None,
    exact_residual: Callable[[Any], Vector] | None = None,
    first: tuple[Vector, Any] | None = None,
    is_adjoint: bool = False,
) -> Solution:
    """Solve x = g(x). The solution's value is a vector.

    `first` is what g returns at `x0`, if that is known. An adjoint system starts
    near one in size, and its answer need not be a tested point. See `Loop` on the rest.
    """
    space, joined = stepper.space, JoinedSpace.around(x0, "x0")
    packed = Coordinates(joined.to_vector, joined.to_tree)
    method, plan, aux = _planned(stepper.method, g, x0)
    x0 = packed.inward(x0)
    is_default = criteria.rtol is None and criteria.atol is None
    judge = Judge(
        criteria.resolved(space.dtype, space.eps),
        space.eps,
        Leaves.of(space.owners, joined.packing) if is_default else None,
        stop and (lambda x, f, aux: stop(packed.outward(x), packed.outward(f), aux)),
        method._evals_per_step(x0),
        plan.stride if plan else 1,
    )
    loop = Loop(
        packed.of_map(g),
        replace(stepper, method=method, space=packed.of_space(space)),
        judge,
        progress,
        exact_residual and (lambda aux: packed.inward(exact_residual(aux))),
    )

    point, monitor = before_start(x0), judge.unstarted(x0, aux)
    starting = replace(loop, may_be_unstarted=True, is_normalised=is_adjoint)
    if first is not None:
        gx, aux = packed.inward(first[0]), first[1]
        point, monitor = starting.measured(x0, gx, aux, point, monitor)
        outcome = _finish(loop, point, loop.decided(judge.observe(monitor, [], 1)))
    elif plan is None or plan.horizon:
        opening = Stepper(Opening(plan.horizon if plan else 0), loop.stepper.space)
        point, monitor = replace(starting, stepper=opening).run(point, monitor)
        outcome = _finish_if_open(loop, plan, point, monitor)
        if is_adjoint and plan is not None:
            outcome = _one_step_on(outcome, point, monitor)
    else:
        outcome = _finish_if_open(starting, plan, point, monitor)

    evals_per_step = judge.step_cost * method._turns_per_step
    return Solution(
        value=packed.outward(outcome.x),
        status=outcome.status,
        residual_norm=outcome.residual_norm,
        num_evals=outcome.num_evals,
        num_steps=(outcome.num_evals - 2 + evals_per_step) // evals_per_step,
        aux=outcome.aux,
    )


def _planned(method: Method, g: Map, x0: Vector) -> tuple[Method, Plan | None, Any]:
    """Return the method, its plan if it is `Auto`, and zeros like the aux of g."""
    if is_jit_disabled():  # Tracing would hide the numbers from the user.
        program, aux = None, g(x0)[1]
    else:
        program, (_, aux) = jax.make_jaxpr(g, return_shape=True)(x0)
    aux = jax.tree.map(jnp.zeros_like, aux)
    if not isinstance(method, Auto):
        return method, None, aux
    plan = method._plan or blind_plan(x0, method.goal)
    if method._plan is None and program is not None:
        plan = plan_solve(x0, method.goal, count_operations(program.jaxpr))
    return method._following(plan), plan, aux


def _one_step_on(outcome: _Outcome, last: Point, monitor: Monitor) -> _Outcome:
    """If the opening has converged, its last image is better still, and is free."""
    has_converged = monitor.status == Status.CONVERGED.value
    has_converged &= last.residual_norm == monitor.best.residual_norm
    return outcome._replace(x=vectors.select(has_converged, last.gx, outcome.x))


def _finish(loop: Loop, point: Point, monitor: Monitor) -> _Outcome:
    if loop.judge.has_several_goals:
        return _Outcome.of(run_balanced(loop, point, monitor))
    return _Outcome.of(loop.run(point, monitor)[1])


def _finish_if_open(
    loop: Loop, plan: Plan | None, point: Point, monitor: Monitor
) -> _Outcome:
    """Run the method. A solve that its opening has ended sets up no window."""
    if plan is None or is_jit_disabled():
        return _finish(loop, point, monitor)
    is_best = point.residual_norm <= monitor.best.residual_norm
    given: Any = monitor, without_residual(point, is_best)
    given, unpack = pack(given) if pays_to_pack(point.x) else (given, tuple)
    given, outcome = stored(given), _Outcome.of(monitor)

    def finish(given: Any, _: Any) -> _Outcome:
        monitor, point = unpack(given)
        return _finish(loop, point, monitor)

    return for_stragglers(finish, given, outcome, monitor.is_running)
