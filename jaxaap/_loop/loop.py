"""The loop that runs a method to a tolerance, for forward and derivative solves."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.sweep import Map, Point, measure, plain_steps
from jaxaap._linalg import vectors
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._linalg.vectors import Vector
from jaxaap._loop.accuracy import balanced_scales, hides_a_leaf
from jaxaap._loop.progress import show_progress
from jaxaap._loop.stepper import Stepper, StepState
from jaxaap._loop.stopping import Candidate, Judge, Monitor
from jaxaap._tracing import barriers
from jaxaap._tracing.batching import batch_max
from jaxaap._tracing.meshes import varying_like

Carry = tuple[Point, StepState, Monitor]

# A leaf that tends to zero would ask for a new scale for ever.
_MOST_REBALANCINGS = 2


class _Extra(NamedTuple):
    aux: Any
    error: Vector | None


@dataclass(frozen=True)
class Loop:
    g: Map
    stepper: Stepper
    judge: Judge
    progress: bool = False
    is_root: bool = False
    """Whether g returns the residual itself, which g(x) - x would round away."""
    scales: Array | None = None
    """For each leaf, the unit that the method sees it in. The judge sees it whole."""
    may_rebalance: Array | bool = False

    def begun(self, first: Point, aux: Any, num_evals: Array) -> tuple["Loop", Monitor]:
        """Fill in the default tolerances, and start the monitor."""
        criteria = self.judge.criteria.resolved(first, self.judge.eps)
        judge = replace(self.judge, criteria=criteria)
        return replace(self, judge=judge), judge.start(first, aux, num_evals)

    def observed(
        self, monitor: Monitor, point: Point, aux: Any, num_evals: Array
    ) -> Monitor:
        """Take note of a point that another loop has reached."""
        candidate = self.judge.candidate(point, aux, monitor)
        return self.judge.observe(monitor, [candidate], num_evals - monitor.num_evals)

    def finish(self, point: Point, monitor: Monitor) -> Monitor:
        has_several_goals = monitor.best.leaves is not None
        return (self._run_balanced if has_several_goals else self._run)(point, monitor)

    def _run(self, point: Point, monitor: Monitor) -> Monitor:
        """Go on from `point` until the solve ends, or its leaves need balancing.

        A turn ends by evaluating the extrapolated point, the likeliest to pass. In a
        batch, members that have ended go on stepping; only their monitor is frozen.
        """
        sources = (point.residual_norm, self.judge.criteria, self.stepper.method)
        if not self.stepper.method._takes_exact_residuals:
            point = point._replace(error=None)
        carry = (point, self.stepper.init(point.x, point.error), monitor)
        return lax.while_loop(
            lambda carry: batch_max(self._goes_on(carry[2])),
            lambda carry: varying_like(self._turn(*carry, point), sources),
            varying_like(carry, sources),
        )[2]

    def _turn(
        self, first: Point, state: StepState, monitor: Monitor, origin: Point
    ) -> Carry:
        g, stepper, judge = self._map, self.stepper, self.judge
        sweep, extras = stepper.sweep(g, first)
        tolerance = judge.tolerance(monitor, first.size) if self.scales is None else 0.0
        x, state, _ = stepper.advance(state, sweep, g, tolerance)
        stride = self._stride(state, monitor)
        x = plain_steps(g, x, stride - 1)
        gx, extra = g(x)
        point = measure(x, gx, first, None if first.error is None else extra.error)

        evaluations = [
            (vectors.take(sweep, i + 1), vectors.take(extras, i))
            for i in range(len(sweep.size) - 1)
        ]
        candidates = [
            self._candidate(*e, monitor) for e in [*evaluations, (point, extra)]
        ]
        cost = stepper.method._evals_per_step(x)
        observed = judge.observe(monitor, candidates, cost + (stride - 1))
        point, state = stepper.review(
            state, barriers.after(observed.best, point), stride, origin
        )
        is_lost = ~jnp.isfinite(point.residual_norm) | stepper.is_stuck(state)
        observed = self.decided(observed, is_lost)
        if self.scales is not None:
            observed = vectors.select(self._goes_on(monitor), observed, monitor)
        return point, state, observed

    def _map(self, x: Vector) -> tuple[Vector, _Extra]:
        output, aux = self.g(x)
        if not self.is_root:
            return output, _Extra(aux, None)
        return self.stepper.feasible(vectors.add(x, output)), _Extra(aux, output)

    def root_point(self, x: Vector, residual: Vector) -> Point:
        return measure(
            x, self.stepper.feasible(vectors.add(x, residual)), error=residual
        )

    def decided(self, monitor: Monitor, is_lost: Array | bool = False) -> Monitor:
        cost = self.stepper.method._evals_per_step(monitor.best.x)
        monitor = self.judge.decide(monitor, is_lost, cost)
        if self.progress:
            show_progress(monitor)
        return monitor

    def _run_balanced(self, point: Point, monitor: Monitor) -> Monitor:
        """Run; and if a small leaf is left unsolved, again with all of one size."""
        leaves = self.judge.leaves
        assert leaves is not None

        def in_units(scales: Array) -> "Loop":
            units = Coordinates.scaled(leaves.spread(scales))
            stepper = replace(self.stepper, space=units.of_space(self.stepper.space))
            return replace(self, g=units.of_map(self.g), stepper=stepper, scales=scales)

        def rebalance(monitor: Monitor) -> tuple[Point, Monitor, Array]:
            scales = balanced_scales(monitor.best.norms)
            x = Coordinates.scaled(leaves.spread(scales)).inward(monitor.best.x)
            monitor = self.judge.observe(monitor, [], 1)
            monitor = self.decided(monitor._replace(best_at=monitor.num_evals))
            gx, extra = in_units(scales)._map(x)
            return measure(x, gx, error=extra.error), monitor, scales

        def attempt(loop: Any) -> Any:
            (point, monitor, scales), count = loop
            inner = replace(in_units(scales), may_rebalance=count < _MOST_REBALANCINGS)
            carry = point, inner._run(point, monitor), scales
            rebalanced = lambda: varying_like(rebalance(carry[1]), carry)
            return lax.cond(goes_on([carry]), rebalanced, lambda: carry), count + 1

        carry = point, monitor, jnp.ones(leaves.count, point.size.dtype)
        goes_on = lambda loop: batch_max(loop[0][1].is_running)
        return lax.while_loop(goes_on, attempt, (varying_like(carry, carry), 0))[0][1]

    def _goes_on(self, monitor: Monitor) -> Array:
        if self.scales is None:
            return monitor.is_running
        best, shortfalls = monitor.best, self.judge.shortfalls(monitor.best, monitor)
        is_hidden = (
            hides_a_leaf(best.norms, shortfalls, self.scales) & self.may_rebalance
        )
        return monitor.is_running & ~(is_hidden & self.judge.passes(best, monitor))

    def _stride(self, state: StepState, monitor: Monitor) -> Array | int:
        room = self.judge.criteria.max_evals - monitor.num_evals
        room = jnp.where(monitor.is_running, room, 0)
        return self.stepper.method._stride(state.memory, monitor.num_evals, room)

    def _candidate(self, point: Point, extra: _Extra, monitor: Monitor) -> Candidate:
        """Describe a point as the judge sees it: whole, and with its true residual."""
        aux, error = extra
        if self.scales is not None:
            assert self.judge.leaves is not None
            whole = Coordinates.scaled(self.judge.leaves.spread(self.scales)).outward
            best = monitor.best
            near = Point(best.x, best.x, best.residual_norm, best.size)
            point = measure(
                whole(point.x), whole(point.gx), near, error and whole(error)
            )
        elif error is not None and point.error is None:
            point = measure(point.x, point.gx, point, error)
        return self.judge.candidate(point, aux, monitor)
