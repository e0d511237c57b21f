"""The loop that runs a method to a tolerance, for forward and derivative solves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap.sweep import Map, Point, measure, plain_steps
from jaxaap._jax import barriers
from jaxaap._jax.batching import batch_max, batched_alike, is_batched
from jaxaap._jax.closures import is_jit_disabled
from jaxaap._jax.meshes import typed_mesh, varying_like
from jaxaap._jax.scalars import packed_while_loop, pays_to_pack, where
from jaxaap._linalg import vectors
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Budget
from jaxaap._solve.progress import show_progress
from jaxaap._solve.start import rough_norms
from jaxaap._solve.stepper import Stepper, StepState
from jaxaap._solve.stopping import Candidate, Judge, Monitor


class _Carry(NamedTuple):
    monitor: Monitor
    last: Point
    state: StepState
    first_image: Vector | None
    """If it was not known at the start."""


@dataclass(frozen=True)
class Loop:
    g: Map
    stepper: Stepper
    judge: Judge
    progress: bool = False
    exact_residual: Callable[[Any], Vector] | None = None
    """Reads from the aux a residual that g(x) - x would round away, for the judge."""
    units: Coordinates | None = None
    """Those of g and the method, if they are not the judge's."""
    pauses: Callable[[Monitor], Array] | None = None
    may_be_unstarted: bool = False
    is_normalised: bool = False
    """Whether the start is known to be near one in size, and to hold no log(0)."""

    def run(self, point: Point, monitor: Monitor) -> tuple[Point, Monitor]:
        """Go on from `point` until the solve ends or pauses, or the method does."""
        image = point.gx if self.may_be_unstarted else None
        end = _repeat(
            lambda carry: batch_max(self._goes_on(carry)),
            lambda carry: self._turn(point, carry),
            _Carry(monitor, point, self.stepper.init(point.x), image),
            sources=(point, monitor, self.judge.criteria, self.stepper.method),
        )
        return end.last, end.monitor

    def _goes_on(self, carry: _Carry) -> Array:
        monitor, method = carry.monitor, self.stepper.method
        goes_on = monitor.is_running & ~method._has_ended(carry.state.memory)
        if self.pauses is not None:
            goes_on &= ~self.pauses(monitor)
        return goes_on | monitor.is_unstarted

    def _turn(self, first: Point, carry: _Carry) -> _Carry:
        """Make a step, evaluate the point that it leads to, and judge it."""
        g, stepper, (monitor, last, state, image) = self.g, self.stepper, carry
        goes_on = self._goes_on(carry)
        # Alone, it need not select.
        moves = goes_on | jnp.logical_not(is_batched(goes_on))

        sweep, auxes = stepper.sweep(g, last)
        x, state, _ = stepper.advance(state, sweep, g, **self._outlook(monitor, last))
        stride = stepper.method._stride(state.memory, self._budget(monitor))
        if self.may_be_unstarted:
            x = vectors.select(monitor.is_unstarted, last.gx, x)
        if not isinstance(stride, int):
            stride = where(goes_on & ~monitor.is_unstarted, stride, 1)
        # A member of a batch that has stopped evaluates its last point over and over.
        x = plain_steps(g, vectors.select(moves, x, last.x), stride)
        gx, aux = g(x)
        point, seen = self.measured(x, gx, aux, last, monitor)

        inner = [vectors.take(sweep, i) for i in range(1, len(sweep.size))]
        tested = [(p, vectors.take(auxes, i)) for i, p in enumerate(inner)]
        candidates = [self.candidate(*one, monitor) for one in [*tested, (point, aux)]]
        cost = stepper.method._evals_per_step(x) + (stride - 1)
        seen = self.judge.observe(seen, candidates, cost, moves)
        point, state = stepper.review(
            state,
            barriers.after(seen.best, point),
            first=first._replace(gx=image or first.gx),
            stride=stride,
            **self._outlook(seen, point),
        )
        seen = self.decided(seen, stepper.is_lost(state, point))
        image = image and vectors.select(monitor.is_unstarted, gx, image)
        monitor = vectors.select(moves, seen, monitor._replace(best=seen.best))
        return _Carry(monitor, point, state, image)

    def measured(
        self, x: Vector, gx: Vector, aux: Any, last: Point, monitor: Monitor
    ) -> tuple[Point, Monitor]:
        """Take the norms of an evaluation, which may start the monitor."""
        best = monitor.best
        has_norms = jnp.isfinite(last.residual_norm) & (last.residual_norm > 0)
        norms = (last.residual_norm, last.size), (best.residual_norm, best.size)
        near = Point(best.x, best.x, *vectors.select(has_norms, *norms))
        if not self.may_be_unstarted:
            return measure(x, gx, near), monitor
        if self.is_normalised:
            one, is_void = jnp.ones_like(near.size), jnp.array(False)
            near = vectors.select(monitor.is_unstarted, Point(x, x, one, one), near)
        else:
            near, is_void = rough_norms(x, gx, near, monitor.is_unstarted)
            is_void &= (monitor.num_evals == 0) & (self.judge.criteria.max_evals > 1)
        point = measure(x, gx, near)
        first = self.candidate(point, aux, monitor)
        return point, self.judge.start(monitor, first, is_void)

    def decided(self, monitor: Monitor, is_lost: Array | bool = False) -> Monitor:
        monitor = self.judge.decide(monitor, is_lost)
        if self.progress:
            show_progress(monitor)
        return monitor

    def candidate(self, point: Point, aux: Any, monitor: Monitor) -> Candidate:
        """Describe a point as the judge sees it: whole, and with its true residual."""
        if self.units is not None or self.exact_residual is not None:
            whole = self.units.outward if self.units else list
            error = self.exact_residual and self.exact_residual(aux)
            best = monitor.best
            near = Point(best.x, best.x, best.residual_norm, best.size)
            near = vectors.select(monitor.is_unstarted, point, near)
            point = measure(whole(point.x), whole(point.gx), near, error)
        return self.judge.candidate(point, aux, monitor)

    def _outlook(self, monitor: Monitor, point: Point) -> dict[str, Any]:
        """Return the fields of `Context` that come from the judge."""
        units, best = self.units, monitor.best.x
        return {
            "best_point": units.inward(best) if units else best,
            "tolerance": 0.0 if units else self.judge.tolerance(monitor, point.size),
            "budget": self._budget(monitor),
        }

    def _budget(self, monitor: Monitor) -> Budget:
        return Budget(monitor.num_evals, self.judge.criteria.max_evals)


def _repeat(goes_on: Callable, turn: Callable, carry: _Carry, sources: Any) -> _Carry:
    """`lax.while_loop`, on a carry laid out for XLA, `vmap` and the sources' mesh."""

    def split(carry: _Carry) -> tuple[Any, Any]:
        monitor, last, state, image = varying_like(carry, sources)
        return (monitor, last, state.memory, image), state._replace(memory=None)

    def join(parts: Any) -> _Carry:
        (monitor, last, memory, image), state = parts
        return _Carry(monitor, last, state._replace(memory=memory), image)

    own, state = split(carry)
    if not (typed_mesh(sources) or is_jit_disabled()):
        # The number of steps is shared by a batch, which keeps ring writes cheap.
        own, rest = batched_alike((own, state[1:]))
        state = StepState(state.num_steps, *rest)
    loop: Any = packed_while_loop if pays_to_pack(carry.last.x) else lax.while_loop
    is_open, step = lambda u: goes_on(join(u)), lambda u: split(turn(join(u)))
    # `vmap` goes through a loop's body twice, but through a `jit` only once.
    return join(loop(is_open, jax.jit(step), (own, state)))
