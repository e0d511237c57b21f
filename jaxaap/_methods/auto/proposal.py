"""The mix that `Auto` could take, measured for the rules that decide on it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.secants import Secants
from jaxaap._blocks.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto import rules
from jaxaap._methods.auto.control import PLAIN, Control, Mix
from jaxaap._methods.base import Context
from jaxaap._tracing.scalars import settled, where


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
    if seeks_saddle := may_prefer and point.error is None:
        image, change, scale, cosine = secants.newest(count)
        pairs += [(correction, change), (image, change), (image, direction)]
    terms = [list(map(lax.mul, *pair)) for pair in pairs]
    terms.append(_crossings(vectors.scale(point.gx, unit), correction))
    *products, crossings = vectors.totals(lax.stop_gradient(terms))

    # The mix's step is the residual less the correction, both in plain steps.
    advance = 1 - per_step * per_speed * products[0]
    length = vectors.safe_sqrt(2 * advance - 1 + per_step * (per_step * products[1]))
    repels = rules.opposes(advance)
    if seeks_saddle:
        # After a mix, the pair is a chord that may show a saddle where there is none.
        repels |= (
            (scale > 0)
            & (control.move == PLAIN)
            & rules.sees_saddle(
                (advance, cosine - per_step * scale * products[2]),
                (
                    # The move is its change of the image, less w times the residual's.
                    scale * per_speed * products[4] - control.relaxation * cosine,
                    scale * scale * products[3] - control.relaxation,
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


def _crossings(image: Vector, correction: Vector) -> Vector:
    """Mark entries that turn negative. Unless all were positive, it sums to -inf."""
    return [
        jnp.where(u > 0, (v > u).astype(u.dtype), -jnp.inf)
        for u, v in zip(image, correction, strict=True)
    ]
