"""Whether a point is a root, in whatever units the equations are written.

The *error* of a point is Newton's correction, over the sizes of the unknowns. Its
*backward error* is the residual, over the response abs(J) @ sizes of each equation.

Neither shows that a singular system has no root. Least squares leaves a residual
outside the range of J, and x may drift along a null vector until any residual is small
beside it. So that residual must be at rounding level where it is first met. If it is
not, no later point passes whose rounding error would hide it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._jax.xla import where
from jaxaap._linalg import vectors
from jaxaap._linalg.equilibrated import Answer
from jaxaap._linalg.reductions import (
    dot,
    largest_entry,
    mean_of,
    measures,
    root_mean_square,
    sum_of,
)
from jaxaap._linalg.rounding import LAST_DIGIT, MAP_ROUNDING, default_rtol
from jaxaap._linalg.vectors import Vector, over, times
from jaxaap._roots.system import Evaluation, System
from jaxaap._solve.task import Task

# A root at zero is met within this many eps of the start, or of one if that is less.
_VANISHING = 4
# A residual has fallen if it is at most this fraction of the first.
_REDUCTION = 0.01
# A residual outside the range of J is rounding below so many eps of its terms, or below
# this multiple of the measured noise.
_INCONSISTENCY, _NOISE = 0.5, 16
# Rounding above this fraction of a residual hides whether that has been removed.
_HIDDEN = 1 / 16
# A correction that is no smaller than this fraction of the last is rounding too.
_STEADY = 0.9
# With a larger error, no residual is small enough.
_LARGEST_ERROR = 0.1
# A confirming step is up to so many corrections long, and as many times the rounding.
_LONG = 64
# Unknowns within this factor of each other are of a like size.
_ALIKE = 16
# The search has diverged once x has grown, and f by this factor.
_DIVERGENCE = 1e3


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
    """The worst backward error at the start, in the same units."""
    needs_confirming: Array
    """Whether an equation may be small only beside a steep slope, as at a pole."""
    is_inconsistent: Array
    """Whether least squares leaves more than the rounding of the terms explains."""
    hiding_size: Array
    """The size of x above which rounding would hide the inconsistency, or zero."""
    reduction: Array
    """The largest ratio of an equation's residual to its first."""
    rounding: Array
    """The largest ratio of an equation's rounding to its first residual."""
    has_underflowed: Array
    """Whether an equation has gone to zero with its slope, as exp(x) does."""
    has_grown: Array
    is_far_out: Array
    """Whether x has grown until the residual is small beside it."""
    is_hidden: Array
    """Whether rounding would hide an inconsistency found earlier."""
    has_diverged: Array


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
        return cls(task, system, start, mean_of(norm, start.x), *largest)

    @property
    def is_default(self) -> bool:
        return self.task.criteria.rtol is None and self.task.criteria.atol is None

    @property
    def rtol(self) -> Array:
        rtol = self.task.criteria.rtol
        rtol = default_rtol(self.system.eps) if rtol is None else rtol
        return jnp.asarray(rtol, self.start.x[0].dtype)

    @property
    def _near_underflow(self) -> float:
        """Below this, f may reach zero by underflow."""
        tiny = jnp.finfo(self.start_size.dtype).tiny
        return float(tiny) / default_rtol(self.system.eps)

    def residual_norm(self, f: Vector) -> Array:
        """Return the norm of f as the caller wrote it, without the scale of x."""
        if self.task.scaling is not None:
            f = self.task.scaling.outward(self.system.packed.outward(f))
        return measures(norms=[f])[0]

    def passes_outright(self, point: Evaluation, norm: Array) -> Array:
        """Apply the test that needs no slopes: the caller's own, or that of `atol`."""
        stop, atol = self.task.stop, self.task.criteria.atol
        if stop is not None:
            x, f = map(self.system.packed.outward, (point.x, point.f))
            return stop(x, f, point.aux) & jnp.isfinite(norm)
        if atol is None:
            return jnp.array(False)
        return (norm <= atol) & jnp.greater(atol, 0)

    def least_size(self, x: Vector) -> Array:
        """No unknown counts as smaller than this, so that one may be zero."""
        rtol = where(self.rtol > 0, self.rtol, self.system.eps)
        factor = jnp.minimum(_VANISHING * self.system.eps / rtol, 1)
        start = jnp.minimum(self.start_mean, 1)
        least = jnp.clip(root_mean_square(x), factor * start, 1)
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
        hiding_size: Array,
    ) -> Errors:
        (x, f, _), f0, eps = point, self.start.f, self.system.eps
        fine, scaled = self.sizes(x, least, is_fine=True), times(weights, f)
        rows = list(zip(f, f0, step.responses, strict=True))
        flags = lambda marks: [mark.astype(least.dtype) for mark in marks]
        is_unreduced = flags(abs(u) > _REDUCTION * abs(u0) for u, u0, _ in rows)
        # An equation that the start nearly meets has no reduction to measure.
        units = [
            jnp.where(
                abs(u0) >= _REDUCTION * self.start_peak, vectors.ratio(1.0, abs(u0)), 0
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
                times(is_unreduced, scaled),
                times(units, f),
                times(units, step.responses),
                flags(
                    (u == 0) & (r < self._near_underflow) & (u0 != 0)
                    for u, u0, r in rows
                ),
                x,
                f,
            ],
        )
        error, own, spread, usual, coarse, worst, first = largest[:7]
        unreduced, reduction, response, is_flat, size, peak = largest[7:]
        # GMRES may have passed over an unknown that is far smaller than the rest.
        hidden = where(error > 0, spread, 0) * error / _ALIKE
        has_grown = size > 2 * self.start_size
        backward = mean_of(norm, x)
        allowed = jnp.maximum(0 if self.is_default else self.rtol, _INCONSISTENCY * eps)
        is_inconsistent = step.inconsistency > allowed
        hiding = jnp.maximum(size, least) * step.inconsistency * (_HIDDEN / eps)
        floor = where(has_grown, 0, jnp.full_like(unreduced, LAST_DIGIT * eps))
        return Errors(
            error=error,
            fine_error=where(step.is_factored, own, jnp.maximum(own, hidden)),
            usual_error=usual,
            coarse_error=coarse,
            backward=backward,
            worst=worst,
            first=first,
            needs_confirming=unreduced > floor,
            is_inconsistent=is_inconsistent,
            hiding_size=where(is_inconsistent, hiding, 0),
            reduction=reduction,
            rounding=eps * response,
            has_underflowed=is_flat > 0,
            has_grown=has_grown,
            is_far_out=has_grown & (backward <= eps ** (1 / 3)),
            is_hidden=(hiding_size > 0) & (jnp.maximum(size, least) > hiding_size),
            has_diverged=has_grown & (peak / _DIVERGENCE > self.start_peak),
        )

    def has_converged(self, errors: Errors, step: Answer, last_error: Array) -> Array:
        """Whether the correction is within the tolerance, or can be no smaller."""
        error, tolerance, eps = errors.error, self.rtol, self.system.eps
        if self.is_default:  # A warm start moves, unless it is right to rounding.
            tolerance = where(last_error < jnp.inf, tolerance, eps / 2)
        is_backward_stable = (error <= _LARGEST_ERROR) & (
            errors.backward <= LAST_DIGIT * eps
        )
        is_rounding = is_backward_stable | (error <= eps ** (1 / 3))
        is_rounding &= error >= _STEADY * last_error
        is_small = ((error <= tolerance) | is_rounding) & (errors.backward <= self.rtol)
        if self.is_default and self.task.is_conserved:
            # Bounds may shut out the totals, and leave a residual that no step removes.
            rounding = MAP_ROUNDING * eps * min(vectors.count(step.u), 1e6) ** 0.5
            is_small &= ~step.is_factored | (errors.backward <= rounding)
        return is_small & self._is_trusted(errors, step) & self._uses_own_test

    def is_at_rounding(self, errors: Errors, step: Answer) -> Array:
        """Whether only a tolerance below rounding keeps the point from passing."""
        is_small = errors.backward <= default_rtol(self.system.eps)
        is_small &= (errors.error <= _LARGEST_ERROR) & ~errors.is_inconsistent
        return is_small & self._is_trusted(errors, step) & (not self.is_default)

    def _is_trusted(self, errors: Errors, step: Answer) -> Array:
        """Whether to believe the correction. If x has grown, f must have fallen."""
        has_fallen = (4 * errors.reduction <= 1) & (errors.first >= self.system.eps)
        has_fallen &= step.is_regular | (errors.rounding <= _HIDDEN)
        return (has_fallen | ~errors.has_grown) & ~errors.is_hidden & step.is_solved

    def is_false_zero(self, errors: Errors, last_norm: Array, norm: Array) -> Array:
        """Whether a step reaches f = 0 by underflow, or by cancellation far out."""
        grows = errors.has_grown | (errors.error > 1)
        cancels = grows & (errors.rounding * (1 + errors.error) > _HIDDEN)
        underflows = (last_norm > 0) & (last_norm < self._near_underflow)
        return (norm == 0) & (cancels | underflows) & self._uses_own_test

    def passes_alone(self, point: Evaluation, step: Array, is_first: bool) -> Array:
        """Whether one unknown, with this correction, is a root with no other test."""
        x, f, f0 = (abs(u[0]).reshape(()) for u in (point.x, point.f, self.start.f))
        eps, size = self.system.eps, abs(step)
        is_rounding = (size <= LAST_DIGIT * eps * x) & (x <= 2 * self.start_size)
        is_small = (size <= self.rtol * x) & ((f <= _REDUCTION * f0) | is_rounding)
        is_small &= x < jnp.inf
        if is_first and self.is_default:
            is_small &= size <= eps / 2 * x
        passes = self.passes_outright(point, self.residual_norm(point.f))
        return passes | (is_small & self._uses_own_test)

    def is_refined(self, errors: Errors, step: Answer) -> Array:
        """Whether the errors pass when measured by the fine sizes."""
        is_small = step.is_solved & (errors.error <= self.rtol)
        return is_small | (errors.worst <= LAST_DIGIT * self.system.eps)

    def suffices(
        self, backward: Array, errors: Errors, step: Answer, is_first_attempt: Array
    ) -> Array:
        """Whether a backward error passes, where no further correction can be made."""
        eps = self.system.eps
        has_fallen = jnp.maximum(backward, eps) <= _REDUCTION * errors.first
        # Later attempts stray to where any residual is small beside x.
        has_fallen &= is_first_attempt | step.is_regular | ~errors.has_grown
        is_near = ((backward <= eps) | (not self.is_default)) & ~errors.has_grown
        # By default, only rounding excuses a residual that GMRES cannot remove.
        tolerance = where(
            step.is_solved | (not self.is_default), self.rtol, LAST_DIGIT * eps
        )
        is_refuted = step.is_solved & (errors.error > _LARGEST_ERROR)
        is_refuted |= errors.is_inconsistent | errors.is_hidden
        is_small = (backward <= tolerance) & (has_fallen | is_near)
        return is_small & ~is_refuted & self._uses_own_test

    def may_be_noise(self, errors: Errors, step: Answer) -> Array:
        """Near zero, the rounding of f's own terms may be far above that of x."""
        is_small = errors.coarse_error <= self.rtol
        is_small &= errors.worst <= 8 * errors.error
        return is_small & self._is_trusted(errors, step) & self._uses_own_test

    def confirms(
        self,
        point: Evaluation,
        step: Answer,
        weights: Vector,
        errors: Errors,
        is_noisy: Array,
    ) -> Array:
        """Test the linear model by one evaluation, well beyond the correction.

        If the model holds that far, a root lies within. It fails at a pole, for
        sin(x) + 2 far out, or in the valley of 1e14 x^2 + 1. No step changes f along a
        left null vector, so the change that is seen there measures the noise of f.
        """
        error = where(is_noisy, errors.coarse_error, errors.error)
        length = jnp.clip(vectors.ratio(_REDUCTION, error), 2, _LONG)
        length = jnp.maximum(length, vectors.ratio(_LONG * self.system.eps, error))
        beyond = self.system.evaluate(vectors.add(point.x, step.u, length))
        change = times(weights, vectors.subtract(beyond.f, point.f))
        model_error = vectors.add(change, times(weights, point.f), length)
        is_linear = 4 * largest_entry(model_error) <= length * errors.error
        null = [vectors.ratio(u, errors.worst) for u in step.null_residual]
        products = times(null, change)
        noise, leak = sum_of(products), sum_of(list(map(jnp.abs, products)))
        null_residual = dot(null, step.null_residual)
        # The null vector is itself known only to rounding.
        noise = abs(noise) - _NOISE * self.system.eps * leak
        is_confirmed = is_linear | ~(errors.needs_confirming | is_noisy)
        is_confirmed &= (null_residual <= _NOISE * noise) | ~errors.is_inconsistent
        # At an exact zero there is no step, and a second copy of f may round otherwise.
        return is_confirmed | (errors.worst == 0)

    @property
    def _uses_own_test(self) -> bool:
        return self.task.stop is None
