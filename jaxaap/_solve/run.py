"""A whole solve on vectors: its plan, its opening, the loop, and the result."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._aap import Map, Point
from jaxaap._jax.batching import for_stragglers
from jaxaap._jax.costs import count_operations, selects_by_order, without_invariants
from jaxaap._jax.jaxprs import is_jit_disabled
from jaxaap._jax.rewrites import has_rounded_products
from jaxaap._linalg import vectors
from jaxaap._linalg.space import joining
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto import Auto
from jaxaap._methods.auto.plan import plan_for
from jaxaap._methods.auto.stepper import AutoStepper
from jaxaap._methods.base import Domain, Method
from jaxaap._solve.isolation import FEW_UNKNOWNS
from jaxaap._solve.messages import show_progress
from jaxaap._solve.opening import open_plainly
from jaxaap._solve.result import RUNNING, Found, Solution, Status, empty_history
from jaxaap._solve.stages import PLAIN, Stage, Stages
from jaxaap._solve.stopping import Criteria, First, Outcome, Stop, StoppingTest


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
    packed, space = joining(x0), domain.space
    if is_jit_disabled():  # Tracing would hide the numbers from the user.
        program, aux = None, g(x0)[1]
    else:
        g, program = without_invariants(g, x0)
        aux = jax.eval_shape(g, x0)[1]
    g, x = packed.of_map(g), packed.inward(x0)
    stepper = method._stepper(replace(domain, space=space.through(packed)), x)

    horizon, wait, selects, has_few = 0, 2 * stepper.evals_per_step, False, False
    if isinstance(method, Auto) and isinstance(stepper, AutoStepper):
        if program is not None:
            plan = plan_for(x0, method.goal, count_operations(program))
            stepper, horizon = replace(stepper, plan=plan), plan.horizon
            wait = 3 * plan.period * plan.stride
        stepper = replace(stepper, is_linear=is_linear)
        if method.stable is not False and not is_linear:
            has_few, selects = 1 < vectors.count(x) <= FEW_UNKNOWNS, True
            if program is not None:
                selects = selects_by_order(program, program.invars[-len(x0) :])

    def accepts(point: Point, aux: Any) -> Array:
        assert stop is not None
        return stop(packed.outward(point.x), packed.outward(point.residual), aux)

    test = StoppingTest.of(criteria, space.dtype, space.eps, stop and accepts, wait)
    if program is not None:
        test = replace(test, has_rounded_products=has_rounded_products(program))
    reads, record = (x, criteria, method), empty_history(history, space.dtype)

    zero, count = jnp.zeros((), space.dtype), jnp.int32(0)
    if horizon:
        outcome, x, first = open_plainly(g, x, test, horizon, reads, record)
        if progress:
            show_progress(outcome)
        if is_linear:  # The last image is better still, and is free.
            x = vectors.select(outcome.status == Status.CONVERGED.value, x, outcome.x)
            outcome = outcome._replace(x=x)
    else:
        aux, first = jax.tree.map(jnp.zeros_like, aux), First(zero, zero)
        outcome = Outcome(x, aux, zero, zero, jnp.int32(RUNNING), count, record)

    stages = Stages(g, stepper, test, progress, selects, has_few, horizon > 0, reads)
    finish = stages.run_once if is_linear else stages.run
    stage = Stage(outcome, x, first, count)
    if is_jit_disabled() or not isinstance(method, Auto):
        stage = finish(stage)
    else:  # A solve that its opening has ended sets up no window.
        is_open = outcome.status == Status.NON_FINITE.value
        stage = for_stragglers(finish, stage, is_open | (outcome.status == RUNNING))

    x, aux, residual_norm, _, status, num_evals, record = stage.outcome
    num_steps = (num_evals - 2 + stepper.evals_per_step) // stepper.evals_per_step
    x = packed.outward(x)
    solution = Solution(x, status, residual_norm, num_evals, num_steps, aux)
    is_solved = solution.success | (status == Status.STALLED.value)
    return Found(solution, is_solved, stage.kind != PLAIN, record)
