"""The mix that `Auto` could take, measured for the rules that decide on it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap.sweep import Point
from jaxaap._jax.meshes import may_be_sharded
from jaxaap._jax.scalars import settled, where
from jaxaap._jax.stragglers import if_any
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto import rules
from jaxaap._methods.auto.control import PLAIN, Control, Mix
from jaxaap._methods.base import Context
from jaxaap._methods.secants import Secants

# From so many unknowns on, a sum costs more than asking whether it is needed.
_LONG = 256


def propose(
    control: Control, secants: Secants, point: Point, context: Context, may_prefer: bool
) -> tuple[Vector, Array, Mix]:
    """Return the correction to a plain step, its unit, and its measures.

    Unless the method `may_prefer` stable points, no saddle is looked for.
    """
    count, norm = context.index + 1, point.residual_norm
    ridge = rules.distrust(control, secants.ages(count).astype(norm.dtype))
    weights, explained = secants.fit(count, ridge)
    left = vectors.safe_sqrt(1 - explained)

    # The caller's own error lies in another space than the step.
    direction = vectors.change(point.gx, point.x)
    speed = norm if point.error is None else vectors.norm(direction)
    unit = vectors.normaliser(speed)
    per_speed = 1 / where(speed > 0, unit * speed, 1)
    per_step = per_speed * vectors.normaliser(abs(control.relaxation))
    per_step = where(control.relaxation < 0, -per_step, per_step)
    unit, per_speed, per_step = settled((unit, per_speed, per_step))
    correction = secants.combine(weights * (unit * norm))

    direction = vectors.magnified(direction, unit)
    pairs = [(correction, direction), (correction, correction)]
    terms = [vectors.times(*pair) for pair in pairs]
    terms.append(_crossings(vectors.scale(point.gx, unit), correction))
    # After a mix, the pair is a chord that may show a saddle where there is none.
    is_tangent = control.move == PLAIN

    def saddle_terms() -> list[Vector]:
        image, change, *_ = secants.newest(count)
        pairs = (correction, change), (image, change), (image, direction)
        return [vectors.times(*pair) for pair in pairs]

    seeks_saddle = may_prefer and point.error is None
    sums = _totals(terms, saddle_terms if seeks_saddle else None, is_tangent)
    along, square, crossings, *products = sums

    # The mix's step is the residual less the correction, both in plain steps.
    advance = 1 - per_step * per_speed * along
    length = vectors.safe_sqrt(2 * advance - 1 + per_step * (per_step * square))
    repels = rules.opposes(advance)
    if seeks_saddle:
        *_, scale, cosine = secants.newest(count)
        repels |= (
            (scale > 0)
            & is_tangent
            & rules.sees_saddle(
                (advance, cosine - per_step * scale * products[0]),
                (
                    # The move is its change of the image, less w times the residual's.
                    scale * per_speed * products[2] - control.relaxation * cosine,
                    scale * scale * products[1] - control.relaxation,
                ),
            )
        )
    mix = Mix(
        left=left,
        suffices=left * norm < context.tolerance,
        length=length,
        repels=repels,
        turns_negative=crossings > 0,
        is_resolved=norm > rules.ROUNDING * context.eps * point.size,
        num_pairs=count,
    )
    return correction, unit, lax.stop_gradient(mix)


def _totals(
    terms: list[Vector], more: Callable[[], list[Vector]] | None, is_needed: Array
) -> list[Array]:
    """Sum the terms, and three `more`, which may be skipped unless it `is_needed`."""
    totals = lambda terms: vectors.totals(lax.stop_gradient(terms))
    if more is None:
        return totals(terms)
    # Short sums share a kernel, and sharded ones a collective.
    if vectors.count(terms[0]) < _LONG or may_be_sharded(terms):
        return totals(terms + more())
    sums = totals(terms)
    zeros = [jnp.zeros_like(sums[0])] * 3
    return sums + if_any(lambda _: totals(more()), zeros, is_needed)


def _crossings(image: Vector, correction: Vector) -> Vector:
    """Mark entries that turn negative. Unless all were positive, it sums to -inf."""
    return [
        jnp.where(u > 0, (v > u).astype(u.dtype), -jnp.inf)
        for u, v in zip(image, correction, strict=True)
    ]
