"""Pseudo-transient steps, which follow dx/dt = f or -f past a dip of the residual."""

import jax.numpy as jnp
from jax import Array

from jaxaap._jax.scalars import where
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._roots.attempts import Attempt
from jaxaap._roots.system import Evaluation

# Where f has no slope, a step moves each unknown by this share of its size.
_PACE = 0.5
# The steps without a halving of the residual, after which none may go upstream.
_LULL = 2


def rises(a: Evaluation, b: Evaluation) -> Array:
    """Whether f rises with x between two points. Its roots then attract dx/dt = -f."""
    return vectors.dot(vectors.subtract(b.x, a.x), vectors.subtract(b.f, a.f)) >= 0


def shift(point: Evaluation, direction: Array) -> Vector:
    """Return the diagonal that makes Newton's step one of implicit Euler.

    Far from a root the step then follows the sign of f. Near one it vanishes with f.
    """
    pairs = zip(point.x, point.f, strict=True)
    return [direction * abs(f) / (_PACE * jnp.maximum(abs(x), 1)) for x, f in pairs]


def downstream(step: Vector, f: Vector, weights: Vector, attempt: Attempt) -> Vector:
    """Turn back a step that a falling slope has sent upstream, into the dip again.

    Steps that converge are left alone, since they may lead to a saddle of the flow.
    """
    along = attempt.direction * vectors.dot(vectors.times(weights, f), step)
    is_trapped = (along > 0) & (attempt.num_idle >= _LULL)
    return vectors.scale(step, where(is_trapped, -1, jnp.ones_like(along)))
