"""When to stop, and which point to return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._aap.sweep import Point
from jaxaap._jax.scalars import settled, where
from jaxaap._linalg import vectors
from jaxaap._linalg.leaves import Leaves
from jaxaap._linalg.vectors import Vector
from jaxaap._solve.accuracy import ROUNDING, SLACK, Accuracy, Norms
from jaxaap._solve.status import RUNNING, UNSTARTED, Status, status_of

MAX_EVALS = 2000

# A residual at rounding level has stalled after this many evaluations without a new
# best, or a quarter of all so far if that is more.
_PATIENCE = 15
# Above so many eps of x, it may be a lull instead, and is given twice as long.
_NOISE = 8
# A solve that has succeeded waits less for the last small factor.
_SHORT_PATIENCE, _NEARLY = 3, 1.4
# One halving of the residual vouches for this much growth of x, and a plunge for any.
_LEAP, _PLUNGE = 1000, 1 / 32

# Says of x, its residual and its aux whether to end the solve there.
Stop = Callable[[Vector, Vector, Any], Array]


def default_rtol(eps: float) -> float:
    return eps**0.75


def budget_for(unknowns: float) -> int:
    """Return the default budget for a root, which pays for some tens of Jacobians."""
    return MAX_EVALS + 50 * int(min(unknowns, 1000))


class Criteria(NamedTuple):
    """A point is accepted if its residual is at most min(atol + rtol * size, cap)."""

    rtol: ArrayLike | None
    atol: ArrayLike | None
    max_evals: ArrayLike
    cap: ArrayLike = jnp.inf
    fall: ArrayLike = SLACK
    """With both tolerances None, residuals also fall to `fall * rtol` of the first."""
    patience: ArrayLike | None = None
    """Give up after so many evaluations without a better point."""
    noise: ArrayLike = 0.0
    """A residual norm below this says nothing, and the default `atol` allows for it."""

    def resolved(self, dtype: Any, eps: float) -> "Criteria":
        """Cast the numbers, and fill in `rtol`. The default `atol` needs a start."""
        cast = lambda value: jnp.asarray(value, dtype)
        return Criteria(
            cast(default_rtol(eps) if self.rtol is None else self.rtol),
            None if self.atol is None else cast(self.atol),
            as_count(self.max_evals),
            cast(self.cap),
            cast(self.fall),
            self.patience,
            cast(self.noise),
        )


def as_count(budget: ArrayLike) -> Array:
    """The count is an int32, which a budget such as infinity must not overflow."""
    return jnp.minimum(budget, 2**30).astype(jnp.int32)


class Candidate(NamedTuple):
    x: Vector
    aux: Any
    residual_norm: Array
    size: Array
    leaves: Norms | None
    """Each leaf's norms, if there are several and they matter."""
    is_accepted: Array | None
    """What the caller's own test says, if there is one."""

    @property
    def norms(self) -> Norms:
        return self.leaves or Norms(self.residual_norm, self.size)


class Monitor(NamedTuple):
    """The best point so far, and the evidence for each status."""

    status: Array
    best: Candidate
    num_evals: Array
    best_at: Array
    """The number of evaluations when `best` was found."""
    milestone: Array
    """The residual norm when it last halved."""
    trusted_size: Array
    """The norm of x then. Growth since has not helped, and may not loosen the test."""
    atol: Array | None
    """The default, which follows from the start."""
    accuracy: Accuracy | None

    @property
    def is_running(self) -> Array:
        return self.status <= RUNNING

    @property
    def is_unstarted(self) -> Array:
        return self.status == UNSTARTED


