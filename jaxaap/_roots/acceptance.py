"""Whether a point is a root, in whatever units the equations are written."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._linalg import vectors
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector
from jaxaap._loop.request import Task
from jaxaap._loop.stopping import default_rtol
from jaxaap._roots.gauge import (
    Gauge,
    Site,
    gauging_cost,
    num_probes,
    root_mean_square,
    sizes_of,
)
from jaxaap._roots.system import (
    Evaluation,
    System,
    largest_entry,
    over,
    where_due,
)

# A root at zero is met within this many eps of the start, or of one if that is less.
_VANISHING = 4
# A residual has fallen if it is at most this share of the first.
_FALL = 0.01
# A confirming step is so many tolerances long, if that is a small share of x.
_WIDER, _WIDEST = 16, 0.01
# An unknown has run far if it has moved by this share of the most that any has.
_FAR = 1e-3
# A residual stands out from rounding if it is this many times as large.
_VISIBLE = 16


class Verdict(NamedTuple):
    passes: Array
    is_accurate: Array
    """Whether it would pass too if each unknown were held to its own size."""
    fine: Gauge
    """The gauge of those sizes."""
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
    def reserve(self) -> Array:
        """The evaluations to keep for testing where a move ends."""
        closer = self.system.action_cost * num_probes(self.start.x)
        cost = gauging_cost(self.system) + closer + self._confirming_cost
        cost += self.system.action_cost
        return (self.rtol > 0) * jnp.int32(cost)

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
        return (norm <= self._atol) & (self._atol > 0)

    def is_clear_of_rounding(self, point: Evaluation, gauge: Gauge) -> Array:
        """Whether f is surely not small just because x has grown until it rounds off.

        The gauge may be that of an earlier point.
        """
        growth = jnp.maximum(largest_entry(over(point.x, gauge.sizes)), 1)
        rounding = vectors.scale(gauge.responses, self.system.eps * growth)
        rows = zip(rounding, self.start.f, strict=True)
        hidden = [(_VISIBLE * r > jnp.abs(f0)) & (f0 != 0) for r, f0 in rows]
        is_clear = (largest_entry(hidden) == 0) | ~self._has_grown(point)
        is_clear |= self.residual_norm(rounding) <= self._atol
        return is_clear | (self.task.request.stop is not None)

    def is_resolved(
        self, site: Site, is_noisy: Array, budget: Array
    ) -> tuple[Array, Array]:
        """Whether a small f means anything here, and what it cost to find out.

        Where x has grown until rounding or `rtol` covers an equation's first residual,
        the rest must hold it in place: f must answer to the unknowns that have run far.
        """
        point, slopes, gauge = site
        error, rounding = gauge.error(point.f), _VISIBLE * self.system.eps
        is_covered = (error <= self.rtol) & self._has_grown(point) & ~is_noisy
        is_covered &= ~(self._has_every_row_fallen(point) | self.passes_outright(point))
        is_clear = self.is_clear_of_rounding(point, gauge) & ~is_covered

        def is_held() -> Array:
            way = vectors.subtract(point.x, self.start.x)
            least = _FAR * largest_entry(way)
            answer = gauge.error(slopes([u * (jnp.abs(u) >= least) for u in way]))
            return (answer >= rounding) & (~is_covered | (error <= _FALL * answer))

        cost = jnp.int32(self.system.action_cost)
        is_due = ~is_clear & (gauge.error(self.start.f) >= rounding) & (budget >= cost)
        return where_due(is_due, is_held, is_clear), is_due * cost

    def least_size(self, x: Vector, is_noisy: Array) -> Array:
        """No unknown counts as smaller than this, so that one may be zero."""
        share = jnp.minimum(_VANISHING * self.system.eps / self.rtol, 1)
        start = jnp.where(is_noisy, 1, jnp.minimum(root_mean_square(self.start.x), 1))
        return jnp.clip(root_mean_square(x), share * start, 1)

    def has_underflowed(self, point: Evaluation, gauge: Gauge) -> Array:
        """Whether an equation has gone to zero with its slope, as exp(x) does."""
        faint = jnp.finfo(gauge.trace.dtype).tiny / default_rtol(self.system.eps)
        rows = zip(point.f, gauge.responses, self.start.f, strict=True)
        counts = [((f == 0) & (r < faint) & (f0 != 0)).sum() for f, r, f0 in rows]
        return jnp.asarray(sum(counts)) > 0

    def judge(
        self, site: Site, is_due: Array, is_noisy: Array, budget: Array
    ) -> Verdict:
        """Apply the test of `rtol`, if it `is_due`.

        Every unknown counts as at least `least_size`. A point that passes only for
        that, or by an equation that has hardly fallen, must be confirmed.
        """
        point, _, gauge = site
        error, least = gauge.error(point.f), self.least_size(point.x, is_noisy)
        is_near = is_due & (error <= self.rtol) & ((least > 0) | (error == 0))
        is_near &= self._is_earned(point, gauge) | is_noisy
        is_near &= self.task.request.stop is None

        # A response shrinks at most as the sizes do, which often settles it.
        is_accurate = error <= self.rtol / largest_entry(over(gauge.sizes, point.x))
        is_accurate |= error == 0
        fine_cost = self.system.action_cost * num_probes(point.x)
        looks_closer = is_near & ~is_accurate & (budget >= fine_cost)
        sizes = sizes_of(point.x, self.system.eps * least)
        fine = where_due(looks_closer, lambda: Gauge.of(site.slopes, sizes), gauge)
        is_accurate |= looks_closer & (fine.error(point.f) <= self.rtol)
        cost = looks_closer * jnp.int32(fine_cost)

        is_plain = is_accurate & self._has_every_row_fallen(point)
        is_doubtful = is_near & ~is_plain & (budget - cost >= self._confirming_cost)
        passed = vectors.select(is_accurate, fine, gauge)
        confirm = lambda: self._holds_across_tolerance(point, passed, fine)
        passes = where_due(is_doubtful, confirm, is_near & is_plain)
        cost += is_doubtful * jnp.int32(self._confirming_cost)
        return Verdict(passes, is_accurate, fine, cost)

    @property
    def _atol(self) -> Array:
        atol = self.task.request.criteria.atol
        return jnp.asarray(0.0 if atol is None else atol, self.start.x[0].dtype)

    @property
    def _confirming_cost(self) -> int:
        return self.system.secant_cost * num_probes(self.start.x)

    def _is_earned(self, point: Evaluation, gauge: Gauge) -> Array:
        """A tolerance that has grown with x proves nothing, unless f has fallen."""
        has_fallen = gauge.error(point.f) <= _FALL * gauge.error(self.start.f)
        return has_fallen | ~self._has_grown(point)

    def _has_grown(self, point: Evaluation) -> Array:
        return vectors.norm(point.x) > 2 * vectors.norm(self.start.x)

    def _has_every_row_fallen(self, point: Evaluation) -> Array:
        rows = zip(point.f, self.start.f, strict=True)
        return largest_entry([jnp.abs(f) > _FALL * jnp.abs(f0) for f, f0 in rows]) == 0

    def _holds_across_tolerance(
        self, point: Evaluation, gauge: Gauge, fine: Gauge
    ) -> Array:
        """Whether real steps move f as its slopes promise.

        They fall short beside a pole, for sqrt(x) + 1 near zero, and for sin(x) + 2 far
        out. They go far beyond for 1e14 * x**2 + 1, whose valley is narrower than they.
        """
        tolerance = jnp.maximum(self.rtol, default_rtol(self.system.eps))
        share = jnp.maximum(jnp.minimum(_WIDER * tolerance, _WIDEST), tolerance)
        real = Gauge.of(self.system.secants(point, gauge.sizes, share), gauge.sizes)
        holds = real.error(point.f) <= 2 * tolerance
        if not self.system.is_small:  # Among many equations, some have a kink nearby.
            return holds
        responses = (real.responses, gauge.responses, fine.responses)
        in_valley = [
            (r > 4 * g)
            & (jnp.abs(f) > jnp.maximum(_FALL * jnp.abs(f0), tolerance * own))
            for f, f0, r, g, own in zip(point.f, self.start.f, *responses, strict=True)
        ]
        return holds & (largest_entry(in_valley) == 0)
