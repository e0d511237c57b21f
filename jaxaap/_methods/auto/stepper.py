"""The sweep and the mix of `Auto`: the vector algebra around its rules."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

import jaxaap._methods.auto.rules as rules
from jaxaap._aap import Map, Point, gain, measure, noise_level, plain_steps
from jaxaap._jax.batching import in_loop, where_due, while_any
from jaxaap._jax.jaxprs import repeat
from jaxaap._jax.meshes import varying_like
from jaxaap._jax.xla import stored, where
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import dot, norm_of
from jaxaap._linalg.rounding import SUM_ROUNDING
from jaxaap._linalg.vectors import Vector, all_true
from jaxaap._methods.auto.plan import Plan
from jaxaap._methods.auto.rules import Control, Mix, Norms
from jaxaap._methods.base import Domain, LoopInfo, Metric, Step, SweepResult
from jaxaap._methods.safeguard import GROWTH
from jaxaap._methods.window import Window, fit, scaled_difference

# Strides are made only while the budget covers so many more sweeps of them.
_RESERVE = 8
# The long pair is kept after so many sweeps, below a residual of so many eps of x.
_LONG_SOLVE, _NEAR_ROUNDING = 8, 1024


class State(NamedTuple):
    control: Control
    window: Window
    last: Point
    """The newest evaluation. No pair starts there if its residual norm is zero."""
    anchor: Vector
    """Where the last sweep that was kept ended."""
    num_pairs: Array
    """Those that the current sweep has made."""
    start: Vector
    num_evals: Array
    """Only `update` keeps these two. A solve knows them itself."""

    @property
    def is_first(self) -> Array:
        return self.num_evals == 0

    @property
    def was_rejected(self) -> Array:
        return self.last.residual_norm == 0


@dataclass(frozen=True)
class AutoStepper:
    domain: Domain
    plan: Plan
    stable: bool | None
    is_linear: bool = False
    first_phase: Any = rules.PREFERS_STABLE
    evals_per_step = 3

    def init(self, x: Vector, error: Vector | None = None) -> State:
        zero, count = jnp.zeros((), x[0].dtype), jnp.int32(0)
        control = Control.start(zero.dtype, self.first_phase)
        window = Window.empty(x, error, self.plan.depth)
        last = Point(x, x, zero, zero, error and list(map(jnp.zeros_like, error)))
        return State(control, window, last, x, count, x, count)

    def sweep(self, state: State, g: Map, x: Vector, loop: LoopInfo) -> SweepResult:
        """Leave early at a residual that is small enough, or has grown too much."""
        plan, control, base = self.plan, state.control, loop.number * self.plan.period
        strides = loop.budget > _RESERVE * plan.period * plan.stride
        strides &= control.may_stride
        cost = where(strides, plan.stride, jnp.int32(1))

        def evaluate(i: Array, carry: Any) -> Any:
            (state, _, count, is_on), x = carry
            if plan.stride > 1:
                x = plain_steps(g, x, jnp.int32(plan.stride // 2), is_on & strides)
            gx, aux = stored(g(x))
            before = state.last.residual_norm
            norm = norm_of(vectors.change(gx, x), before)
            point = Point(x, gx, norm, state.last.size)
            # A member of a batch that has left repeats its point, and makes no pair.
            is_new = in_loop(is_on)
            state = self._record(state, point, base + i, is_new)
            count += is_new.astype(count.dtype)
            is_on &= (norm < GROWTH * before) & ~loop.ends_at(point, aux)
            is_on &= (count < control.period) & ((count + 1) * cost <= loop.budget)
            x = vectors.select(is_on, self._plain_step(point, control.relaxation), x)
            return (state, aux, count, is_on), x

        is_long = loop.is_running & (loop.number >= _LONG_SOLVE)
        is_long &= (
            control.kept < _NEAR_ROUNDING * self.domain.space.eps * state.last.size
        )
        window = state.window.with_long_pair(base, plan.period, is_long)
        # Every sweep takes `period` slots, whatever the other members of a batch do.
        window = window.forget(window.ages(base + plan.period) < plan.period)
        first = state._replace(window=window), loop.aux, jnp.int32(0), loop.is_running
        (own, aux, count, _), _ = while_any(
            lambda u: u[0][3], evaluate, (first, x), loop[:4]
        )

        point = measure(own.last.x, own.last.gx, origin=loop.start)
        # The rough norm has overflowed if the residual grew by 1e19 in one step.
        overflows = (own.num_pairs > 0) & (own.last.residual_norm == jnp.inf)
        if plan.stride > 1:  # The distance of a stride is the sum of its residuals.
            old = state.last.residual_norm + self.domain.space.eps * state.last.size
            travel = norm_of(vectors.change(point.x, x), old)
            most = GROWTH * old * (count * cost).astype(old.dtype)
            overflows |= strides & (control.length > 0) & (travel > most)
        last = point._replace(
            residual_norm=where(overflows, jnp.inf, point.residual_norm)
        )
        state = own._replace(last=last)
        is_non_finite = ~jnp.isfinite(last.residual_norm)
        is_non_finite &= (state.num_pairs == 0) | rules.is_stuck(control)
        is_at_budget = count * cost >= loop.budget
        return SweepResult(
            point, aux, count * cost, is_at_budget, is_non_finite, (state, cost)
        )

    def mix(
        self, swept: SweepResult, g: Map, loop: LoopInfo, metric: Metric
    ) -> tuple[Vector, State]:
        (state, stride), period = swept.state, self.plan.period
        ages = state.window.ages((loop.number + 1) * period)
        ages -= period - state.num_pairs
        return self._mix(
            state, ages, metric, loop.start, stride.astype(metric.size.dtype)
        )[:2]

    def step(
        self,
        state: State,
        g: Map,
        x: Vector,
        measure: Callable[[Vector, Vector], Point],
    ) -> tuple[Vector, State, Step]:
        def evaluate(carry: tuple[Vector, State], _: None) -> tuple[Any, Any]:
            x, state = carry
            gx, extra = g(x)
            point = measure(x, gx)
            x, state, reduction = self._update(state, point)
            return varying_like((x, state), x), (point.residual_norm, reduction, extra)

        carry = varying_like((x, state), x)
        (x, state), (norms, gains, extras) = repeat(
            evaluate, carry, self.evals_per_step
        )
        return x, state, Step(norms[0], gain(gains[-1] * norms[-1], norms[0]), extras)

    def update(self, state: State, point: Point) -> tuple[Vector, State]:
        x, state, _ = self._update(state, point)
        is_finite = all_true(map(jnp.isfinite, x))
        return vectors.select(is_finite, x, point.x), state

    def _update(self, state: State, point: Point) -> tuple[Vector, State, Array]:
        count, before = state.num_evals, state.last.residual_norm
        rounding = self.domain.space.eps * point.size
        control = rules.restarted_if_new(
            state.control, point.residual_norm, before, rounding
        )
        points = (point.x, point.x), (state.anchor, state.start)
        anchor, start = vectors.select(control.first == 0, *points)
        state = State(control, *state[1:3], anchor, state.num_pairs, start, count + 1)
        state = self._record(state, point, count, jnp.array(True))
        goes_on = (point.residual_norm < GROWTH * before) & (point.residual_norm > 0)
        goes_on &= state.num_pairs < control.period
        plain = self._plain_step(point, control.relaxation)
        ages, metric = state.window.ages(count + 1), Metric.euclidean(point)
        mixed = self._mix(state, ages, metric, start, 1)
        return vectors.select(goes_on, (plain, state, jnp.ones_like(before)), mixed)

    def _record(self, state: State, point: Point, slot: Array, is_new: Array) -> State:
        """Write the pair that ends at `point`."""
        window, last, w = state.window, state.last, state.control.relaxation
        unit = vectors.normaliser(jnp.fmax(point.residual_norm, last.residual_norm))
        is_pair = is_new & (last.residual_norm > 0)
        changes = (
            scaled_difference(point.residual, last.residual, unit),
            scaled_difference(_relaxed(point, w), _relaxed(last, w), unit),
        )
        window = window.written(slot, *changes, where(is_pair, unit, 0))
        num_pairs = state.num_pairs + is_pair.astype(state.num_pairs.dtype)
        return state._replace(window=window, last=point, num_pairs=num_pairs)

    def _plain_step(self, point: Point, length: Array) -> Vector:
        x = _relaxed(point, length)
        return vectors.select(length == 1, x, self.domain.feasible(x))

    def _mix(
        self, state: State, ages: Array, metric: Metric, start: Vector, stride: Any
    ) -> tuple[Vector, State, Array]:
        """Review the sweep. Return the next point, the state and the predicted gain."""
        (control, window, last, anchor, num_pairs), domain = state[:5], self.domain
        norm, w, eps = last.residual_norm, control.relaxation, domain.space.eps
        in_sweep = (ages >= 0) & (ages < num_pairs)
        # One unit serves the whole sweep: that of its largest residual.
        unit = jnp.where(in_sweep, window.units, jnp.inf).min()
        unit = stored(jnp.minimum(unit, vectors.normaliser(norm)))
        f = vectors.scale(last.residual, unit)
        gram, overlaps = window.products(f, metric.weights)
        to_unit = unit / jnp.where(window.units > 0, window.units, jnp.inf)
        new, rounding = unit * metric.residual_norm, eps * metric.size * unit
        norms = _norms(gram, overlaps, to_unit, in_sweep, ages == 0, new, rounding)
        control, decision = rules.review(
            control,
            norms,
            num_pairs,
            *lax.stop_gradient((norm, eps * last.size)),
            self.is_linear,
        )

        noise = noise_level(
            metric.residual_norm, metric.size, domain.relative_error(last)
        )
        is_used = window.resolved(gram, noise)
        ridge = (
            SUM_ROUNDING
            * jnp.finfo(norm.dtype).eps
            * jnp.square(ages + 1).astype(norm.dtype)
        )
        z, explained = fit(gram, overlaps, is_used, ridge)
        # The step and the residual are in that unit too.
        direction = vectors.scale(vectors.change(last.gx, last.x), unit)
        step = vectors.subtract(
            vectors.scale(direction, w), vectors.combine(z, window.images)
        )
        step = stored(step)
        seen = lambda v: lax.stop_gradient(
            vectors.times(metric.weights, v) if metric.weights else v
        )
        s, d = seen(step), seen(direction)
        along, square, speed = dot(s, d), dot(s, s), dot(d, d)
        reduction = vectors.safe_sqrt(1 - gain(explained, new * new))
        mix = Mix(
            length=jnp.sqrt(vectors.ratio(square, speed)) / w,
            reduction=reduction,
            opposes=along < 0,
            newest_weight=1 - jnp.where(ages == 0, z * window.units / unit, 0).sum(),
            has_pair=is_used.any(),
        )
        norms = norms._replace(before=norms.before * stride)
        control, fraction, length = rules.choose(
            control,
            norms,
            lax.stop_gradient(mix),
            decision.may_mix,
            self.stable,
            self.plan.period,
        )
        control, decision, fraction, length = stored(
            (control, decision, fraction, length)
        )

        mixed = vectors.add(last.x, step, fraction / unit)
        x = vectors.select(fraction > 0, mixed, _relaxed(last, length))
        if domain.objective is not None:
            extrapolates = control.length > 0
            is_worse = where_due(
                extrapolates, lambda: domain.raises_objective(x, last), extrapolates
            )
            x = vectors.select(is_worse, _relaxed(last, control.relaxation), x)
            control = vectors.select(is_worse, rules.retracted(control), control)
        anchor = vectors.select(decision.is_kept, last.x, anchor)
        anchor = vectors.select(decision.has_diverged, start, anchor)
        x = vectors.select(decision.is_kept, domain.feasible(x), anchor)
        # A forward step leaves the region of the pairs, unless noise is its cause.
        stays = decision.may_mix & (new < _NEAR_ROUNDING * rounding)
        window = window.forget(~((fraction > 0) | stays))
        last = last._replace(residual_norm=where(decision.is_kept, norm, 0))
        state = State(
            control, window, last, anchor, jnp.zeros_like(num_pairs), *state[5:]
        )
        return x, state, 1 - fraction * (1 - reduction)


def _relaxed(point: Point, length: Array) -> Vector:
    """Return x + length * f. A whole step is the image itself, free of rounding."""
    step = vectors.add(point.x, vectors.change(point.gx, point.x), length)
    return vectors.select(length == 1, point.gx, step)


def _norms(
    gram: Array,
    overlaps: Array,
    to_unit: Array,
    in_sweep: Array,
    is_newest: Array,
    new: Array,
    rounding: Array,
) -> Norms:
    """Earlier residuals are f less sums of pairs, so their norms need no pass."""
    gram, overlaps, new, rounding = lax.stop_gradient((gram, overlaps, new, rounding))
    sums = jnp.where(jnp.stack([in_sweep & is_newest, in_sweep]), to_unit, 0)
    gram = jnp.where(in_sweep[:, None] & in_sweep[None], gram, 0)
    changes = (sums[:, :, None] * gram[None] * sums[:, None]).sum((1, 2))
    earlier = (
        new * new - 2 * (sums * jnp.where(in_sweep, overlaps, 0)[None]).sum(1) + changes
    )
    roots = jnp.sqrt(jnp.maximum(jnp.concatenate([earlier, changes]), 0))
    return Norms._make([new, *jnp.unstack(stored(roots)), SUM_ROUNDING * rounding])
