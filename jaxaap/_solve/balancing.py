"""Solving on in other units, when a small leaf is lost in the rounding of the rest."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap.sweep import Point, measure
from jaxaap._jax.batching import batch_max
from jaxaap._jax.meshes import varying_like
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._solve.accuracy import balanced_scales, hides_a_leaf
from jaxaap._solve.loop import Loop
from jaxaap._solve.start import without_residual
from jaxaap._solve.stopping import Monitor

# A leaf that tends to zero would ask for a new scale for ever.
_MOST_REBALANCINGS = 2


def run_balanced(loop: Loop, point: Point, monitor: Monitor) -> Monitor:
    """Run; and if a small leaf is left unsolved, go on with all of one size."""
    judge, leaves = loop.judge, loop.judge.leaves
    assert leaves is not None
    units_of = lambda scales: Coordinates.scaled(leaves.spread(scales))

    def is_unbalanced(monitor: Monitor, scales: Array) -> Array:
        shortfalls = judge.shortfalls(monitor.best, monitor)
        is_hidden = hides_a_leaf(monitor.best.norms, shortfalls, scales)
        return is_hidden & judge.passes(monitor.best, monitor)

    def attempt(carry: Any) -> Any:
        (point, monitor, scales), count = carry
        units, may_pause = units_of(scales), count < _MOST_REBALANCINGS
        point, monitor = replace(
            loop,
            g=units.of_map(loop.g),
            stepper=replace(loop.stepper, space=units.of_space(loop.stepper.space)),
            units=units,
            pauses=lambda monitor: may_pause & is_unbalanced(monitor, scales),
        ).run(point, monitor)

        balanced = balanced_scales(monitor.best.norms)
        x, gx = map(units_of(balanced / scales).inward, (point.x, point.gx))
        point = without_residual(measure(x, gx), point.residual_norm > 0)
        monitor = monitor._replace(best_at=monitor.num_evals)
        return varying_like((point, monitor, balanced), carry[0]), count + 1

    carry = point, monitor, jnp.ones(leaves.count, point.size.dtype)
    sources = (carry, judge.criteria, loop.stepper.method)
    goes_on = lambda carry: batch_max(carry[0][1].is_running)
    return lax.while_loop(goes_on, attempt, (varying_like(carry, sources), 0))[0][1]
