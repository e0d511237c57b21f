"""The length of Newton's step: backtracking, and long steps down an exponential.

Far up c exp(x), Newton's step is one unit long and divides f by e, however far off the
root is. Solving J u = -s f instead divides it by exp(s). So each equation has a
*stretch* s, which grows for as long as that equation falls as predicted. The other
equations keep s = 1, and so hold as they do in Newton's step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._jax.batching import while_any
from jaxaap._jax.xla import stored, where
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import dot, mean_of, measures
from jaxaap._linalg.vectors import Vector
from jaxaap._roots.system import Evaluation, System

# The most evaluations in one line search.
_TRIALS = 10
# A step that reverses more than this fraction of the residual is too long. Under a
# square-root law a whole step reverses all of it, and half a step removes it.
_OVERSHOOT = 0.5

# The relative error in log(f) that still counts as exponential decay.
_TOLERANCE = 0.03
# The growth of a stretch in one step, and its limit, which a line search can undo.
_GROWTH, _LONGEST = 4, 256
# No equation is asked to move by more than this fraction of its response.
_REACH = 0.5


class Line(NamedTuple):
    """A step, and the conditions for accepting a point along it."""

    step: Vector
    weights: Vector
    """The scaling of the equations."""
    backward: Array
    """The weighted residual where it begins."""
    stretch: Vector
    """If any exceeds one, only those equations have to fall."""
    longest: Array
    """The greatest multiple of the step to try, but in a first, damped trial."""
    may_rise: Array
    """Whether any finite residual is accepted."""
    tolerance: Array
    """A weighted residual up to this is accepted without a reduction."""
    may_clip: Array | bool
    """Whether the projection may move a point."""


class Move(NamedTuple):
    point: Evaluation
    backward: Array
    reduction: Array
    """The new residual over the old."""
    length: Array
    has_moved: Array
    cost: Array


def line_search(
    system: System, start: Evaluation, line: Line, length: Array, budget: Array
) -> Move:
    """Try `length` times the step, and then less, until the residual falls."""
    limit = jnp.minimum(budget, _TRIALS)
    unit = [
        vectors.ratio(u, line.backward) for u in vectors.times(line.weights, start.f)
    ]

    def attempt(_: Array, carry: tuple[Move, Array]) -> tuple[Move, Array]:
        move, length = carry
        wanted = vectors.add(start.x, line.step, length)
        point = system.evaluate(wanted)
        scaled = vectors.times(line.weights, point.f)
        cuts = vectors.subtract(point.x, wanted)
        ratios = stretched_ratios(line.stretch, start.f, point.f)
        norm, size, cut, stretched = measures(
            norms=[scaled], largest=[point.x, cuts, ratios]
        )
        backward = mean_of(norm, scaled)
        reduction = vectors.ratio(backward, line.backward)
        along = dot(unit, scaled) / sum(u.size for u in unit)
        is_accepted = (reduction < 1 - 1e-4 * length) | (backward <= line.tolerance)
        is_accepted = line.may_rise | (
            is_accepted & (along >= -_OVERSHOOT * line.backward)
        )
        is_accepted = where(stretched > 0, stretched < 1, is_accepted)
        reduction = where(stretched > 0, stretched, reduction)
        is_accepted &= jnp.isfinite(backward + size) & ~system.is_worse(
            point.x, start.x
        )
        if line.may_clip is not True:
            is_accepted &= line.may_clip | (cut <= system.eps * size)
        is_open = _is_open(move, limit)
        following = jnp.minimum(_shorter(length, reduction), line.longest)
        is_accepted, following = stored((is_accepted & is_open, following))
        trial = Move(point, backward, reduction, length, is_accepted, move.cost)
        move = vectors.select(is_accepted, trial, move)
        return move._replace(cost=move.cost + is_open), following

    one = jnp.ones_like(length)
    first = Move(start, line.backward, one, 0 * one, jnp.array(False), jnp.int32(0))
    length = where(line.may_rise, jnp.minimum(length, line.longest), length)
    return while_any(lambda u: _is_open(u[0], limit), attempt, (first, length))[0]


def _is_open(move: Move, limit: Array) -> Array:
    return ~move.has_moved & (move.cost < limit)


def _shorter(length: Array, reduction: Array) -> Array:
    """Return where a parabola through the squared residuals is least, within bounds."""
    factor = vectors.ratio(length, jnp.square(reduction) - 1 + 2 * length)
    return length * where(jnp.isfinite(reduction), jnp.clip(factor, 0.1, 0.5), 0.5)


def next_stretch(
    stretch: Vector, length: Array, old: Vector, new: Vector, weights: Vector
) -> Vector:
    """Return the stretches, after `length` times a step took f from `old` to `new`.

    Among many equations a few fall by e by chance, so the largest must be one of them.
    """

    def of_leaf(s: Array, old: Array, new: Array, weight: Array) -> Array:
        decay = _log(abs(old)) - _log(jnp.sign(old) * new)
        is_exponential = (s >= 1) & (abs(decay - s) < _TOLERANCE * s)
        # For exp(x), the response over the residual was x, which has since lost s.
        reach = (_REACH * (vectors.ratio(1.0, weight * abs(old)) - s)).clip(1, _LONGEST)
        return jnp.where(is_exponential, jnp.minimum(_GROWTH * s, reach), 1)

    stretch = list(map(of_leaf, vectors.scale(stretch, length), old, new, weights))
    stretched = [jnp.where(s > 1, f, 0) for s, f in zip(stretch, old, strict=True)]
    largest_stretched, largest = measures(largest=[stretched, old])
    return [jnp.where(largest_stretched == largest, s, 1) for s in stretch]


def stretched_ratios(stretch: Vector, old: Vector, new: Vector) -> Vector:
    """Return new / old for the stretched equations, and zero for the others.

    An equation that has reached zero or passed it gets one, as if it had not fallen:
    beyond its root an exponential is flat, and has no slope to lead back.
    """

    def of_leaf(s: Array, old: Array, new: Array) -> Array:
        kept = jnp.sign(old) * new
        ratio = jnp.where(kept > 0, vectors.ratio(kept, abs(old)), 1)
        return jnp.where(s > 1, ratio.clip(min=jnp.finfo(ratio.dtype).eps), 0)

    return list(map(of_leaf, stretch, old, new))


def _log(u: Array) -> Array:
    return jnp.log(jnp.maximum(u, jnp.finfo(u.dtype).tiny))
