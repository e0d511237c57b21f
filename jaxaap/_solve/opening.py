"""A bare loop of plain steps, for as long as it should end a solve sooner than mixing.

It ends the solve only in the plain case. Any doubt is left to the main loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap.sweep import Map, Point, measure
from jaxaap._jax.barriers import stored
from jaxaap._jax.batching import in_loop
from jaxaap._jax.loops import while_any
from jaxaap._jax.platforms import may_skip
from jaxaap._jax.scalars import where
from jaxaap._jax.stragglers import if_any
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._solve.entries import Entries, examine, goal
from jaxaap._solve.history import History, recorded
from jaxaap._solve.status import Status, status_of
from jaxaap._solve.stopping import First, Judge, Outcome, default_rtol

# With no tolerance, the entries are tested once the norm is within this of their goal.
_NEAR = 16
# It gives way after so many horizons, since a rate may keep promising in vain.
_HORIZONS = 3


class _Walk(NamedTuple):
    point: Point
    aux: Any
    num_evals: Array
    goes_on: Array
    passes: Array
    history: History | None


def open_plainly(
    g: Map, x0: Vector, judge: Judge, horizon: int, reads: Any, history: History | None
) -> tuple[Outcome, Vector, First]:
    """Return the outcome, which may still be running, its image and the first norms."""
    gx, aux = g(x0)
    start = measure(x0, gx)
    zero = jnp.zeros_like(start.size)
    first, eps = First(zero, zero).or_of(start), judge.eps
    most = jnp.minimum(judge.max_evals, _HORIZONS * horizon)

    unit = vectors.normaliser(start.size + start.residual_norm)

    def measured(x: Vector, gx: Vector) -> Point:
        """Take the norms in one pass. A square that underflows counts as too large."""
        scaled = [vectors.scale(v, unit) for v in (vectors.subtract(gx, x), x)]
        squares, extent = vectors.dots([(v, v) for v in scaled])
        hidden = jnp.finfo(unit.dtype).tiny * vectors.count(x)
        squares = where(extent < jnp.inf, squares + hidden, jnp.nan)
        return Point(x, gx, jnp.sqrt(squares) / unit, jnp.sqrt(extent) / unit)

    def limit(point: Point) -> Array:
        if judge.tests_entries:
            return _NEAR * goal(eps) * point.size
        return jnp.minimum(judge.limit(first, point.size), judge.criteria.cap)

    def passes(point: Point, aux: Any) -> Array:
        is_small = point.residual_norm <= limit(point)
        is_small &= eps * point.size <= judge.criteria.cap
        if judge.stop is not None:
            is_small |= judge.stop(point, aux) & jnp.isfinite(point.residual_norm)
        return is_small

    def two_steps(walk: _Walk, moves: Array) -> _Walk:
        x = stored(vectors.select(moves, g(walk.point.gx)[0], walk.point.x))
        gx, aux = g(x)
        count = where(moves, walk.num_evals + 2, walk.num_evals)
        point = measured(x, gx)
        norms = vectors.select(moves, point[2:4], walk.point[2:4])
        point, history = Point(x, gx, *norms), recorded(walk.history, norms[0], count)
        return walk._replace(point=point, aux=aux, num_evals=count, history=history)

    def approach(_: Array, before: _Walk) -> _Walk:
        walk = two_steps(before, in_loop(before.goes_on))
        norm, is_done = walk.point.residual_norm, passes(walk.point, walk.aux)
        rate = vectors.ratio(norm, before.point.residual_norm)
        # A short budget is kept for mixing, unless the end is near.
        near = lax.integer_pow(rate, horizon // 10)
        fall = where(
            judge.max_evals - walk.num_evals < horizon, near, lax.integer_pow(near, 5)
        )
        target = (
            default_rtol(eps) * walk.point.size if judge.stop else limit(walk.point)
        )
        goes_on = before.goes_on & ~is_done & (norm * fall <= target) & (rate < 1)
        return walk._replace(
            goes_on=goes_on & (walk.num_evals + 2 <= most), passes=is_done
        )

    is_done = passes(start, aux)
    goes_on = ~is_done & jnp.isfinite(start.residual_norm) & (most > 2)
    history = recorded(history, start.residual_norm, jnp.int32(1))
    walk = _Walk(start, aux, jnp.int32(1), goes_on, is_done, history)
    walk = while_any(lambda walk: walk.goes_on, approach, walk, reads)

    def settle(_: Array, carry: tuple[_Walk, Entries]) -> tuple[_Walk, Entries]:
        walk, entries = carry
        is_small = walk.point.residual_norm <= default_rtol(eps) * walk.point.size
        entries, finding = examine(
            entries, walk.point, is_small, first[0], walk.num_evals, eps
        )
        is_done = where(walk.goes_on, finding.is_accurate, walk.passes)
        goes_on = walk.goes_on & is_small & ~is_done & (walk.num_evals + 2 <= end)
        walk = walk._replace(goes_on=goes_on, passes=is_done)
        advance = lambda walk: two_steps(walk, walk.goes_on)
        return if_any(advance, walk, may_skip(goes_on)), entries

    if judge.tests_entries:
        end, entries = (
            jnp.minimum(judge.max_evals - 1, walk.num_evals + horizon),
            Entries.start(x0),
        )
        peaks = [
            jnp.fmax(p, abs(u))
            for p, u in zip(entries.peaks, start.residual, strict=True)
        ]
        carry = walk._replace(goes_on=walk.passes), entries._replace(peaks=peaks)
        walk, _ = while_any(lambda carry: carry[0].goes_on, settle, carry, reads)

    has_helped = walk.passes | (walk.point.residual_norm < start.residual_norm)
    point, aux = vectors.select(has_helped, (walk.point, walk.aux), (start, aux))
    status = status_of(
        (walk.num_evals >= judge.max_evals, Status.MAX_EVALS),
        (~jnp.isfinite(start.residual_norm), Status.NON_FINITE),
        (walk.passes, Status.CONVERGED),
    )
    outcome = Outcome(
        point.x,
        aux,
        point.residual_norm,
        point.size,
        status,
        walk.num_evals,
        walk.history,
    )
    return outcome, point.gx, first
