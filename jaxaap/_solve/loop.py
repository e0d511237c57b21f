"""The one loop, for every method and for forward and derivative solves."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._aap.sweep import Map
from jaxaap._jax.batching import in_loop
from jaxaap._jax.loops import while_any
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.stepper import Stepper, Turn
from jaxaap._solve.history import recorded
from jaxaap._solve.isolation import Heading
from jaxaap._solve.progress import show_progress
from jaxaap._solve.stopping import Judge, Monitor


class End(NamedTuple):
    monitor: Monitor
    x: Vector
    """The point to evaluate next. At the end, the image of the last one tested."""
    state: Any
    heading: Heading | None


def run_sweeps(
    g: Map,
    stepper: Stepper,
    judge: Judge,
    monitor: Monitor,
    *,
    progress: bool,
    reads: Any,
    watches_heading: bool = False,
) -> End:
    """Alternate sweeps and mixes from the monitor's point, until the judge ends it."""
    start = monitor.best.x

    def turn(number: Array, carry: End) -> End:
        monitor, x, state, heading = carry
        is_running = in_loop(monitor.is_running)
        budget = judge.max_evals - monitor.best.num_evals
        ends_at = partial(judge.ends_at, monitor)
        now = Turn(number, start, is_running, budget, monitor.best.aux, ends_at)

        # A member of a batch that has ended evaluates its start over and over.
        swept = stepper.sweep(state, g, vectors.select(is_running, x, start), now)
        monitor, metric = judge.observe(monitor, swept)
        now = now._replace(is_running=monitor.is_running)
        mixed, state = stepper.mix(swept, g, now, metric)

        if (best := monitor.best).history is not None:
            is_kept = is_running & ~(state.was_rejected & monitor.is_running)
            norm = swept.point.residual_norm
            history = recorded(best.history, norm, best.num_evals, is_kept)
            monitor = monitor._replace(best=best._replace(history=history))
        if progress:
            show_progress(monitor.best)
        mixed = vectors.select(monitor.is_running, mixed, swept.point.gx)
        heading = heading and heading.after(swept.point, number, judge.eps)
        return End(monitor, vectors.select(is_running, mixed, x), state, heading)

    heading = Heading(jnp.array(True), jnp.array(True)) if watches_heading else None
    first = End(monitor, start, stepper.init(start), heading)
    return while_any(lambda carry: carry.monitor.is_running, turn, first, reads)
