"""The default method."""

import copy
import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap.mix import noise_level
from jaxaap._aap.sweep import Point
from jaxaap._jax.scalars import settled, where
from jaxaap._jax.stragglers import where_due
from jaxaap._linalg import rings, vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto import rules, steering
from jaxaap._methods.auto.control import PLAIN, RESTART, START, Control, Trial
from jaxaap._methods.auto.planning import Plan, blind_plan
from jaxaap._methods.auto.proposal import propose
from jaxaap._methods.base import Budget, Context, Method, settings
from jaxaap._methods.secants import Secants

_SINGLE = 2.0**-23


class Memory(NamedTuple):
    control: Control
    secants: Secants
    best_point: Vector | None
    """Where a restart goes. A solve keeps its own."""


@settings
class Auto(Method):
    """The default: windowed AAP in a trust region, planned from what the map costs.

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

    @property
    def _reviews_itself(self) -> bool:
        return True

    @property
    def _turns_per_step(self) -> int:
        return 3

    def _init(self, x: Vector, error: Vector | None = None) -> Memory:
        plan = self._plan or blind_plan(x, self.goal)
        control = Control.start(x[0].dtype, plan.trusts_plain_steps)
        secants = Secants.empty(x, error or x, plan.depth)
        return Memory(control, secants, None if self._plan else x)

    def _is_stuck(self, memory: Memory) -> Array:
        return rules.is_stuck(memory.control)

    def _stride(self, memory: Memory, budget: Budget) -> Array | int:
        if self._plan is None or self._plan.stride == 1:
            return 1
        return where(rules.is_well(memory.control), self._plan.stride_within(budget), 1)

    def _review(
        self, memory: Memory, point: Point, context: Context
    ) -> tuple[Memory, Array]:
        """Store the pair that ends at `point`, and judge the point by it."""
        (control, secants, best_point), last = memory, context.previous
        base, is_long = _pair_base(control, len(secants.scales), context)
        images = (_plain_step(p, control.relaxation) for p in (point, base))
        secants, arrival = secants.push(
            context.index, vectors.change(*images), point, base
        )
        trial = Trial(
            norm=point.residual_norm,
            last_norm=last.residual_norm,
            change=where(is_long, last.residual_norm, arrival.change),
            noise=context.roundoff * point.size,
            last_noise=context.roundoff * last.size,
            travel=jnp.abs(point.size - last.size),
            stride=jnp.asarray(context.stride, point.size.dtype),
        )
        trial = lax.stop_gradient(trial)
        if self._plan is None:  # A solve holds its map, so that cannot change.
            is_same_point = vectors.are_equal(point.x, last.x)
            is_new = rules.has_new_map(control, trial, is_same_point)
            fresh = Control.start(point.size.dtype, trusts_plain_steps=True)
            control = vectors.select(is_new, fresh, control)
        is_sound = arrival.change > noise_level(point, context.eps)
        verdict, is_sound = settled((steering.judge(control, trial), is_sound))
        control = steering.update(control, trial, verdict, self.stable)
        secants = secants.admit(context.index + 1, arrival, is_sound)
        if best_point is not None:
            best_point = vectors.select(verdict.is_best, point.x, best_point)
        memory = Memory(control, secants.forget(verdict.voids_pairs), best_point)
        return memory, verdict.is_rejected

    def _step(
        self, memory: Memory, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        point, (control, secants, best_point) = vectors.take(sweep, 0), memory
        correction, unit, mix = propose(
            control, secants, point, context, self.stable is not False
        )
        chosen, share = steering.choose(control, mix, self.stable)
        goes_back = (control.move == RESTART) | ~jnp.isfinite(point.residual_norm)
        if context.best_point is not None:  # No residual: see `without_residual`.
            goes_back |= point.residual_norm == 0
        chosen = chosen._replace(move=where(goes_back, START, chosen.move))
        steps = where(share > 0, share, chosen.length) * control.relaxation
        weight = -share * vectors.normaliser(unit)
        changes = {name: getattr(chosen, name) for name in steering.CHOICES}
        changes, share, steps, weight = settled((changes, share, steps, weight))
        control, move = control._replace(**changes), changes["move"]

        x = _plain_step(point, steps)
        x = vectors.select(share > 0, vectors.add(x, correction, weight), x)
        if context.raises_objective is not None:
            x, control = _unless_worse(x, control, point, context)
        x = vectors.select(move == START, best_point or context.best_point or x, x)
        # A forward step leaves the region that the pairs describe.
        secants = secants.forget((share == 0) & (move != PLAIN))
        gain = where(share > 0, 1 - share * (1 - mix.left), 1)
        return x, Memory(control, secants, best_point), gain


def _plain_step(point: Point, length: Array) -> Vector:
    """Return x + length * f. A whole step is the image itself, free of rounding."""
    step = vectors.add(point.x, vectors.change(point.gx, point.x), length)
    return vectors.select(length == 1, point.gx, step)


def _pair_base(control: Control, depth: int, context: Context) -> tuple[Point, Any]:
    """Return where the next pair starts, and whether that is the loop's first point."""
    first, last = context.first, context.previous
    if first is None or context.roundoff < _SINGLE:
        return last, False
    is_long = rules.needs_long_pair(control, context.roundoff * last.size)
    is_long &= rings.newest(depth, context.index + 1) == 0
    x, gx = vectors.select(is_long, (first.x, first.gx), (last.x, last.gx))
    return last._replace(x=x, gx=gx), is_long


def _unless_worse(
    x: Vector, control: Control, point: Point, context: Context
) -> tuple[Vector, Control]:
    """Replace an extrapolation that raises the objective with a plain step."""
    raises_objective, extrapolates = context.raises_objective, control.move > PLAIN
    assert raises_objective is not None
    is_worse = where_due(extrapolates, lambda: raises_objective(x, point), extrapolates)
    plain = control._replace(
        trust_radius=rules.shorter_radius(control),
        turns_negative=jnp.array(False),
        move=jnp.int32(PLAIN),
        length=jnp.ones_like(control.length),
        predicted=jnp.ones_like(control.predicted),
    )
    fallback = _plain_step(point, control.relaxation), plain
    return vectors.select(is_worse, fallback, (x, control))
