"""Long steps down an exponential.

Far up c exp(x), Newton's step is one unit long and divides f by e, however far off the
root is. Solving J u = -s f instead divides it by exp(s). So each equation has a
*stretch* s, which grows for as long as that equation falls as predicted. The other
equations keep s = 1, and so hold as they do in Newton's step.
"""

import jax.numpy as jnp
from jax import Array

from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import measures
from jaxaap._linalg.vectors import Vector

# The relative error in log(f) that still counts as exponential decay.
_TOLERANCE = 0.03
# The growth of a stretch in one step, and its limit, which a line search can undo.
_GROWTH, _LONGEST = 4, 256
# No equation is asked to move by more than this fraction of its response.
_REACH = 0.5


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


def reductions(stretch: Vector, old: Vector, new: Vector) -> Vector:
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