@dataclass(frozen=True)
class Judge:
    """Keeps the monitor of a solve. Once that has ended, it changes nothing."""

    criteria: Any
    eps: float
    leaves: Leaves | None
    """The user's leaves, if each is to meet a goal of its own."""
    stop: Stop | None
    step_cost: int = 1
    """The evaluations that the budget must have left for another step."""
    stride: int = 1
    """The most evaluations that one test may stand for."""

    @property
    def has_several_goals(self) -> bool:
        return self.leaves is not None and self.leaves.count > 1

    def candidate(self, point: Point, aux: Any, near: Monitor) -> Candidate:
        leaves, (norm, size) = None, (point.residual_norm, point.size)
        if self.leaves is not None and self.has_several_goals:
            guesses = where(near.is_unstarted, 0, jnp.maximum(*near.best.norms))
            leaves = Norms(*self.leaves.norms([point.residual, point.x], guesses))
        is_accepted = self.stop and self.stop(point.x, point.residual, aux)
        return Candidate(point.x, aux, norm, size, leaves, is_accepted)

    def unstarted(self, x0: Vector, aux: Any) -> Monitor:
        """Return the monitor before any evaluation. `aux` is a placeholder."""
        zero, leaves = jnp.zeros((), x0[0].dtype), None
        if self.leaves is not None and self.has_several_goals:
            leaves = Norms(*[jnp.zeros(self.leaves.count, zero.dtype)] * 2)
        best = Candidate(x0, aux, zero, zero, leaves, self.stop and jnp.array(False))
        return self._starting_at(best, jnp.int32(UNSTARTED), jnp.int32(0))

    def start(self, monitor: Monitor, first: Candidate, is_void: Array) -> Monitor:
        """Measure an unstarted solve by `first`. If it `is_void`, the next one will."""
        status = where(is_void, UNSTARTED, RUNNING).astype(jnp.int32)
        started = self._starting_at(first, status, monitor.num_evals)
        return settled(vectors.select(monitor.is_unstarted, started, monitor))

    def _starting_at(self, first: Candidate, status: Array, count: Array) -> Monitor:
        criteria, norms = self.criteria, (first.residual_norm, first.size)
        atol = accuracy = None
        if criteria.atol is None:
            # Only a fixed point at zero needs this: it vanishes beside the start.
            share = jnp.minimum(criteria.rtol, self.eps)
            atol = share * jnp.minimum(*norms) + criteria.noise
        if self.leaves is not None:
            fall, noise = criteria.fall, criteria.noise
            accuracy = Accuracy.start(first.norms, fall, noise, self.eps)
        return Monitor(status, first, count, count + 1, *norms, atol, accuracy)

    def observe(
        self,
        monitor: Monitor,
        candidates: list[Candidate],
        cost: Array | int,
        are_new: Array | bool = True,
    ) -> Monitor:
        """Take note of `cost` evaluations, and of the points among them."""
        num_evals = monitor.num_evals + where(monitor.is_running, cost, 0)
        for candidate in candidates:
            is_better = monitor.is_running & self._is_better(candidate, monitor)
            is_better = settled(is_better & are_new)
            monitor = monitor._replace(
                best=vectors.select(is_better, candidate, monitor.best),
                best_at=where(is_better, num_evals, monitor.best_at),
            )
            monitor = self._follow_growth(candidate, monitor, num_evals)
        best = monitor.best
        level = jnp.maximum(best.residual_norm, self.eps * best.size)
        # A leap onto a plateau may halve the residual once, by chance.
        farthest = _LEAP * jnp.maximum(monitor.trusted_size, monitor.milestone)
        is_credible = (best.size <= farthest) | (level <= _PLUNGE * monitor.milestone)
        milestone, trusted_size = vectors.select(
            level <= monitor.milestone / 2,
            (level, where(is_credible, best.size, farthest)),
            (monitor.milestone, monitor.trusted_size),
        )
        return monitor._replace(
            num_evals=num_evals,
            milestone=milestone,
            trusted_size=trusted_size,
            accuracy=monitor.accuracy and monitor.accuracy.observe(best.norms),
        )

    def decide(self, monitor: Monitor, is_lost: Array | bool) -> Monitor:
        """Set the status."""
        best, criteria = monitor.best, self.criteria
        idle = monitor.num_evals - monitor.best_at
        least = max(_PATIENCE, 2 * self.step_cost, 3 * self.stride)
        patience = jnp.maximum(least, monitor.num_evals >> 2)
        is_rounding = best.residual_norm <= default_rtol(self.eps) * best.size
        is_noise = best.residual_norm <= _NOISE * self.eps * best.size
        stalled = is_rounding & (idle >= where(is_noise, patience, 2 * patience))
        if criteria.patience is not None:
            stalled |= idle >= criteria.patience
        is_spent = monitor.num_evals + self.step_cost > criteria.max_evals
        is_lost |= ~jnp.isfinite(best.residual_norm + best.size)

        converged = self.passes(best, monitor)
        if monitor.accuracy is not None:
            shortfall = self.shortfalls(best, monitor).sum()
            brief = jnp.maximum(_SHORT_PATIENCE, monitor.num_evals >> 2)
            is_in_vain = idle >= where(shortfall < _NEARLY, brief, patience)
            converged &= (shortfall == 0) | is_in_vain | stalled | is_spent | is_lost

        status = status_of(
            (is_spent, Status.MAX_EVALS),
            (stalled, Status.STALLED),
            (is_lost, Status.NON_FINITE),
            (converged, Status.CONVERGED),
        )
        is_open = monitor.status == RUNNING
        return monitor._replace(status=where(is_open, status, monitor.status))

    def passes(self, candidate: Candidate, monitor: Monitor) -> Array:
        """Whether a solve that ended at `candidate` would be a success."""
        criteria, norm, size = self.criteria, candidate.residual_norm, candidate.size
        level = jnp.maximum(norm, self.eps * size)
        is_trusted = size <= 2 * monitor.trusted_size
        is_trusted |= level <= self._limit(monitor, monitor.trusted_size)
        is_small = norm <= self._limit(monitor, size)
        passes = is_small & is_trusted & (level <= criteria.cap)
        if candidate.is_accepted is not None:
            passes |= candidate.is_accepted
        return passes & jnp.isfinite(level)

    def tolerance(self, monitor: Monitor, size: Array) -> Array:
        """Return the residual norm that should end the solve at this size of x."""
        tolerance = self._limit(monitor, size)
        if self.stop is not None:  # It may ask for anything, so this is a guess.
            return default_rtol(self.eps) * size
        if monitor.accuracy is None:
            return tolerance
        sizes = size if monitor.best.leaves is None else monitor.best.leaves.sizes
        goals = monitor.accuracy.goals(sizes, self.criteria.rtol, self.eps)
        return jnp.minimum(
            tolerance, jnp.maximum(goals.min(), ROUNDING * self.eps * size)
        )

    def shortfalls(self, candidate: Candidate, monitor: Monitor) -> Array:
        assert monitor.accuracy is not None
        return monitor.accuracy.shortfalls(
            candidate.norms, self.criteria.rtol, self.eps
        )

    def _limit(self, monitor: Monitor, size: Array) -> Array:
        atol = self.criteria.atol if monitor.atol is None else monitor.atol
        return atol + self.criteria.rtol * size

    def _follow_growth(
        self, candidate: Candidate, monitor: Monitor, num_evals: Array
    ) -> Monitor:
        """A leaf that grows from a seed gets worse at first, but is not idle."""
        if monitor.accuracy is None or candidate.leaves is None:
            return monitor
        shortfalls = self.shortfalls(candidate, monitor)
        accuracy, is_active = monitor.accuracy.follow(candidate.leaves, shortfalls)
        is_active &= monitor.is_running & self.passes(monitor.best, monitor)
        best_at = where(is_active, num_evals, monitor.best_at)
        return monitor._replace(accuracy=accuracy, best_at=best_at)

    def _is_better(self, candidate: Candidate, monitor: Monitor) -> Array:
        best, eps = monitor.best, self.eps
        # Farther out, a residual may seem smaller because more of it is rounded away.
        doubt = where(candidate.size > 2 * best.size, eps * candidate.size, 0)
        is_better = candidate.residual_norm + doubt < best.residual_norm
        if monitor.accuracy is None and self.stop is None:
            return is_better
        # A success is given up only for one that is more accurate.
        passes, has_passed = (self.passes(c, monitor) for c in (candidate, best))
        if candidate.is_accepted is not None:
            is_better |= candidate.is_accepted & passes
        is_closer = is_better
        if candidate.leaves is not None:
            new, old = (self.shortfalls(c, monitor).sum() for c in (candidate, best))
            is_closer = new < old
        return where(has_passed, passes & is_closer, is_better)
