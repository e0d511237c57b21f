"""Whether a point is a root, in whatever units the equations are written."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._drivers.request import Task
from jaxaap._drivers.roots.gauge import Gauge, num_probes, root_mean_square
from jaxaap._drivers.roots.system import Evaluation, System, largest_entry, over
from jaxaap._drivers.stopping import default_rtol
from jaxaap._linalg import vectors
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector
from jaxaap._tracing.batching import batch_max

# A root at zero is met within this many eps of the start, or of one if that is less.
_VANISHING = 4
# If x has grown, the residual must have fallen to this share.
_FALL = 0.01


class Verdict(NamedTuple):
    passes: Array
    is_accurate: Array
    """Whether it would pass too if each unknown were held to its own size."""
    cost: Array


@dataclass(frozen=True)
class Acceptance:
    task: Task
    system: System
    start: Evaluation

    @property
    def is_default(self) -> bool:
        criteria = self.task.request.criteria
        return criteria.rtol is None and criteria.atol is None

    @property
    def rtol(self) -> Array:
        rtol = self.task.request.criteria.rtol
        rtol = default_rtol(self.system.eps) if rtol is None else rtol
        return jnp.asarray(rtol, self.start.x[0].dtype)

    @property
    def confirming_cost(self) -> int:
        return self.system.secant_cost * num_probes(self.start.x)

    def residual_norm(self, f: Vector) -> Array:
        """Return the norm of f as the caller wrote it, without the scale of x."""
        if self.task.request.scale is None:
            return vectors.norm(f)
        tree = self.system.to_tree(f)
        return vectors.norm(Space.of(tree, "f(x)").to_vector(tree))

    def passes_outright(self, point: Evaluation) -> Array:
        """Apply the test that needs no gauge: the caller's own, or that of `atol`."""
        request, norm = self.task.request, self.residual_norm(point.f)
        if request.stop is not None:
            x, f = map(self.system.to_tree, (point.x, point.f))
            return request.stop(x, f, point.aux) & jnp.isfinite(norm)
        atol = 0.0 if request.criteria.atol is None else request.criteria.atol
        atol = jnp.asarray(atol, norm.dtype)
        return (norm <= atol) & (atol > 0)

    def least_size(self, x: Vector) -> Array:
        """No unknown counts as smaller than this, so that one may be zero."""
        share = jnp.minimum(_VANISHING * self.system.eps / self.rtol, 1)
        start = jnp.minimum(root_mean_square(self.start.x), 1)
        return jnp.clip(root_mean_square(x), share * start, 1)

    def has_underflowed(self, point: Evaluation, gauge: Gauge) -> Array:
        """Whether an equation has gone to zero with its slope, as exp(x) does."""
        faint = jnp.finfo(gauge.trace.dtype).tiny / default_rtol(self.system.eps)
        rows = zip(point.f, gauge.responses, self.start.f, strict=True)
        counts = [((f == 0) & (r < faint) & (f0 != 0)).sum() for f, r, f0 in rows]
        return jnp.asarray(sum(counts)) > 0

    def judge(
        self, point: Evaluation, gauge: Gauge, is_due: Array, budget: Array
    ) -> Verdict:
        """Apply the test of `rtol`, if it `is_due`."""
        is_due &= self.task.request.stop is None
        error = gauge.error(point.f)
        has_size = (self.least_size(point.x) > 0) | (error == 0)
        is_near = is_due & (error <= self.rtol) & has_size
        is_near &= self._is_earned(point, gauge)
        widening = largest_entry(over(gauge.sizes, point.x))
        is_accurate = is_near & (error <= self.rtol / widening)
        is_doubtful = is_near & ~is_accurate & (budget >= self.confirming_cost)
        confirm = lambda: is_doubtful & self._holds_across_tolerance(point, gauge)
        is_confirmed = lax.cond(batch_max(is_doubtful), confirm, lambda: is_doubtful)
        cost = is_doubtful * jnp.int32(self.confirming_cost)
        return Verdict(is_accurate | is_confirmed, is_accurate, cost)

    def _is_earned(self, point: Evaluation, gauge: Gauge) -> Array:
        """A tolerance that has grown with x proves nothing, as for sin(x) + 2."""
        has_fallen = gauge.error(point.f) <= _FALL * gauge.error(self.start.f)
        return has_fallen | (vectors.norm(point.x) <= 2 * vectors.norm(self.start.x))

    def _holds_across_tolerance(self, point: Evaluation, gauge: Gauge) -> Array:
        """A slope may not last: that of sqrt(x) + 1 near zero promises a root."""
        share = jnp.maximum(self.rtol, default_rtol(self.system.eps))
        secants = self.system.secants(point, gauge.sizes, share)
        return Gauge.of(secants, gauge.sizes).error(point.f) <= 2 * share
