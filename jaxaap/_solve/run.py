"""A whole solve on vectors: its plan, its opening, the loop, and the result."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._aap.sweep import Map, Point
from jaxaap._jax.closures import is_jit_disabled
from jaxaap._jax.invariants import without_invariants
from jaxaap._jax.operations import count_operations, selects_by_order
from jaxaap._jax.precision import has_rounded_products
from jaxaap._jax.stragglers import for_stragglers
from jaxaap._linalg import vectors
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._linalg.joined_space import JoinedSpace
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto.plan import plan_for
from jaxaap._methods.auto.stepper import AutoStepper
from jaxaap._methods.base import Method
from jaxaap._methods.stepper import Domain
from jaxaap._solve import stages
from jaxaap._solve.history import empty_history
from jaxaap._solve.isolation import FEW_UNKNOWNS
from jaxaap._solve.loop import run_sweeps
from jaxaap._solve.opening import open_plainly
from jaxaap._solve.progress import show_progress
from jaxaap._solve.stages import Stage, Stages
from jaxaap._solve.status import RUNNING, Found, Solution, Status
from jaxaap._solve.stopping import Criteria, First, Judge, Outcome, Stop


def run_to_tolerance(
    g: Map,
    x0: Vector,
    method: Method,
    domain: Domain,
    criteria: Criteria,
    *,
    stop: Stop | None = None,
    progress: bool = False,
    history: int | None = None,
    is_linear: bool = False,
) -> Found:
    """Solve x = g(x). The solution's value is a vector.

    If g `is_linear`, as for a derivative, the answer need not be a tested point.
    """
    joined, space = JoinedSpace.around(x0, "x0"), domain.space
    packed = Coordinates(joined.to_vector, joined.to_tree)
    if is_jit_disabled():  # Tracing would hide the numbers from the user.
        program, aux = None, g(x0)[1]
    else:
        g, program = without_invariants(g, x0)
        aux = jax.eval_shape(g, x0)[1]
    leaves, g, x = x0, packed.of_map(g), packed.inward(x0)
    stepper = method._stepper(replace(domain, space=packed.of_space(space)), x)

    horizon, wait, selects, has_few = 0, 2 * stepper.evals_per_step, False, False
    if isinstance(stepper, AutoStepper):
        stepper = replace(stepper, is_linear=is_linear)
        if program is not None:
            plan = plan_for(leaves, method.goal, count_operations(program))  # type: ignore[attr-defined]
            stepper, horizon = replace(stepper, plan=plan), plan.horizon
            wait = 3 * plan.period * plan.stride
        if stepper.stable is not False and not is_linear:
            selects = program is None or selects_by_order(
                program, program.invars[-len(leaves) :]
            )
            has_few = 1 < vectors.count(x) <= FEW_UNKNOWNS

    def accepts(point: Point, aux: Any) -> Array:
        assert stop is not None
        return stop(packed.outward(point.x), packed.outward(point.residual), aux)

    judge = Judge.of(criteria, space.dtype, space.eps, stop and accepts, wait)
    if program is not None:
        judge = replace(judge, has_rounded_products=has_rounded_products(program))
    reads = x, criteria, method

    def finish(_: None, stage: Stage) -> Stage:
        if not is_linear:
            if horizon:
                stage = stages.begin(
                    stage.outcome, stage.x, stage.first, judge.max_evals
                )
            runs = Stages(g, stepper, judge, progress, selects, has_few, reads)
            return runs.run(stage)
        outcome = stage.outcome
        monitor = judge.start(stage.x, outcome, stage.first)
        is_due = outcome.status == RUNNING
        monitor = monitor._replace(best=vectors.select(is_due, monitor.best, outcome))
        end = run_sweeps(g, stepper, judge, monitor, progress=progress, reads=reads)
        return stage._replace(outcome=end.monitor.best)

    zero, count = jnp.zeros((), space.dtype), jnp.int32(0)
    record = empty_history(history, space.dtype)
    if horizon:
        outcome, image, first = open_plainly(g, x, judge, horizon, reads, record)
        if progress:
            show_progress(outcome)
        if is_linear:  # The last image is better still, and is free.
            has_converged = outcome.status == Status.CONVERGED.value
            outcome = outcome._replace(
                x=vectors.select(has_converged, image, outcome.x)
            )
        stage = Stage(outcome, outcome.x if is_linear else image, first, count)
    else:
        aux = jax.tree.map(jnp.zeros_like, aux)
        outcome = Outcome(x, aux, zero, zero, jnp.int32(RUNNING), count, record)
        stage = Stage(outcome, x, First(zero, zero), count)
    if is_jit_disabled() or not isinstance(stepper, AutoStepper):
        stage = finish(None, stage)
    else:  # A solve that its opening has ended sets up no window.
        status = stage.outcome.status
        is_open = (status == RUNNING) | (status == Status.NON_FINITE.value)
        stage = for_stragglers(finish, None, stage, is_open)

    x, aux, residual_norm, _, status, num_evals, record = stage.outcome
    num_steps = (num_evals - 2 + stepper.evals_per_step) // stepper.evals_per_step
    solution = Solution(
        packed.outward(x), status, residual_norm, num_evals, num_steps, aux
    )
    is_solved = solution.success | (status == Status.STALLED.value)
    return Found(solution, is_solved, stage.kind != stages.PLAIN, record)
