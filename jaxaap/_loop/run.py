"""A whole solve on vectors: its plan, the loops that it goes through, and its result.

`Loop` can solve anything, but a turn of it costs more than a cheap map does. So such a
map first gets plain steps, then a lean loop, and `Loop` only if it is still unsolved.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._blocks.sweep import Map, Point, measure, with_zero_weights
from jaxaap._linalg import vectors
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._linalg.joined_space import JoinedSpace
from jaxaap._linalg.leaves import Leaves
from jaxaap._linalg.vectors import Vector
from jaxaap._loop.lean import head_start
from jaxaap._loop.loop import Loop
from jaxaap._loop.plain import Reached, opening, picard_run
from jaxaap._loop.status import Solution
from jaxaap._loop.stepper import Stepper
from jaxaap._loop.stopping import Criteria, Judge, Monitor, Stop, as_count
from jaxaap._methods.auto.method import Auto
from jaxaap._methods.auto.planning import LeanPlan, blind_plan, plan_solve
from jaxaap._methods.base import Method
from jaxaap._methods.picard import Picard
from jaxaap._tracing.batching import is_batched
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


class _First(NamedTuple):
    x: Vector
    gx: Vector
    aux: Any
    num_evals: Array

    def measured(self) -> Reached:
        return Reached(measure(self.x, self.gx), self.aux, self.num_evals)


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
    if at_root_start is not None:
        residual, aux = at_root_start
        point = loop.root_point(x0, packed.inward(residual))
        outcome = _go_full(loop, Reached(point, aux, jnp.int32(1)))
    else:
        outcome = _route(loop, _First(x0, *loop.g(x0), jnp.int32(1)))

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


def _route(loop: Loop, first: _First) -> _Outcome:
    """Choose the loops. Only the full one shows each point to the caller."""
    stepper, method = loop.stepper, loop.stepper.method
    is_watched = loop.judge.stop or stepper.objective or loop.progress
    if not (is_watched or is_jit_disabled()):
        if isinstance(method, Auto) and method._plan and (lean := method._plan.lean):
            return (_open_plainly if lean.opening else _go_lean)(loop, first, lean)
        is_steady = isinstance(method, Picard) and not callable(method.damping)
        if is_steady and not stepper.rounds_or_projects:
            return _go_plain(loop, _start(loop, first))
    return _go_full(loop, _start(loop, first))


def _start(loop: Loop, first: _First) -> Reached:
    """Evaluate once more, if the first evaluation shows some entries to be log(0)."""
    x = with_zero_weights(first.x, first.gx)
    pairs = zip(first.x, x, strict=True)
    has_new = sum(((u != v) & jnp.isinf(v)).sum() for u, v in pairs) > 0
    has_new &= sum(jnp.isfinite(u).sum() for u in x) > 0  # Or it is a pole.
    has_new &= as_count(loop.judge.criteria.max_evals) > 1

    def again(first: _First) -> _First:
        second = _First(x, *loop.g(x), first.num_evals + 1)
        return vectors.select(has_new, second, first)

    return if_any(again, first, has_new).measured()


def _go_full(loop: Loop, start: Reached) -> _Outcome:
    loop, monitor = loop.begun(*start)
    return _Outcome.of(loop.finish(start.point, loop.decided(monitor)))


def _open_plainly(loop: Loop, first: _First, plan: LeanPlan) -> _Outcome:
    """A warm start may be solved in a few steps, before any history is set up."""
    start = first.measured()
    begun, monitor = loop.begun(*start)
    judge, norm = begun.judge, start.point.residual_norm
    tolerance = judge.tolerance(monitor, jnp.maximum(start.point.size, norm))
    end = opening(loop.g, start, plan.opening, tolerance, judge.criteria.max_evals)
    monitor = begun.decided(begun.observed(monitor, *end))
    go_on = lambda _: _go_lean(loop, first, plan, end)
    return if_any(go_on, _Outcome.of(monitor), monitor.is_running | ~jnp.isfinite(norm))


def _go_lean(
    loop: Loop, first: _First, plan: LeanPlan, opened: Reached | None = None
) -> _Outcome:
    start = _start(loop, first)
    loop, monitor = loop.begun(*start)
    if opened is not None:
        is_better = opened.point.residual_norm < start.point.residual_norm
        num_evals = jnp.maximum(start.num_evals, opened.num_evals)
        start = vectors.select(is_better, opened, start)._replace(num_evals=num_evals)
    run = partial(
        head_start,
        loop.g,
        plan=plan,
        tolerance=lambda size: loop.judge.tolerance(monitor, size),
        budget=loop.judge.criteria.max_evals,
        feasible=loop.stepper.feasible,
    )
    end = if_any(run, start, is_batched(start.point.residual_norm) | plan.pays_alone)
    return _finish_stragglers(loop, end.point, loop.observed(monitor, *end))


def _go_plain(loop: Loop, start: Reached) -> _Outcome:
    method = loop.stepper.method
    assert isinstance(method, Picard)
    loop, monitor = loop.begun(*start)
    end, log = picard_run(
        loop.g,
        start,
        jnp.asarray(method.damping, start.point.size.dtype),
        tolerance=lambda size: loop.judge.tolerance(monitor, size),
        budget=loop.judge.criteria.max_evals,
        keeps_image=monitor.best.leaves is not None,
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
