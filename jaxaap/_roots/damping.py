"""How much of Newton's step to take."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._jax.batching import batch_max
from jaxaap._jax.meshes import varying_like
from jaxaap._jax.scalars import settled, where
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import measures
from jaxaap._linalg.vectors import Vector
from jaxaap._roots import exponentials
from jaxaap._roots.system import Evaluation, System

_TRIALS = 10
# A step that reverses more than this fraction of the residual is too long. Under a
# square-root law a whole step reverses all of it, and half a step removes it.
_OVERSHOOT = 0.5


class Line(NamedTuple):
    """A step, and what is asked of a point along it."""

    step: Vector
    weights: Vector
    """Those of the equations."""
    backward: Array
    """The weighted residual where it begins."""
    stretch: Vector
    """If any exceeds one, only those equations have to fall."""
    longest: Array
    """The greatest multiple of the step to try, but in a first, damped trial."""
    may_rise: Array
    """Whether any finite residual will do."""
    enough: Array
    """A weighted residual that need not fall."""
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

    def attempt(carry: tuple[Move, Array]) -> tuple[Move, Array]:
        move, length = carry
        wanted = vectors.add(start.x, line.step, length)
        point = system.evaluate(wanted)
        scaled = vectors.times(line.weights, point.f)
        cuts = vectors.subtract(point.x, wanted)
        ratios = exponentials.reductions(line.stretch, start.f, point.f)
        norm, size, cut, stretched = measures(
            norms=[scaled], largest=[point.x, cuts, ratios]
        )
        backward = vectors.mean_of(norm, scaled)
        reduction = vectors.ratio(backward, line.backward)
        along = vectors.dot(unit, scaled) / sum(u.size for u in unit)
        helps = (reduction < 1 - 1e-4 * length) | (backward <= line.enough)
        helps = line.may_rise | (helps & (along >= -_OVERSHOOT * line.backward))
        helps = where(stretched > 0, stretched < 1, helps)
        reduction = where(stretched > 0, stretched, reduction)
        helps &= jnp.isfinite(backward + size) & ~system.is_worse(point.x, start.x)
        if line.may_clip is not True:
            helps &= line.may_clip | (cut <= system.eps * size)
        is_open = _is_open(move, limit)
        following = jnp.minimum(_shorter(length, reduction), line.longest)
        helps, following = settled((helps & is_open, following))
        trial = Move(point, backward, reduction, length, helps, move.cost)
        move = vectors.select(helps, trial, move)
        return varying_like(
            (move._replace(cost=move.cost + is_open), following), start.x
        )

    one = jnp.ones_like(length)
    first = Move(start, line.backward, one, 0 * one, jnp.array(False), jnp.int32(0))
    length = where(line.may_rise, jnp.minimum(length, line.longest), length)
    goes_on = lambda carry: batch_max(_is_open(carry[0], limit))
    return lax.while_loop(goes_on, attempt, varying_like((first, length), start.x))[0]


def _is_open(move: Move, limit: Array) -> Array:
    return ~move.has_moved & (move.cost < limit)


def _shorter(length: Array, reduction: Array) -> Array:
    """Return where a parabola through the squared residuals is least, within bounds."""
    factor = vectors.ratio(length, jnp.square(reduction) - 1 + 2 * length)
    return length * where(jnp.isfinite(reduction), jnp.clip(factor, 0.1, 0.5), 0.5)
