"""The one loop, for every method and for forward and derivative solves."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._aap import Map
from jaxaap._jax.batching import in_loop, while_any
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import LoopInfo, Stepper
from jaxaap._solve.isolation import Monotonicity
from jaxaap._solve.messages import show_progress
from jaxaap._solve.result import recorded
from jaxaap._solve.stopping import Monitor, StoppingTest


class End(NamedTuple):
    monitor: Monitor
    x: Vector
    """The point to evaluate next. At the end, the image of the last one tested."""
    state: Any
    monotone: Monotonicity | None


def run_sweeps(
    g: Map,
    stepper: Stepper,
    test: StoppingTest,
    monitor: Monitor,
    progress: bool,
    reads: Any,
    tracks_monotone: bool = False,
) -> End:
    """Alternate sweeps and mixes from the monitor's point, until the test ends it."""
    start = monitor.best.x

    def advance(number: Array, carry: End) -> End:
        monitor, x, state, monotone = carry
        is_running = in_loop(monitor.is_running)
        budget = test.max_evals - monitor.best.num_evals
        ends_at = partial(test.ends_at, monitor)
        now = LoopInfo(number, start, is_running, budget, monitor.best.aux, ends_at)

        # A member of a batch that has ended evaluates its start over and over.
        swept = stepper.sweep(state, g, vectors.select(is_running, x, start), now)
        monitor, metric = test.check(monitor, swept)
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
        monotone = monotone and monotone.after(swept.point, number, test.eps)
        return End(monitor, vectors.select(is_running, mixed, x), state, monotone)

    monotone = (
        Monotonicity(jnp.array(True), jnp.array(True)) if tracks_monotone else None
    )
    first = End(monitor, start, stepper.init(start), monotone)
    return while_any(lambda carry: carry.monitor.is_running, advance, first, reads)
