"""The loop that runs a method to a tolerance, for forward and derivative solves."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.sweep import Map, Point, measure
from jaxaap._drivers.progress import show_progress
from jaxaap._drivers.status import Solution
from jaxaap._drivers.stepper import Stepper, StepState
from jaxaap._drivers.stopping import RUNNING, Candidate, Criteria, Monitor
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._tracing import barriers
from jaxaap._tracing.batching import batch_max
from jaxaap._tracing.meshes import varying_like

Carry = tuple[Point, StepState, Monitor]


def run_to_tolerance(
    g: Map, x0: Vector, stepper: Stepper, criteria: Criteria, progress: bool = False
) -> Solution:
    """Make one step per turn of a while loop. The solution's value is a vector.

    A turn ends by evaluating the extrapolated point, the likeliest to pass the test.
    In a batch, members that have ended go on stepping; only their monitor is frozen.
    """
    eps, cost = stepper.space.eps, stepper.method._evals_per_step(x0)
    gx0, aux = g(x0)
    start = measure(x0, gx0)
    criteria = criteria.resolved(start, eps)
    sources = (start.residual_norm, criteria, stepper.method)

    def judged(monitor: Monitor, is_lost: Array) -> Monitor:
        monitor = monitor.judge(criteria, is_lost, cost, eps)
        if progress:
            show_progress(monitor)
        return monitor

    def is_running(carry: Carry) -> Array:
        return batch_max(carry[2].status == RUNNING)

    def turn(carry: Carry) -> Carry:
        first, state, monitor = carry
        sweep, sweep_aux = stepper.sweep(g, first)
        x, state, _ = stepper.advance(state, sweep, g)
        gx, aux = g(x)
        point = measure(x, gx, near=first)
        candidates = [
            _candidate(vectors.take(sweep, i + 1), vectors.take(sweep_aux, i))
            for i in range(len(sweep.size) - 1)
        ]
        monitor = monitor.observe([*candidates, _candidate(point, aux)], cost, eps)
        point, state = stepper.review(state, barriers.after(monitor.best, point))
        is_lost = ~jnp.isfinite(point.residual_norm)
        if state.safeguard is not None:
            is_lost |= state.safeguard.num_stuck > 1
        return varying_like((point, state, judged(monitor, is_lost)), sources)

    monitor = judged(Monitor.start(start, aux), jnp.array(False))
    carry = varying_like((start, stepper.init(x0), monitor), sources)
    *_, monitor = lax.while_loop(is_running, turn, carry)
    return Solution(
        value=monitor.best.x,
        status=monitor.status,
        residual_norm=monitor.best.residual_norm,
        num_evals=monitor.num_evals,
        num_steps=(monitor.num_evals - 1) // cost,
        aux=monitor.best.aux,
    )


def _candidate(point: Point, aux: Any) -> Candidate:
    return Candidate(point.x, aux, point.residual_norm, point.size)
