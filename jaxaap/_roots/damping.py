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
from jaxaap._roots.system import Evaluation, System

_TRIALS = 10


class Line(NamedTuple):
    """A step, and what is asked of a point along it."""

    step: Vector
    weights: Vector
    """Those of the equations."""
    backward: Array
    """The weighted residual where it begins."""
    longest: Array
    """The greatest share of it to try, but in a first, damped trial."""
    may_rise: Array
    """Whether any finite residual will do."""
    enough: Array
    """A weighted residual that will always do."""
    may_clip: Array | bool
    """Whether the projection may move a point."""


class Move(NamedTuple):
    point: Evaluation
    backward: Array
    has_moved: Array
    cost: Array


def line_search(
    system: System, start: Evaluation, line: Line, length: Array, budget: Array
) -> Move:
    """Try `length` times the step, and then less, until the residual falls."""
    limit = jnp.minimum(budget, _TRIALS)

    def attempt(carry: tuple[Move, Array]) -> tuple[Move, Array]:
        move, length = carry
        wanted = vectors.add(start.x, line.step, length)
        point = system.evaluate(wanted)
        scaled = vectors.times(line.weights, point.f)
        cuts = vectors.subtract(point.x, wanted)
        norm, size, cut = measures(norms=[scaled], largest=[point.x, cuts])
        backward = vectors.mean_of(norm, scaled)
        left = vectors.ratio(backward, line.backward)
        helps = (left < 1 - 1e-4 * length) | line.may_rise | (backward <= line.enough)
        helps &= jnp.isfinite(backward + size) & ~system.is_worse(point.x, start.x)
        if line.may_clip is not True:
            helps &= line.may_clip | (cut <= system.eps * size)
        is_open = _is_open(move, limit)
        following = jnp.minimum(_shorter(length, left), line.longest)
        helps, following = settled((helps & is_open, following))
        move = vectors.select(helps, Move(point, backward, helps, move.cost), move)
        return varying_like(
            (move._replace(cost=move.cost + is_open), following), start.x
        )

    first = Move(start, line.backward, jnp.array(False), jnp.int32(0))
    length = where(line.may_rise, jnp.minimum(length, line.longest), length)
    goes_on = lambda carry: batch_max(_is_open(carry[0], limit))
    return lax.while_loop(goes_on, attempt, varying_like((first, length), start.x))[0]


def _is_open(move: Move, limit: Array) -> Array:
    return ~move.has_moved & (move.cost < limit)


def _shorter(length: Array, left: Array) -> Array:
    """Return where a parabola through the squared residuals is least, within bounds."""
    share = vectors.ratio(length, jnp.square(left) - 1 + 2 * length)
    return length * where(jnp.isfinite(left), jnp.clip(share, 0.1, 0.5), 0.5)
