"""A whole solve on vectors: its first evaluation, plan, loops and result."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.sweep import Map, Point, measure, with_zero_weights
from jaxaap._drivers.lean import head_start
from jaxaap._drivers.loop import Loop
from jaxaap._drivers.status import Solution
from jaxaap._drivers.stepper import Stepper
from jaxaap._drivers.stopping import Criteria, Judge, Monitor, Stop, as_count
from jaxaap._linalg import vectors
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._linalg.joined_space import JoinedSpace
from jaxaap._linalg.leaves import Leaves
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto.method import Auto
from jaxaap._methods.auto.planning import LeanPlan, blind_plan, plan_solve
from jaxaap._methods.base import Method
from jaxaap._tracing.batching import batch_max
from jaxaap._tracing.meshes import may_be_sharded, varying_like
from jaxaap._tracing.operations import count_operations
from jaxaap._tracing.stragglers import for_stragglers


def run_to_tolerance(
    g: Map,
    x0: Vector,
    stepper: Stepper,
    criteria: Criteria,
    progress: bool = False,
    *,
    stop: Stop | None = None,
    at_root_start: tuple[Vector, Any] | None = None,
) -> Solution:
    """Solve x = g(x). The solution's value is a vector.

    With `at_root_start`, solve g(x) = 0 instead. That is what g returns at `x0`.
    """
    is_root, space = at_root_start is not None, stepper.space
    method = _planned(stepper.method, g, x0, is_root)
    joined = JoinedSpace.around(x0, "x0")
    packed = Coordinates(joined.to_vector, joined.to_tree)
    stepper = replace(stepper, method=method, space=packed.of_space(space))
    is_default = criteria.rtol is None and criteria.atol is None
    judge = Judge(
        criteria,
        space.eps,
        Leaves.of(space.owners, joined.packing) if is_default else None,
        stop and (lambda x, f, aux: stop(packed.outward(x), packed.outward(f), aux)),
    )
    loop = Loop(packed.of_map(g), stepper, judge, progress, is_root)

    if at_root_start is None:
        point, aux, num_evals = _first_evaluation(loop, packed.inward(x0))
    else:
        residual, aux = at_root_start
        point, num_evals = loop.root_point(*map(packed.inward, (x0, residual))), 1
    judge = replace(judge, criteria=criteria.resolved(point, space.eps))
    loop = replace(loop, judge=judge)
    monitor = judge.start(point, aux, jnp.asarray(num_evals, jnp.int32))

    lean = method._plan.lean if isinstance(method, Auto) and method._plan else None
    if lean is None or stop or stepper.objective or progress:
        monitor = _finish(loop, point, loop.decided(monitor))
    else:
        point, monitor = _start_lean(loop, lean, point, monitor)
        finish = lambda point, monitor: _finish(loop, point, monitor)
        monitor = for_stragglers(finish, point, monitor, monitor.is_running)

    evals_per_step = method._evals_per_step(x0) * method._turns_per_step
    return Solution(
        value=packed.outward(monitor.best.x),
        status=monitor.status,
        residual_norm=monitor.best.residual_norm,
        num_evals=monitor.num_evals,
        num_steps=(monitor.num_evals - 2 + evals_per_step) // evals_per_step,
        aux=monitor.best.aux,
    )


def _planned(method: Method, g: Map, x0: Vector, is_root: bool) -> Method:
    if not isinstance(method, Auto):
        return method
    if is_root or jax.config.jax_disable_jit:
        return method._following(blind_plan(x0, method.goal, is_root))
    program = jax.make_jaxpr(g)(x0)
    is_whole = not may_be_sharded((x0, program.consts))
    work = count_operations(program.jaxpr)
    return method._following(plan_solve(x0, method.goal, work, is_whole))


def _first_evaluation(loop: Loop, x0: Vector) -> tuple[Point, Any, Array]:
    """Evaluate at x0, and once more if that shows some entries to be log(0)."""
    gx, aux = loop.g(x0)
    x = with_zero_weights(x0, gx)
    has_new = (
        sum(((u != v) & jnp.isinf(v)).sum() for u, v in zip(x0, x, strict=True)) > 0
    )
    has_new &= as_count(loop.judge.criteria.max_evals) > 1

    def again() -> Any:
        return vectors.select(has_new, (x, *loop.g(x)), (x0, gx, aux))

    first = varying_like((x0, gx, aux), has_new)
    x, gx, aux = lax.cond(batch_max(has_new), again, lambda: first)
    return measure(x, gx), aux, 1 + has_new


def _start_lean(
    loop: Loop, plan: LeanPlan, start: Point, monitor: Monitor
) -> tuple[Point, Monitor]:
    judge = loop.judge
    point, aux, cost = head_start(
        loop.g,
        start,
        monitor.best.aux,
        plan,
        tolerance=lambda size: judge.tolerance(monitor, size),
        budget=judge.criteria.max_evals,
        feasible=loop.stepper.feasible,
    )
    candidate = judge.candidate(point, aux, monitor)
    return point, loop.decided(judge.observe(monitor, [candidate], cost))


def _finish(loop: Loop, point: Point, monitor: Monitor) -> Monitor:
    has_several_goals = monitor.best.leaves is not None
    return (loop.run_balanced if has_several_goals else loop.run)(point, monitor)
