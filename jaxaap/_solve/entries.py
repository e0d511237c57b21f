"""The test with no tolerance: each entry is near rounding, or has stopped improving.

A residual that is small beside norm(x) can hide a small entry, a seed that grows, or a
warm start on a slow map. So once the norm is small, the residual of each entry is taken
relative to that entry. The solve goes on until those are near eps. Rounding in g may
keep them above it, so it also ends when they no longer fall and no entry drifts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._aap import Point
from jaxaap._jax.xla import stored, where
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import dot, largest_entry, mean_of, sum_of
from jaxaap._linalg.rounding import LAST_DIGIT
from jaxaap._linalg.vectors import Vector, without_infinities
from jaxaap._methods.base import Metric

# The error has fallen if it is at most this fraction of the least so far.
_REDUCTION = 0.7
# The worst entry may be this many times the root mean square.
_WORST = 8
# The evaluations to wait for a fall: if the error may be rounding, and otherwise.
_SHORT_WAIT, _LONG_WAIT = 6, 30
# Above this error x is itself rounding noise, so the error fluctuates at random.
_NO_DIGITS = 0.03


def goal(eps: float) -> float:
    """Return the relative residual to reach: eps in float32, and 80 eps in float64."""
    return max(eps, eps**0.75 / 100)


class Entries(NamedTuple):
    peaks: Vector
    """The largest that each entry's start and residual have been."""
    mark: Vector
    """The point at which the error last fell, or the wait began again."""
    drifts: Vector
    """Which entries have since moved steadily in the direction of their residuals."""
    marked_at: Array
    least: Array
    """The error at the mark. It is infinite until the norm is small."""
    norm: Array
    """The residual norm there, which the mix may lower while the error rises."""
    is_weighted: Array
    """Whether the mix is to minimise the relative residuals."""
    reduction: Array
    """The goal over the last error."""

    @classmethod
    def start(cls, x: Vector) -> "Entries":
        number = lambda value: jnp.asarray(value, x[0].dtype)
        drifts = [jnp.zeros_like(u, bool) for u in x]
        at_mark = jnp.int32(0), number(jnp.inf), number(0)
        return cls(_magnitudes(x), x, drifts, *at_mark, jnp.array(False), number(0))


class EntryResult(NamedTuple):
    is_accurate: Array
    """Whether the solve ends with success at this point."""
    is_best: Array
    suffices: Array
    """Whether the best point counts as a success if the solve cannot go on."""
    largest: Array
    metric: Metric


def check_entries(
    entries: Entries,
    point: Point,
    is_small: Array,
    first_norm: Array,
    count: Array,
    eps: float,
) -> tuple[Entries, EntryResult]:
    """Test a point, after `count` evaluations. Its norm may be small, or not yet."""
    x, f, norm = _magnitudes(point.x), point.residual, point.residual_norm
    peaks = [jnp.fmax(p, abs(u)) for p, u in zip(entries.peaks, f, strict=True)]
    peaks = vectors.select(norm <= first_norm, peaks, entries.peaks)
    largest, tiny = stored(largest_entry(x)), jnp.finfo(norm.dtype).tiny
    # An entry below sqrt(eps) times its own peak may be a rounding error.
    floors = [
        eps**0.5 * jnp.minimum(p, largest) + (eps**2 * largest + tiny) for p in peaks
    ]
    sizes = vectors.add(x, floors)
    relative = vectors.over(f, sizes)

    idle = count - entries.marked_at
    pace = idle.astype(norm.dtype) / 4
    travel = vectors.over(vectors.change(point.x, entries.mark), sizes)
    parts = zip(entries.drifts, travel, relative, point.x, floors, strict=True)
    drifts = [
        was
        & (t * r >= pace * r * r)
        & (abs(r) > goal(eps))
        & ((u * r >= 0) | (abs(u) > low))
        for was, t, r, u, low in parts
    ]
    unit = vectors.normaliser(largest)
    extent = sum_of([jnp.square(unit * u) for u in sizes])
    squares = jnp.minimum(dot(relative, relative), jnp.finfo(norm.dtype).max)
    mean = mean_of(jnp.sqrt(squares), x)
    error = jnp.maximum(mean, largest_entry(relative) / _WORST)
    level, least = jnp.maximum(norm, LAST_DIGIT * eps * point.size), entries.least
    # As a sum, this shares one all-reduce with those above.
    num_drifting = sum_of([u.astype(norm.dtype) for u in drifts])
    is_moving = (num_drifting > 0) | (level < _REDUCTION * entries.norm)

    has_fallen = error < _REDUCTION * least
    wait = jnp.maximum(_SHORT_WAIT, count >> 2)
    wait = where(least <= eps**0.5, wait, jnp.maximum(_LONG_WAIT, count >> 1))
    is_typical = (error <= 2 * least) | (least > _NO_DIGITS)
    has_stalled = (idle >= wait) & ~(has_fallen | is_moving) & is_typical
    is_accurate = is_small & ((error <= goal(eps)) | has_stalled)
    marks = is_small & (has_fallen | (idle >= jnp.maximum(wait, _LONG_WAIT)))
    least = where(marks, error, least)
    # An entry that still drifts may have an error of many times its residual.
    is_far = least > 8 * eps**0.5 / (count + 1).astype(norm.dtype)
    is_far |= (least > 8 * goal(eps)) & (100 * norm > first_norm)
    is_far &= is_moving | (entries.least == jnp.inf)
    suffices = (least <= eps**0.5) & ~is_far
    is_best = is_accurate | (marks & (has_fallen | is_moving))
    small_ones_lag = is_small & (mean * jnp.sqrt(extent) > 4 * unit * norm)
    marks, is_weighted = stored((marks, entries.is_weighted | small_ones_lag))

    entries = Entries(
        peaks,
        vectors.select(marks, point.x, entries.mark),
        [u | marks for u in drifts],
        where(marks, count, entries.marked_at),
        least,
        where(marks, level, entries.norm),
        is_weighted,
        where(is_small, vectors.ratio(goal(eps), error), 0),
    )
    weights = [jnp.where(is_weighted, largest / u, 1) for u in sizes]
    root = 1 / mean_of(jnp.ones_like(norm), x)
    norms = (largest * jnp.sqrt(squares), largest * root), (norm, point.size)
    metric = Metric(weights, *vectors.select(is_weighted, *norms))
    return entries, EntryResult(is_accurate, is_best, suffices, largest, metric)


def _magnitudes(x: Vector) -> Vector:
    """An infinite entry has no size."""
    return list(map(abs, without_infinities(x)))
