"""A whole solve on vectors: its plan, the loops that it goes through, and its result.

`Loop` can solve anything, but a turn of it costs more than a cheap map does. So such a
map first gets plain steps, then a lean loop, and `Loop` only if it is still unsolved.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.sweep import Map, Point, measure, with_zero_weights
from jaxaap._drivers.lean import head_start
from jaxaap._drivers.loop import Loop
from jaxaap._drivers.plain import Reached, opening, picard_run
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
from jaxaap._methods.picard import Picard
from jaxaap._tracing.closures import is_jit_disabled
from jaxaap._tracing.meshes import may_be_sharded
from jaxaap._tracing.operations import count_operations
from jaxaap._tracing.stragglers import for_stragglers, if_any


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

    x0 = packed.inward(x0)
    if at_root_start is None:
        gx, aux = loop.g(x0)
        start = Reached(measure(x0, gx), aux, jnp.int32(1))
    else:
        residual, aux = at_root_start
        start = Reached(loop.root_point(x0, packed.inward(residual)), aux, jnp.int32(1))

    is_watched = stop or stepper.objective or progress or is_root or is_jit_disabled()
    lean = method._plan.lean if isinstance(method, Auto) and method._plan else None
    if lean and not is_watched:
        outcome = (_open_plainly if lean.opening else _go_lean)(loop, start, lean)
    elif _is_bare_iteration(stepper) and not is_watched:
        outcome = _go_plain(loop, start, jnp.asarray(method.damping, space.dtype))
    else:
        start = start if is_root else _mend_zero_weights(loop, start)
        loop, monitor = loop.begun(*start)
        outcome = _Outcome.of(loop.finish(start.point, loop.decided(monitor)))

    evals_per_step = method._evals_per_step(x0) * method._turns_per_step
    return Solution(
        value=packed.outward(outcome.x),
        status=outcome.status,
        residual_norm=outcome.residual_norm,
        num_evals=outcome.num_evals,
        num_steps=(outcome.num_evals - 2 + evals_per_step) // evals_per_step,
        aux=outcome.aux,
    )


def _planned(method: Method, g: Map, x0: Vector, is_root: bool) -> Method:
    if not isinstance(method, Auto):
        return method
    if is_root or is_jit_disabled():
        return method._following(blind_plan(x0, method.goal, is_root))
    program = jax.make_jaxpr(g)(x0)
    is_whole = not may_be_sharded((x0, program.consts))
    work = count_operations(program.jaxpr)
    return method._following(plan_solve(x0, method.goal, work, is_whole))


def _is_bare_iteration(stepper: Stepper) -> bool:
    method = stepper.method
    is_steady = isinstance(method, Picard) and not callable(method.damping)
    return is_steady and not stepper.rounds_or_projects


def _mend_zero_weights(loop: Loop, start: Reached) -> Reached:
    """Evaluate once more, if the first evaluation shows some entries to be log(0)."""
    x0 = start.point.x
    x = with_zero_weights(x0, start.point.gx)
    new = sum(((u != v) & jnp.isinf(v)).sum() for u, v in zip(x0, x, strict=True))
    has_new = (new > 0) & (as_count(loop.judge.criteria.max_evals) > 1)

    def again(start: Reached) -> Reached:
        gx, aux = loop.g(x)
        mended = Reached(measure(x, gx), aux, start.num_evals + 1)
        return vectors.select(has_new, mended, start)

    return if_any(again, start, has_new)


def _open_plainly(loop: Loop, start: Reached, plan: LeanPlan) -> _Outcome:
    """A warm start may be solved in a few steps, before any history is set up."""
    begun, monitor = loop.begun(*start)
    judge, first = begun.judge, start.point
    tolerance = judge.tolerance(monitor, jnp.maximum(first.size, first.residual_norm))
    end = opening(loop.g, start, plan.opening, tolerance, judge.criteria.max_evals)
    monitor = begun.decided(begun.observed(monitor, *end))
    is_needed = monitor.is_running | ~jnp.isfinite(first.residual_norm)
    go_on = lambda _: _go_lean(loop, start, plan, end)
    return if_any(go_on, _Outcome.of(monitor), is_needed)


def _go_lean(
    loop: Loop, start: Reached, plan: LeanPlan, opened: Reached | None = None
) -> _Outcome:
    start = _mend_zero_weights(loop, start)
    loop, monitor = loop.begun(*start)
    if opened is not None:
        is_better = opened.point.residual_norm < start.point.residual_norm
        num_evals = jnp.maximum(start.num_evals, opened.num_evals)
        start = vectors.select(is_better, opened, start)._replace(num_evals=num_evals)
    end = head_start(
        loop.g,
        start,
        plan,
        tolerance=lambda size: loop.judge.tolerance(monitor, size),
        budget=loop.judge.criteria.max_evals,
        feasible=loop.stepper.feasible,
    )
    return _finish_stragglers(loop, end.point, loop.observed(monitor, *end))


def _go_plain(loop: Loop, start: Reached, damping: Array) -> _Outcome:
    start = _mend_zero_weights(loop, start)
    loop, monitor = loop.begun(*start)
    end, log = picard_run(
        loop.g,
        start,
        damping,
        tolerance=lambda size: loop.judge.tolerance(monitor, size),
        budget=loop.judge.criteria.max_evals,
    )
    monitor = loop.observed(loop.observed(monitor, *log.best), *end)
    # Only the size at the last halving may be trusted, and x has moved on since.
    trusted = jnp.maximum(end.point.size - log.travel_since, start.point.size)
    monitor = monitor._replace(trusted_size=jnp.minimum(monitor.trusted_size, trusted))
    return _finish_stragglers(loop, end.point, monitor)


def _finish_stragglers(loop: Loop, point: Point, monitor: Monitor) -> _Outcome:
    monitor = loop.decided(monitor, ~jnp.isfinite(point.residual_norm))
    finish = lambda given, _: _Outcome.of(loop.finish(*given))
    outcome = _Outcome.of(monitor)
    return for_stragglers(finish, (point, monitor), outcome, monitor.is_running)
