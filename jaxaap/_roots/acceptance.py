"""Whether a point is a root, in whatever units the equations are written.

The *error* of a point is Newton's correction, over the sizes of the unknowns. Its
*backward error* is the residual, over what those sizes would move each equation by.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._jax.scalars import where
from jaxaap._linalg import vectors
from jaxaap._linalg.equilibrated import Answer
from jaxaap._linalg.reductions import (
    euclidean_norm,
    largest_entry,
    measures,
    root_mean_square,
)
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector, over, times
from jaxaap._roots.system import Evaluation, System
from jaxaap._solve.request import Task
from jaxaap._solve.scale import scale_vector
from jaxaap._solve.stopping import default_rtol

# A root at zero is met within this many eps of the start, or of one if that is less.
_VANISHING = 4
# A residual has fallen if it is at most this share of the first.
_FALL = 0.01
# A residual below this many eps of its response is rounding.
_ROUNDING = 2
# Rounding above this share of the first residual hides whether it has fallen.
_MOST_COVERED = 1 / 16
# A correction that is no smaller than this share of the last is rounding too. Under a
# residual that is all rounding, it may be this large.
_STEADY, _ROUGHEST = 0.9, 0.1
# A confirming step is up to so many corrections long, and as many times the rounding.
_LONG = 64
# Unknowns within this factor of each other are of a like size.
_ALIKE = 16
# A point has run away once x has grown, and f by this factor.
_RUNAWAY = 1e3


class Errors(NamedTuple):
    error: Array
    fine_error: Array
    """The error, with even the smallest unknown held to its own size."""
    usual_error: Array
    """The error by the usual sizes, also while the fine ones are in use."""
    coarse_error: Array
    """The error, with every size taken as at least one."""
    backward: Array
    """The backward error, as a root mean square."""
    worst: Array
    """The backward error of the worst equation."""
    first: Array
    """That of the start, in the same units."""
    is_doubtful: Array
    """Whether an equation may be small only beside a steep slope, as at a pole."""
    remaining: Array
    """The largest share of its first residual that an equation has kept."""
    covered: Array
    """The largest share of that which its rounding amounts to."""
    has_underflowed: Array
    """Whether an equation has gone to zero with its slope, as exp(x) does."""
    has_grown: Array
    has_run_away: Array


@dataclass(frozen=True)
class Acceptance:
    task: Task
    system: System
    start: Evaluation
    start_mean: Array
    start_size: Array
    """The root mean square of the unknowns at the start, and the largest."""
    start_peak: Array
    """The largest entry of f there."""

    @classmethod
    def of(cls, task: Task, system: System) -> "Acceptance":
        start = system.evaluate(system.example)
        norm, *largest = measures(norms=[start.x], largest=[start.x, start.f])
        return cls(task, system, start, vectors.mean_of(norm, start.x), *largest)

    @property
    def is_default(self) -> bool:
        return self.task.criteria.rtol is None and self.task.criteria.atol is None

    @property
    def rtol(self) -> Array:
        rtol = self.task.criteria.rtol
        rtol = default_rtol(self.system.eps) if rtol is None else rtol
        return jnp.asarray(rtol, self.start.x[0].dtype)

    @property
    def _faint(self) -> float:
        """Below this, f may reach zero by underflow."""
        tiny = jnp.finfo(self.start_size.dtype).tiny
        return float(tiny) / default_rtol(self.system.eps)

    def residual_norm(self, f: Vector) -> Array:
        """Return the norm of f as the caller wrote it, without the scale of x."""
        if self.task.request.scale is None:
            return euclidean_norm(f)
        sizes = scale_vector(
            Space.of(self.task.request.x0, "x0"), self.task.request.scale
        )
        return euclidean_norm(times(self.system.packed.outward(f), sizes))

    def passes_outright(self, point: Evaluation, norm: Array) -> Array:
        """Apply the test that needs no slopes: the caller's own, or that of `atol`."""
        stop, atol = self.task.stop, self.task.criteria.atol
        if stop is not None:
            x, f = map(self.system.packed.outward, (point.x, point.f))
            return stop(x, f, point.aux) & jnp.isfinite(norm)
        return (
            jnp.array(False) if atol is None else (norm <= atol) & jnp.greater(atol, 0)
        )

    def least_size(self, x: Vector) -> Array:
        """No unknown counts as smaller than this, so that one may be zero."""
        rtol = where(self.rtol > 0, self.rtol, self.system.eps)
        share = jnp.minimum(_VANISHING * self.system.eps / rtol, 1)
        start = jnp.minimum(self.start_mean, 1)
        least = jnp.clip(root_mean_square(x), share * start, 1)
        return where(least > 0, least, 1)

    def sizes(self, x: Vector, least: Array, is_fine: Array | bool = False) -> Vector:
        fine = jnp.maximum(least * self.system.eps**3, jnp.finfo(least.dtype).tiny)
        least = where(jnp.asarray(is_fine), fine, least)
        return [jnp.maximum(abs(u), least) for u in x]

    def measure(
        self,
        point: Evaluation,
        step: Answer,
        weights: Vector,
        sizes: Vector,
        least: Array,
    ) -> Errors:
        (x, f, _), f0, eps = point, self.start.f, self.system.eps
        fine, scaled = self.sizes(x, least, is_fine=True), times(weights, f)
        rows = list(zip(f, f0, step.responses, strict=True))
        flags = lambda marks: [mark.astype(least.dtype) for mark in marks]
        risen = flags(abs(u) > _FALL * abs(u0) for u, u0, _ in rows)
        # An equation that the start nearly meets has nothing to be measured by.
        shares = [
            jnp.where(
                abs(u0) >= _FALL * self.start_peak, vectors.ratio(1.0, abs(u0)), 0
            )
            for u0 in f0
        ]
        norm, *largest = measures(
            norms=[scaled],
            largest=[
                over(step.u, sizes),
                over(step.u, fine),
                over(sizes, fine),
                over(step.u, self.sizes(x, least)),
                over(step.u, [jnp.maximum(abs(u), 1) for u in x]),
                scaled,
                times(weights, f0),
                times(risen, scaled),
                times(shares, f),
                times(shares, step.responses),
                flags((u == 0) & (r < self._faint) & (u0 != 0) for u, u0, r in rows),
                x,
                f,
            ],
        )
        error, own, spread, usual, coarse, worst, first = largest[:7]
        doubt, remaining, response, is_flat, size, peak = largest[7:]
        # GMRES may have passed over an unknown that is far smaller than the rest.
        hidden = where(error > 0, spread, 0) * error / _ALIKE
        has_grown = size > 2 * self.start_size
        return Errors(
            error=error,
            fine_error=where(step.is_factored, own, jnp.maximum(own, hidden)),
            usual_error=usual,
            coarse_error=coarse,
            backward=vectors.mean_of(norm, x),
            worst=worst,
            first=first,
            is_doubtful=doubt
            > where(has_grown, 0, jnp.full_like(doubt, _ROUNDING * eps)),
            remaining=remaining,
            covered=eps * response,
            has_underflowed=is_flat > 0,
            has_grown=has_grown,
            has_run_away=has_grown & (peak / _RUNAWAY > self.start_peak),
        )

    def is_settled(self, errors: Errors, step: Answer, last_error: Array) -> Array:
        """Whether the correction is within the tolerance, or can be no smaller."""
        error, tolerance, eps = errors.error, self.rtol, self.system.eps
        if self.is_default:  # A warm start moves, unless it is right to rounding.
            tolerance = where(last_error < jnp.inf, tolerance, eps / 2)
        is_rough = (error <= _ROUGHEST) & (errors.backward <= _ROUNDING * eps)
        is_rounding = (error >= _STEADY * last_error) & (
            is_rough | (error <= eps ** (1 / 3))
        )
        is_small = ((error <= tolerance) | is_rounding) & (errors.backward <= self.rtol)
        if self.is_default:  # What least squares cannot reach must be mere rounding.
            rounding = 4 * eps * min(vectors.count(step.u), 1e6) ** 0.5
            is_reached = step.is_regular | ~step.is_factored
            is_small &= is_reached | (errors.backward <= rounding)
        return is_small & self._is_earned(errors, step)

    def _is_earned(self, errors: Errors, step: Answer) -> Array:
        """Far out along a null vector, any residual is small beside x."""
        has_fallen = (4 * errors.remaining <= 1) & (errors.first >= self.system.eps)
        has_fallen &= step.is_regular | (errors.covered <= _MOST_COVERED)
        return (has_fallen | ~errors.has_grown) & step.is_solved & self._has_tolerance

    def is_far_out(self, errors: Errors) -> Array:
        """Whether x has grown until the residual is small beside it."""
        return errors.has_grown & (errors.backward <= self.system.eps**0.25)

    def rounds_to_zero(self, errors: Errors, norm: Array) -> Array:
        """Whether a step leads so far out that rounding swallows f, whatever `atol`."""
        grows = errors.has_grown | (errors.error > 1)
        is_swallowed = errors.covered * (1 + errors.error) > _MOST_COVERED
        return (norm == 0) & grows & is_swallowed & self._has_tolerance

    def passes_alone(self, point: Evaluation, step: Array, is_first: bool) -> Array:
        """Whether one unknown, with this correction, is a root beyond any doubt."""
        x, f, f0 = (abs(u[0]).reshape(()) for u in (point.x, point.f, self.start.f))
        eps, size = self.system.eps, abs(step)
        is_rounding = (size <= _ROUNDING * eps * x) & (x <= 2 * self.start_size)
        is_small = (size <= self.rtol * x) & ((f <= _FALL * f0) | is_rounding)
        is_small &= x < jnp.inf
        if is_first and self.is_default:
            is_small &= size <= eps / 2 * x
        passes = self.passes_outright(point, self.residual_norm(point.f))
        return passes | (is_small & self._has_tolerance)

    def is_refined(self, errors: Errors, step: Answer) -> Array:
        """Whether errors that were measured by fine sizes leave nothing to gain."""
        is_small = step.is_solved & (errors.error <= self.rtol)
        return is_small | (errors.worst <= _ROUNDING * self.system.eps)

    def suffices(self, backward: Array, errors: Errors) -> Array:
        """Whether a backward error will do, where no correction can be had."""
        has_fallen = jnp.maximum(backward, self.system.eps) <= _FALL * errors.first
        is_near = (backward <= self.system.eps) | (not self.is_default)
        is_near &= ~errors.has_grown
        return (backward <= self.rtol) & (has_fallen | is_near) & self._has_tolerance

    def underflows(self, last_norm: Array, norm: Array) -> Array:
        """Whether a step may have reached zero that way, before any slope can tell."""
        return (last_norm > 0) & (last_norm < self._faint) & (norm == 0)

    def may_be_noise(self, errors: Errors, step: Answer) -> Array:
        """Near zero, the rounding of f's own terms may be far above that of x."""
        is_small = (errors.coarse_error <= self.rtol) & (
            errors.worst <= 8 * errors.error
        )
        return is_small & self._is_earned(errors, step)

    def is_linear(
        self,
        point: Evaluation,
        step: Vector,
        weights: Vector,
        errors: Errors,
        is_noisy: Array,
    ) -> Array:
        """Whether f follows its slopes well beyond the correction. A root lies within.

        It does not at a pole, for sin(x) + 2 far out, or in the valley of 1e14 x^2 + 1.
        """
        error = where(is_noisy, errors.coarse_error, errors.error)
        length = jnp.clip(vectors.ratio(_FALL, error), 2, _LONG)
        length = jnp.maximum(length, vectors.ratio(_LONG * self.system.eps, error))
        beyond = self.system.evaluate(vectors.add(point.x, step, length))
        miss = times(weights, vectors.add(beyond.f, point.f, length - 1))
        # At an exact zero there is no step, and a second copy of f may round otherwise.
        return (4 * largest_entry(miss) <= length * errors.error) | (errors.worst == 0)

    @property
    def _has_tolerance(self) -> bool:
        return self.task.stop is None
