"""The default method."""

import copy
import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.mix import noise_level
from jaxaap._blocks.safeguard import GROWTH
from jaxaap._blocks.secants import Secants
from jaxaap._blocks.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.folding import fold
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto import rules, steering
from jaxaap._methods.auto.course import MIX, PLAIN, PROBE, START, Course, Evidence
from jaxaap._methods.auto.planning import Plan, blind_plan
from jaxaap._methods.base import Context, Method, settings
from jaxaap._tracing import barriers

# A residual below this, in units of eps * norm(x), may be mere rounding.
_ROUNDING = 8


class Memory(NamedTuple):
    course: Course
    secants: Secants
    refuge: Vector
    """The point to return to."""


@settings
class Auto(Method):
    """The default: windowed AAP that steers, and is planned from what the map costs.

    It heads for a stable fixed point, as plain iteration does. It relaxes a map that
    expands, backs off from a bad step, and returns to its best point when it is lost.
    Its iterates may change from release to release. A step is three evaluations.

    Args:
        stable: A fixed point is stable if no eigenvalue of dg/dx there has a real part
            above 1. None prefers a stable one, and takes another if the iteration
            leads nowhere. True never falls back, and False has no preference.
        goal: "time" weighs the cost of g against that of mixing. "evaluations" spends
            any arithmetic that saves a call of g.

    Examples:
        >>> g = lambda m: jnp.tanh(1.5 * m)  # Its fixed point at zero repels.
        >>> round(float(jaxaap.solve(g, 0.1, method=jaxaap.Auto()).value), 4)
        0.8586
    """

    stable: bool | None = None
    goal: Literal["time", "evaluations"] = "time"
    _plan: Plan | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if not (self.stable is None or isinstance(self.stable, bool)):
            raise TypeError(f"stable must be None, True or False, not {self.stable!r}.")
        if self.goal not in ("time", "evaluations"):
            raise ValueError(
                f'goal must be "time" or "evaluations", not {self.goal!r}.'
            )

    def _following(self, plan: Plan) -> "Auto":
        planned = copy.copy(self)
        object.__setattr__(planned, "_plan", plan)
        return planned

    def _plan_for(self, x: Vector) -> Plan:
        return self._plan or blind_plan(x, self.goal)

    @property
    def _reviews_itself(self) -> bool:
        return True

    @property
    def _turns_per_step(self) -> int:
        return 3

    @property
    def _takes_exact_residuals(self) -> bool:
        return self._plan is not None and self._plan.is_root

    def _init(self, x: Vector, error: Vector | None = None) -> Memory:
        plan = self._plan_for(x)
        return Memory(
            Course.start(x[0].dtype, self.stable is not False, plan.is_root),
            Secants.empty(x, _shorten(plan, error or x), plan.depth),
            x,
        )

    def _is_stuck(self, memory: Memory) -> Array:
        return rules.is_stuck(memory.course)

    def _stride(self, memory: Memory, num_evals: Array, room: Array) -> Array | int:
        """Plain steps go untested only while all is well."""
        plan = self._plan
        if plan is None or plan.stride == 1:
            return 1
        course = memory.course
        is_well = ~course.is_relaxed & (course.num_rejected == 0)
        is_well &= course.refuge_norm < course.first_norm
        is_well &= (course.move != START) & (course.move != PROBE)
        is_well &= rules.is_ample(num_evals, room)
        return jnp.where(is_well, plan.stride, 1).astype(jnp.int32)

    def _review(
        self, memory: Memory, point: Point, context: Context
    ) -> tuple[Memory, Array]:
        """Store the pair that ends at `point`, and judge the point by it."""
        plan, course, last = self._plan_for(point.x), memory.course, context.previous
        count, unit = context.index + 1, vectors.normaliser(last.residual_norm)
        base, is_local = _pair_base(plan, course, context)
        images = (_plain_step(plan, p, course.relaxation) for p in (point, base))
        change = vectors.subtract(point.residual, base.residual)
        rows = [_shorten(plan, u) for u in (change, point.residual)]
        secants = memory.secants.write(
            context.index, vectors.subtract(*images), rows[0], unit
        )
        stack = barriers.stored(vectors.scale(vectors.stack(rows), unit))
        norm = vectors.norm(rows[1], last.residual_norm) if plan.folds else None
        arrival = secants.compare(
            count, stack, unit, point.residual_norm if norm is None else norm
        )

        # The untested steps of a stride count as part of the move.
        untested = jnp.asarray(context.stride - 1, unit.dtype) * last.residual_norm
        reach = course.step_length + GROWTH * untested
        seen = Evidence(
            norm=point.residual_norm,
            last_norm=last.residual_norm,
            rounding=_ROUNDING * context.eps * last.size,
            change=arrival.change,
            overlap=arrival.overlap,
            has_leapt=(untested > 0) & (jnp.abs(point.size - last.size) > 2 * reach),
        )
        seen, was_plain = lax.stop_gradient(seen), course.is_plain & (untested == 0)
        course, verdict = steering.judge(course, seen, plan.is_root)
        course, verdict = _settled((course, verdict))
        is_accepted = ~verdict.is_rejected
        is_sound = is_accepted & (seen.change > noise_level(point, context.eps))
        secants = secants.admit(count, arrival, is_sound, is_accepted)
        is_sound &= is_local
        course = course._replace(
            step_length=course.step_length + lax.stop_gradient(untested),
            num_pairs=course.num_pairs + (context.stride - 1),
            change=jnp.where(is_sound, seen.change * vectors.reciprocal(seen.norm), 0),
            overlap=jnp.where(is_sound & was_plain, seen.overlap, 0),
        )
        memory = Memory(course, secants.forget(verdict.forgets), memory.refuge)
        return memory, verdict.is_rejected

    def _step(
        self, memory: Memory, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        point, (course, secants, refuge) = vectors.take(sweep, 0), memory
        plan, count = self._plan_for(point.x), context.index + 1
        norm, size = lax.stop_gradient((point.residual_norm, point.size))
        is_refuge = rules.is_refuge(course, norm) | ~jnp.isfinite(norm)
        refuge = vectors.select(is_refuge, point.x, refuge)
        course = rules.keep_watch(course, norm, size)
        course = steering.recover(course, norm, may_fall_back=self.stable is None)

        course = _settled(course)
        if plan.unknowns < plan.depth:
            is_surplus = secants.rank(count) >= plan.unknowns
            secants = secants.forget(course.is_relaxed & is_surplus)
        weights, left = secants.fit(rules.distrust(course, secants.ages(count)))
        mixed = vectors.subtract(
            _plain_step(plan, point, course.relaxation),
            vectors.combine(weights * point.residual_norm, secants.images),
        )
        proposal = _describe(plan, course, secants, point, mixed, left, context)
        share, relaxation = rules.backtrack_share(course), course.relaxation
        course, length, forgets = _settled(steering.choose(course, norm, proposal))

        shortened = vectors.add(point.x, vectors.change(mixed, point.x), share)
        x = vectors.select(
            course.move == MIX,
            vectors.select(share < 1, shortened, mixed),
            _plain_step(plan, point, length * relaxation),
        )
        if context.raises_objective is not None:
            check = lambda: context.raises_objective(x, point)
            is_worse = lax.cond(course.move >= MIX, check, lambda: course.move >= MIX)
            x = vectors.select(is_worse, _plain_step(plan, point, relaxation), x)
            course = rules.back_off(course, is_worse)._replace(
                move=jnp.where(is_worse, PLAIN, course.move),
                step_length=jnp.where(is_worse, proposal.speed, course.step_length),
            )
        x = vectors.select(course.move == START, refuge, x)
        gain = jnp.where(course.move == MIX, left, 1)
        return x, Memory(course, secants.forget(forgets), refuge), gain


def _settled(decision: Any) -> Any:
    """Compute a decision once for all its readers, and let no derivative through."""
    return barriers.stored(lax.stop_gradient(decision))


def _pair_base(
    plan: Plan, course: Course, context: Context
) -> tuple[Point, Array | bool]:
    """Return where the next pair starts, and whether that is the previous point."""
    origin, last = context.origin, context.previous
    if origin is None or plan.is_root or last.size.dtype.itemsize > 4:
        return last, True
    spans = rules.needs_long_pair(course, context.index, plan.depth)
    return vectors.select(spans, origin, last), ~spans


def _shorten(plan: Plan, residual: Vector) -> Vector:
    return barriers.stored(fold(residual)) if plan.folds else residual


def _direction(plan: Plan, point: Point) -> Vector:
    return point.residual if plan.is_root else vectors.change(point.gx, point.x)


def _plain_step(plan: Plan, point: Point, length: Array) -> Vector:
    """Return x + length * f. A whole step is the image itself, free of rounding."""
    step = vectors.add(point.x, _direction(plan, point), length)
    return step if plan.is_root else vectors.select(length == 1, point.gx, step)


def _describe(
    plan: Plan,
    course: Course,
    secants: Secants,
    point: Point,
    mixed: Vector,
    left: Array,
    context: Context,
) -> steering.Proposal:
    """Measure the step to `mixed` against the directions that the rules ask about."""
    secants, point, mixed, left = lax.stop_gradient((secants, point, mixed, left))
    direction = _direction(plan, point)
    # The caller's own error lies in another space than the step.
    is_foreign = point.error is not None and not plan.is_root
    norm = vectors.norm(direction) if is_foreign else point.residual_norm
    per_norm = vectors.reciprocal(norm)
    step = vectors.scale(vectors.change(mixed, point.x), per_norm)
    along_residual = vectors.dot(step, vectors.scale(direction, per_norm))
    along_change = jnp.full_like(norm, jnp.nan)
    if not is_foreign:
        newest = secants.newest(context.index + 1)
        along_change = vectors.dot(_shorten(plan, step), newest)
    length = norm * jnp.sqrt(vectors.dot(step, step))
    return steering.Proposal(
        left=left,
        needed=context.tolerance * per_norm,
        length=rules.backtrack_share(course) * length,
        along_residual=along_residual,
        along_change=along_change,
        speed=course.relaxation * norm,
        is_resolved=point.residual_norm > _ROUNDING * context.eps * point.size,
    )
