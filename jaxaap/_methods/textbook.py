"""Methods whose step is a sweep of fixed length and then one formula."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._aap import Map, Point, measure, sweep_from
from jaxaap._checks import check_scalar
from jaxaap._jax.batching import if_any, in_loop
from jaxaap._jax.linear import linearize
from jaxaap._jax.xla import where
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import largest_entry
from jaxaap._linalg.vectors import Operator, Vector, all_true, without_infinities
from jaxaap._methods.base import (
    Damping,
    Domain,
    LoopInfo,
    Method,
    Metric,
    Step,
    Stepper,
    SweepResult,
)
from jaxaap._methods.safeguard import Safeguard


@dataclass(frozen=True)
class Context:
    """What a formula may know beside its sweep."""

    index: Array
    """The number of steps before this one."""
    eps: Array | float
    """The relative error of the sweep: as a rule, the rounding unit of the state."""
    previous: Point
    """The end of the sweep before this one; zero at the first step."""
    jacobian_at: Callable[[Vector], Operator] | None
    """Linearises the residual at a point, unless the caller owns the loop."""


class Textbook(Method):
    """A method that is given by its formula, `_step`."""

    @property
    def _sweep_length(self) -> int:
        """The number of plain evaluations that each step is given."""
        return 1

    @property
    def _is_safeguarded(self) -> bool:
        return getattr(self, "safeguard", False)

    def _evals_per_step(self, x: Vector) -> int:
        """The most evaluations of g and Jacobian actions in a step, its sweep's too."""
        return self._sweep_length

    def _init(self, x: Vector) -> Any:
        """Return the memory that the method starts with."""
        return ()

    def _forget(self, memory: Any, condition: Array) -> Any:
        """Empty the memory if `condition` holds: a point has been rejected."""
        return memory

    @abstractmethod
    def _step(
        self, memory: Any, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        """Return the next point, the new memory and the gain.

        Row 0 of `sweep` is its oldest evaluation. The gain is the predicted residual
        norm over that row's, as in `Trace.gain`.
        """

    def _stepper(self, domain: Domain, x: Vector) -> Stepper:
        return _Stepper(self, domain, self._evals_per_step(x))


def damping_at(damping: Damping, sweep: Point, context: Context) -> ArrayLike:
    """Return this step's damping, in the dtype of the sweep."""
    value = damping(context.index) if callable(damping) else damping
    check_scalar(value, "damping")
    # A Python float stays one, so that a damping of one costs nothing.
    return value if type(value) is float else jnp.asarray(value, sweep.size.dtype)


class StepState(NamedTuple):
    """What lasts from step to step. Stored states have these names, and `State`'s."""

    num_steps: Array
    memory: Any
    previous: Point
    """The last finite end of a sweep. Before the first step it is zero."""
    was_rejected: Array
    safeguard: Safeguard | None


class State(NamedTuple):
    step: StepState
    position: Array
    """The number of evaluations that `update` has been given of the current sweep."""
    sweep: Point | None
    """Those evaluations, stacked. The last of a sweep is used at once, not kept."""

    @property
    def is_first(self) -> Array:
        return (self.step.num_steps == 0) & (self.position == 0)

    @property
    def was_rejected(self) -> Array:
        return self.step.was_rejected


@dataclass(frozen=True)
class _Stepper:
    method: Textbook
    domain: Domain
    evals_per_step: int

    def init(self, x: Vector, error: Vector | None = None) -> State:
        dtype, method = self.domain.space.dtype, self.method
        zero, count = jnp.zeros((), dtype), jnp.int32(0)
        previous = jax.tree.map(jnp.zeros_like, Point(x, x, zero, zero, error))
        safeguard = Safeguard.start(dtype) if method._is_safeguarded else None
        step = StepState(count, method._init(x), previous, jnp.array(False), safeguard)
        length = method._sweep_length - 1
        rows = lambda leaf: vectors.zero_stack([leaf], length)[0]
        return State(step, count, jax.tree.map(rows, previous) if length else None)

    def sweep(self, state: State, g: Map, x: Vector, loop: LoopInfo) -> SweepResult:
        gx, aux = g(x)
        best = measure(
            x, gx, _rough_norms(x, gx, state.step.previous), None, loop.start
        )
        first, step = self._review(state.step, best)
        is_non_finite = ~jnp.isfinite(first.residual_norm)
        if step.safeguard is not None:
            is_non_finite |= step.safeguard.num_stuck > 1
        # The Jacobian actions that have led to x count with its evaluation.
        length = self.method._sweep_length
        count = where(loop.number > 0, self.evals_per_step - length + 1, jnp.int32(1))
        is_at_budget = count + self.evals_per_step > loop.budget
        sweep = vectors.stack([first] * length)
        if length > 1:
            goes_on = loop.is_running & ~(
                is_non_finite | is_at_budget | loop.ends_at(best, aux)
            )
            unmade = sweep, vectors.stack([aux] * (length - 1))
            made = if_any(lambda _: sweep_from(g, first, length), unmade, goes_on)
            sweep, auxes = vectors.select(in_loop(goes_on), made, unmade)
            count += where(goes_on, length - 1, jnp.int32(0))
            best, aux = _best_of((best, aux), sweep, auxes, goes_on, loop)
        return SweepResult(
            best, aux, count, is_at_budget, is_non_finite, (state, step, sweep)
        )

    def mix(
        self, swept: SweepResult, g: Map, loop: LoopInfo, _: Metric
    ) -> tuple[Vector, State]:
        state, step, sweep = swept.state
        # With the shared count, all members of a batch write the same slot of a window.
        step = step._replace(num_steps=loop.number)
        advance = lambda _: self._advance(step, sweep, g)[:2]
        if self.method._needs_jacobian:  # No action is made after the last test.
            x, step = if_any(advance, (swept.point.x, step), loop.is_running)
        else:
            x, step = advance(None)
        return x, state._replace(step=step)

    def step(
        self,
        state: State,
        g: Map,
        x: Vector,
        measure: Callable[[Vector, Vector], Point],
    ) -> tuple[Vector, State, Step]:
        gx, extra = g(x)
        point = measure(x, gx)
        first, step = self._review(state.step, point)
        sweep, extras = vectors.stack([first]), vectors.stack([extra])
        if (length := self.method._sweep_length) > 1:
            sweep, later = sweep_from(g, first, length)
            extras = vectors.prepend(extra, later)
        x, step, gain = self._advance(step, sweep, g)
        return x, state._replace(step=step), Step(point.residual_norm, gain, extras)

    def update(self, state: State, point: Point) -> tuple[Vector, State]:
        begin = lambda: self._review(state.step, point)

        def go_on() -> tuple[Vector, State]:
            position = state.position
            kept, step = lax.cond(position == 0, begin, lambda: (point, state.step))
            write = lambda u, v: lax.dynamic_update_index_in_dim(u, v, position, 0)
            sweep = jax.tree.map(write, state.sweep, kept)
            return kept.gx, State(step, position + 1, sweep)

        def finish(points: list[Point], step: StepState) -> tuple[Vector, State]:
            x, step, _ = self._advance(step, vectors.stack(points), None)
            return x, State(step, jnp.zeros_like(state.position), state.sweep)

        if state.sweep is None:
            first, step = begin()
            x, state = finish([first], step)
        else:
            rows = [vectors.take(state.sweep, i) for i in range(len(state.sweep.size))]
            last = lambda: finish([*rows, point], state.step)
            x, state = lax.cond(state.position == len(rows), last, go_on)
        if self.method._is_safeguarded:
            # Repeating x spoils the sweep as surely as a NaN, which may crash g.
            is_finite = all_true(map(jnp.isfinite, x))
            x = vectors.select(is_finite, x, point.x)
        return x, state

    def _review(self, step: StepState, point: Point) -> tuple[Point, StepState]:
        """Return the evaluation to sweep from: `point`, unless it is rejected."""
        if step.safeguard is None:
            return point, step
        has_fallback = step.num_steps > step.safeguard.num_stuck
        is_rejected = has_fallback & step.safeguard.rejects(point)
        memory = self.method._forget(step.memory, is_rejected)
        point = vectors.select(is_rejected, step.previous, point)
        return point, step._replace(memory=memory, was_rejected=is_rejected)

    def _advance(
        self, step: StepState, sweep: Point, g: Map | None
    ) -> tuple[Vector, StepState, Array]:
        """Return the next point to evaluate, the new state and the gain."""
        method, domain, last = self.method, self.domain, vectors.take(sweep, -1)
        # A method that has the Jacobian fits no differences of g.
        eps = (
            domain.space.eps if method._needs_jacobian else domain.relative_error(last)
        )
        jacobian_at = g and partial(_residual_jacobian, g)
        context = Context(step.num_steps, eps, step.previous, jacobian_at)
        x, memory, gain = method._step(step.memory, sweep, context)
        if domain.objective is not None:
            x = vectors.select(domain.raises_objective(x, last), last.gx, x)

        is_new = jnp.isfinite(last.residual_norm)
        if method._sweep_length == 1:
            is_new &= ~step.was_rejected
        safeguard = step.safeguard
        if safeguard is not None:
            safeguard, is_plain = safeguard.after(sweep, is_new)
            x = vectors.select(is_plain, last.gx, x)
        previous = vectors.select(is_new, last, step.previous)
        step = StepState(
            step.num_steps + 1, memory, previous, step.was_rejected, safeguard
        )
        return domain.feasible(x), step, gain


def _rough_norms(x: Vector, gx: Vector, previous: Point) -> Point:
    """Return a point whose norms are near those of (x, gx): `previous`, if any."""
    is_first = previous.residual_norm == 0
    norms = previous.residual_norm, previous.size

    def look(norms: tuple[Array, Array]) -> tuple[Array, Array]:
        size = lambda v: largest_entry(without_infinities(v))
        return vectors.select(is_first, (size(vectors.change(gx, x)), size(x)), norms)

    return Point(x, gx, *if_any(look, norms, is_first))


def _best_of(
    best: tuple[Point, Any], sweep: Point, auxes: Any, is_made: Array, loop: LoopInfo
) -> tuple[Point, Any]:
    """Return the evaluation of least residual, of those that end the solve if any."""
    ends = loop.ends_at(*best)
    for i in range(1, len(sweep.size)):
        other = vectors.take(sweep, i), vectors.take(auxes, i - 1)
        is_lower = other[0].residual_norm < best[0].residual_norm
        is_lower |= jnp.isnan(best[0].residual_norm)
        also_ends = loop.ends_at(*other)
        is_better = is_made & where(also_ends == ends, is_lower, also_ends)
        best, ends = vectors.select(is_better, (other, also_ends), (best, ends))
    return best


def _residual_jacobian(g: Map, x: Vector) -> Operator:
    linear_g = linearize(lambda x: g(x)[0], x)
    return lambda v: vectors.subtract(linear_g(v), v)
