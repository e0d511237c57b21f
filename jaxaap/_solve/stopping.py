"""When to stop, and which point to return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._aap import Point
from jaxaap._jax.xla import stored, where
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import mean_of
from jaxaap._linalg.rounding import SUM_ROUNDING, default_rtol
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Metric, SweepResult
from jaxaap._solve.entries import Entries, check_entries, goal
from jaxaap._solve.result import RUNNING, History, Status, status_of

MAX_EVALS = 2000

# A residual at rounding level has stalled after this many evaluations without a new
# best, or a quarter of all so far if that is more. Above `SUM_ROUNDING` it may be on a
# plateau, and is given twice as long.
_PATIENCE = 15
# With products in bfloat16, a relative residual up to this may be rounding too.
_PRODUCT_ROUNDING = 2**-6
# x may grow by the first factor for each halving of the residual, before
# rtol * norm(x) is distrusted. A reduction by the second excuses any growth.
_GROWTH, _STEEP_REDUCTION = 1000, 1 / 32

# Says of x, its residual and its aux whether to end the solve there.
Stop = Callable[[Vector, Vector, Any], Array]


def budget_for(unknowns: float) -> int:
    """Return the default budget for a root, which covers some tens of Jacobians."""
    return MAX_EVALS + 50 * int(min(unknowns, 1000))


def as_count(budget: ArrayLike) -> Array:
    """The count is an int32, which a budget such as infinity must not overflow."""
    return jnp.minimum(budget, 2**30).astype(jnp.int32)


class Criteria(NamedTuple):
    """A point is accepted if its residual is at most min(atol + rtol * size, cap)."""

    rtol: ArrayLike | None
    atol: ArrayLike | None
    max_evals: ArrayLike
    cap: ArrayLike = jnp.inf
    patience: ArrayLike | None = None
    """Give up after so many evaluations without a better point."""
    noise: ArrayLike = 0.0
    """A residual norm below this says nothing, and the default `atol` allows for it."""


class Outcome(NamedTuple):
    x: Vector
    aux: Any
    residual_norm: Array
    size: Array
    status: Array
    num_evals: Array
    history: History | None = None


class First(NamedTuple):
    """The norms at the start of a solve, which are zero until it has one."""

    residual_norm: Array
    size: Array

    def or_of(self, point: Point) -> "First":
        is_unknown = (self.residual_norm == 0) & jnp.isfinite(point.residual_norm)
        return vectors.select(is_unknown, First(point.residual_norm, point.size), self)


class Monitor(NamedTuple):
    best: Outcome
    """The best point so far, with the status and the count of the solve."""
    best_at: Array
    """The number of evaluations when it was found."""
    halved_norm: Array
    """The residual norm when it last halved."""
    trusted_size: Array
    """The norm of x then. Later growth of x may not loosen the relative test."""
    first: First
    tolerance: Array
    """With `entries`, the residual norm at which their test should pass."""
    entries: Entries | None

    @property
    def is_running(self) -> Array:
        return self.best.status == RUNNING


@dataclass(frozen=True)
class StoppingTest:
    """The tolerances and the budget of a solve. They update its `Monitor`."""

    rtol: Array
    atol: Array | None
    max_evals: Array
    criteria: Criteria
    eps: float
    stop: Callable[[Point, Any], Array] | None
    """A point that this accepts ends the solve, whatever its residual."""
    least_wait: int
    """The fewest evaluations without a new best that count as a stall."""
    vanishing: Array | float = 0.0
    """With no tolerance, a point passes if it and its residual are below this."""
    has_rounded_products: bool = False

    @classmethod
    def of(
        cls, criteria: Criteria, dtype: Any, eps: float, stop: Any, least_wait: int
    ) -> "StoppingTest":
        rtol = default_rtol(eps) if criteria.rtol is None else criteria.rtol
        cast = lambda value: jnp.asarray(value, dtype)
        criteria = criteria._replace(cap=cast(criteria.cap), noise=cast(criteria.noise))
        atol = None if criteria.atol is None else cast(criteria.atol)
        limits = cast(rtol), atol, as_count(criteria.max_evals)
        return cls(*limits, criteria, eps, stop, max(least_wait, _PATIENCE))

    @property
    def tests_entries(self) -> bool:
        return self.criteria.rtol is None and self.criteria.atol is None

    def start(self, so_far: Outcome, x: Vector, first: First) -> Monitor:
        """Return the monitor before an evaluation at x."""
        zero, infinity = (jnp.asarray(u, x[0].dtype) for u in (0, jnp.inf))
        best = so_far._replace(x=x, residual_norm=infinity, size=zero)
        entries = Entries.start(x) if self.tests_entries else None
        return Monitor(best, best.num_evals, infinity, infinity, first, zero, entries)

    def limit(self, first: First, size: Array) -> Array:
        """Return the largest residual norm that passes the test on the norm."""
        if self.atol is not None:
            return self.atol + self.rtol * size
        # Only a fixed point at zero needs an `atol`: it vanishes beside the start.
        if self.tests_entries:
            floor = self.rtol * jnp.minimum(first.residual_norm, self.eps**-0.5)
        else:
            floor = jnp.minimum(self.rtol, self.eps) * jnp.minimum(*first)
        return floor + self.criteria.noise + self.rtol * size

    def ends_at(self, monitor: Monitor, point: Point, aux: Any) -> Array:
        """Guess at little cost whether `check` would accept a point."""
        size = jnp.minimum(point.size, 2 * monitor.trusted_size)
        if monitor.entries is None:
            tolerance = jnp.minimum(self.limit(monitor.first, size), self.criteria.cap)
        else:
            is_known = monitor.entries.reduction > 0
            tolerance = where(is_known, monitor.tolerance, goal(self.eps) * size)
        is_small = point.residual_norm <= tolerance
        return is_small if self.stop is None else is_small | self.stop(point, aux)

    def check(self, monitor: Monitor, swept: SweepResult) -> tuple[Monitor, Metric]:
        """Test the point of a sweep. Also return the norm for the next mix."""
        point, best, eps = swept.point, monitor.best, self.eps
        norm, size, criteria = point.residual_norm, point.size, self.criteria
        count, first = best.num_evals + swept.num_evals, monitor.first.or_of(point)
        level = jnp.maximum(norm, eps * size)
        # Farther out, a residual may seem smaller because more of it is rounded away.
        rounding = where(size > 2 * best.size, eps * size, 0)
        is_better = (norm + rounding < best.residual_norm) | (
            monitor.halved_norm == jnp.inf
        )

        # A long mix onto a plateau may halve the residual once, by chance.
        halved_norm, trusted_size = monitor.halved_norm, monitor.trusted_size
        farthest = _GROWTH * jnp.maximum(trusted_size, halved_norm)
        is_bounded = (size <= farthest) | (level <= _STEEP_REDUCTION * halved_norm)
        halved_norm, trusted_size = vectors.select(
            level <= halved_norm / 2,
            (level, where(is_bounded, size, farthest)),
            (halved_norm, trusted_size),
        )
        is_trusted = size <= 2 * trusted_size
        is_trusted |= level <= self.limit(first, trusted_size)
        passes = (
            (norm <= self.limit(first, size)) & is_trusted & (level <= criteria.cap)
        )

        entries, metric = monitor.entries, Metric.euclidean(point)
        suffices, may_stall = jnp.array(False), jnp.array(True)
        tolerance = monitor.tolerance
        if entries is not None:
            entries, result = check_entries(
                entries, point, passes, first[0], count, eps
            )
            may_stall = entries.least == jnp.inf
            is_better = where(may_stall, is_better, result.is_best)
            is_below_noise = (norm <= criteria.noise) & passes
            extent = jnp.maximum(result.largest, mean_of(norm, point.x))
            passes = result.is_accurate | is_below_noise | (extent < self.vanishing)
            suffices, metric = result.suffices, result.metric
            tolerance = norm * entries.reduction
        if self.stop is not None:
            passes |= self.stop(point, swept.aux)
        passes &= jnp.isfinite(level)
        is_better = stored((is_better | passes) & monitor.is_running)
        candidate = best._replace(
            x=point.x, aux=swept.aux, residual_norm=norm, size=size
        )
        best = vectors.select(is_better, candidate, best)
        best_at = where(is_better, count, monitor.best_at)

        idle, wait = count - best_at, jnp.maximum(self.least_wait, count >> 2)
        is_noise = best.residual_norm <= SUM_ROUNDING * eps * best.size
        floor = max(default_rtol(eps), _PRODUCT_ROUNDING * self.has_rounded_products)
        has_stalled = may_stall & (best.residual_norm <= floor * best.size)
        has_stalled &= idle >= where(is_noise, wait, 2 * wait)
        if criteria.patience is not None:
            has_stalled |= idle >= criteria.patience
        status = status_of(
            (swept.is_at_budget, Status.MAX_EVALS),
            (has_stalled, Status.STALLED),
            (swept.is_non_finite, Status.NON_FINITE),
            (
                passes | (suffices & (swept.is_at_budget | swept.is_non_finite)),
                Status.CONVERGED,
            ),
        )
        pairs = (status, count), (best.status, best.num_evals)
        status, count = vectors.select(monitor.is_running, *pairs)
        best = best._replace(status=status, num_evals=count)
        fields = best, best_at, halved_norm, trusted_size, first, tolerance, entries
        return Monitor(*fields), metric
