"""A head start for cheap maps: long runs of plain steps, and a mix of a few pairs.

It has few of `Auto`'s remedies. At the first sign of trouble it stops, and the full
loop goes on from its best point. It also leaves the verdict to that loop's judge.
Pairs and their products are separate arrays, so that a batch is the vector axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.sweep import Map, Point, measure, plain_steps
from jaxaap._linalg import vectors
from jaxaap._linalg.elimination import solve_tiny
from jaxaap._linalg.vectors import Vector
from jaxaap._loop.plain import AMPLE, Reached
from jaxaap._methods.auto.planning import LeanPlan
from jaxaap._tracing import barriers
from jaxaap._tracing.batching import batch_max
from jaxaap._tracing.meshes import varying_like

# All but one part in so many of the budget is kept for the full loop.
_SHARE = 4
# It is getting there while the residual keeps under a curve that falls so in each turn.
_PACE, _GRACE = 0.7, 4.0
# A turn may multiply the size of x by this, or more if the residual falls as much.
_LEAP = 8
# Once the residual has fallen so far, a mix that fails to gain is tried again.
_WELL_ON = 1 / 16


class _Pairs(NamedTuple):
    """Secant pairs, newest first. Residuals are in units of the first."""

    images: list[Vector]
    residuals: list[Vector]
    gram: list[list[Array]]
    """Row i holds the products of residual i with itself and the older ones."""
    overlaps: list[Array]
    """Their products with the present residual."""

    @classmethod
    def empty(cls, x: Vector, depth: int) -> "_Pairs":
        zero, zeros = (
            jnp.zeros((), x[0].dtype),
            [jax.tree.map(jnp.zeros_like, x)] * depth,
        )
        gram = [[zero] * (depth - i) for i in range(depth)]
        return cls(zeros, zeros, gram, [zero] * depth)

    def push(self, old: Point, new: Point, unit: Array, moves: Array) -> "_Pairs":
        """Add a pair. The present point becomes `new` if it `moves`."""
        change = vectors.scale(vectors.subtract(new.residual, old.residual), unit)
        residuals = [barriers.stored(change), *self.residuals[:-1]]
        products = [vectors.dot(residuals[0], other) for other in residuals]
        # The new residual is the old one plus the change, so it needs no pass.
        new_norm, old_norm = unit * new.residual_norm, unit * old.residual_norm
        own = ((new_norm - old_norm) * (new_norm + old_norm) - products[0]) / 2
        gains = [jnp.where(moves, product, 0) for product in products]
        return _Pairs(
            [vectors.change(new.gx, old.gx), *self.images[:-1]],
            residuals,
            [products, *(row[:-1] for row in self.gram[:-1])],
            list(map(jnp.add, [own, *self.overlaps[:-1]], gains)),
        )

    def mix(self, point: Point) -> Vector:
        x = point.gx
        weights = barriers.stored(solve_tiny(self.gram, self.overlaps))
        for weight, image in zip(weights, self.images, strict=True):
            x = vectors.add(x, image, -weight)
        return x


class _Carry(NamedTuple):
    point: Point
    aux: Any
    pairs: _Pairs
    num_evals: Array
    is_running: Array


def head_start(
    g: Map,
    reached: Reached,
    plan: LeanPlan,
    *,
    tolerance: Callable[[Array], Array],
    budget: Array,
    feasible: Callable[[Vector], Vector],
) -> Reached:
    """Return the best point, and the count of all evaluations."""
    start = reached.point
    unit = vectors.normaliser(start.residual_norm)
    is_unsolved = lambda point: point.residual_norm > tolerance(point.size)
    # A map on positive numbers may mean nothing elsewhere, and yet be finite there.
    is_positive = sum((u <= 0).sum() for u in [*start.x, *start.gx]) == 0

    def turn(loop: tuple[_Carry, Array]) -> tuple[_Carry, Array]:
        (old, old_aux, pairs, num_evals, is_running), pace = loop
        x = feasible(pairs.mix(old))
        step = vectors.scale(vectors.change(x, old.x), unit)
        advance = vectors.dot(step, vectors.scale(old.residual, unit))
        x = vectors.select(is_positive & _turns_negative(old.gx, x), old.gx, x)
        x = plain_steps(g, barriers.after(advance, x), plan.stride - 1)
        gx, aux = g(x)
        new = measure(x, gx, near=old)

        # A mix that goes back along the residual aims at a point that repels, and
        # untested steps that leap have come from a bad one.
        norm = unit * old.residual_norm
        reach = 20 * (advance / norm + plan.stride * norm)
        is_sound = (advance > 0) & (unit * jnp.abs(new.size - old.size) < reach)
        # A plateau far off may have a somewhat smaller residual.
        is_near = new.size < _LEAP * (old.size + plan.stride * old.residual_norm)
        level = new.residual_norm + jnp.finfo(unit.dtype).eps * new.size
        is_sound &= is_near | (_LEAP * level < old.residual_norm)
        is_better = is_running & is_sound & (new.residual_norm < old.residual_norm)
        num_evals += jnp.where(is_running, plan.stride, 0)
        least = jnp.minimum(new.residual_norm, old.residual_norm)
        may_retry = is_sound & (new.residual_norm < 2 * old.residual_norm)
        may_retry &= old.residual_norm < _WELL_ON * start.residual_norm
        is_running &= jnp.where(is_better, is_unsolved(new), may_retry)
        is_running &= least < pace * start.residual_norm
        is_running &= _SHARE * num_evals < budget
        is_better, is_running = barriers.stored((is_better, is_running))
        pairs = pairs.push(old, new, unit, is_better)
        point, aux = vectors.select(is_better, (new, aux), (old, old_aux))
        carry = _Carry(point, aux, pairs, num_evals, is_running)
        return varying_like((carry, _PACE * pace), (start, budget))

    is_running = is_unsolved(start) & (budget >= AMPLE)
    is_running &= start.residual_norm < jnp.inf
    pairs = _Pairs.empty(start.x, plan.depth)
    carry = _Carry(start, reached.aux, pairs, reached.num_evals, is_running)
    loop = varying_like((carry, jnp.asarray(_GRACE, unit.dtype)), (start, budget))
    end, _ = lax.while_loop(lambda loop: batch_max(loop[0].is_running), turn, loop)
    return Reached(end.point, end.aux, end.num_evals)


def _turns_negative(image: Vector, mixed: Vector) -> Array:
    pairs = zip(image, mixed, strict=True)
    return jnp.greater(sum(((u > 0) & (v < 0)).sum() for u, v in pairs), 0)
