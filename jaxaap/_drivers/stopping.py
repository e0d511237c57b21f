"""When to stop, and which point to return."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._blocks.sweep import Point
from jaxaap._drivers.status import Status
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector

RUNNING = -1
MAX_EVALS = 2000

# A residual at rounding level has stalled after this many evaluations without a new
# best, or a quarter of all so far if that is more.
_PATIENCE = 15


def default_rtol(eps: float) -> float:
    return eps**0.75


class Criteria(NamedTuple):
    """A point is accepted if its residual is at most min(atol + rtol * size, cap)."""

    rtol: ArrayLike | None
    atol: ArrayLike | None
    max_evals: ArrayLike
    cap: ArrayLike = jnp.inf

    def resolved(self, start: Point, eps: float) -> "Criteria":
        """Fill in the default tolerances."""
        cast = lambda value: jnp.asarray(value, start.size.dtype)
        rtol = cast(default_rtol(eps) if self.rtol is None else self.rtol)
        # Only a fixed point at zero needs this: it vanishes beside the start.
        vanishing = jnp.minimum(rtol, eps) * jnp.minimum(
            start.size, start.residual_norm
        )
        atol = vanishing if self.atol is None else cast(self.atol)
        # The count is an int32, which a budget such as infinity must not overflow.
        max_evals = jnp.minimum(self.max_evals, 2**30).astype(jnp.int32)
        return Criteria(rtol, atol, max_evals, cast(self.cap))


class Candidate(NamedTuple):
    x: Vector
    aux: Any
    residual_norm: Array
    size: Array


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

    @classmethod
    def start(cls, point: Point, aux: Any) -> "Monitor":
        best = Candidate(point.x, aux, point.residual_norm, point.size)
        one = jnp.int32(1)
        return cls(jnp.int32(RUNNING), best, one, one, point.residual_norm, point.size)

    def observe(self, candidates: list[Candidate], cost: int, eps: float) -> "Monitor":
        """Take note of a step's evaluations, unless the solve has already ended."""
        is_running = self.status == RUNNING
        num_evals = jnp.where(is_running, self.num_evals + cost, self.num_evals)
        best, best_at = self.best, self.best_at
        for candidate in candidates:
            is_better = is_running & (candidate.residual_norm < best.residual_norm)
            # Where x + f(x) rounds to x the residual vanishes, but proves nothing.
            is_better &= eps * candidate.size <= jnp.maximum(
                best.residual_norm, 2 * eps * best.size
            )
            best = vectors.select(is_better, candidate, best)
            best_at = jnp.where(is_better, num_evals, best_at)
        level = jnp.maximum(best.residual_norm, eps * best.size)
        milestone, trusted_size = vectors.select(
            level <= self.milestone / 2,
            (level, best.size),
            (self.milestone, self.trusted_size),
        )
        return Monitor(self.status, best, num_evals, best_at, milestone, trusted_size)

    def judge(
        self, criteria: Any, is_lost: Array, next_cost: int, eps: float
    ) -> "Monitor":
        """Set the status, unless the solve has already ended."""
        residual_norm, size = self.best.residual_norm, self.best.size
        level = jnp.maximum(residual_norm, eps * size)
        is_trusted = (size <= 2 * self.trusted_size) | (
            level <= criteria.atol + criteria.rtol * self.trusted_size
        )
        is_small = residual_norm <= criteria.atol + criteria.rtol * size
        is_finite = jnp.isfinite(level)
        converged = is_finite & is_small & is_trusted & (level <= criteria.cap)

        is_rounding = residual_norm <= default_rtol(eps) * size
        patience = jnp.maximum(max(_PATIENCE, 2 * next_cost), self.num_evals // 4)
        stalled = is_rounding & (self.num_evals - self.best_at >= patience)

        status = jnp.int32(RUNNING)
        for condition, outcome in [  # Later rows take precedence.
            (self.num_evals + next_cost > criteria.max_evals, Status.MAX_EVALS),
            (stalled, Status.STALLED),
            (is_lost | ~is_finite, Status.NON_FINITE),
            (converged, Status.CONVERGED),
        ]:
            status = jnp.where(condition, outcome.value, status)
        ended = self.status != RUNNING
        return self._replace(status=jnp.where(ended, self.status, status))
