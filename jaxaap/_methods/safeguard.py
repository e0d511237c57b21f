"""Rejecting an extrapolated point whose residual has grown too much.

The solve then goes on from the last plain iterate, so the worst case is plain
iteration. A monotone test would reject steps that pay off later, so the residual may
grow by a factor. That factor decays at each step without a new least residual, a
*record*. Once it is below one only plain steps are taken, which rules out cycles.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap import Point
from jaxaap._linalg import vectors

# The most that a residual may grow by, here and in a sweep of `Auto`.
GROWTH = 20.0
# Each step without a record multiplies the allowed growth by this.
_DECAY = 0.9
# A record is at most this fraction of the one before.
_RECORD = 0.999


class Safeguard(NamedTuple):
    growth: Array
    """The factor by which an extrapolation may raise the residual."""
    record: Array
    """The residual norm that a new record is measured against."""
    limit: Array
    """The largest residual norm that the next point may have."""
    num_stuck: Array
    """The successive steps that have found no new finite point."""

    @classmethod
    def start(cls, dtype: jnp.dtype) -> "Safeguard":
        largest = jnp.asarray(jnp.finfo(dtype).max, dtype)
        return cls(jnp.asarray(GROWTH, dtype), largest, largest, jnp.int32(0))

    def rejects(self, point: Point) -> Array:
        return ~(point.residual_norm <= self.limit)

    def after(self, sweep: Point, is_new: Array) -> tuple["Safeguard", Array]:
        """Set the limit for the next point; also return whether not to extrapolate."""
        norms = lax.stop_gradient(sweep.residual_norm)
        first, last = norms[0], norms[-1]
        growth, record = _next_growth(self.growth, self.record, last)
        # Methods with a sweep of one never pause, since they may need their damping.
        pauses = (growth * jnp.maximum(first, last) < first) & (len(norms) > 1)

        # To reject a plain step, such as the one after a rejection, is to repeat it.
        largest = jnp.finfo(growth.dtype).max
        limit = jnp.where(is_new & ~pauses, growth * last, largest)
        return Safeguard(
            growth,
            record,
            jnp.minimum(limit, largest),
            jnp.where(is_new, 0, self.num_stuck + 1),
        ), pauses


def _next_growth(growth: Array, record: Array, norm: Array) -> tuple[Array, Array]:
    """Return the allowed growth and the record after a step that reached `norm`."""
    is_record = norm < _RECORD * record
    # Halving the residual restores the whole factor.
    bound = jnp.maximum(growth, 1) * record
    restored = jnp.where(bound >= 2 * norm, GROWTH, vectors.ratio(bound, norm))
    growth = jnp.where(is_record, restored, _DECAY * growth)
    return growth, jnp.where(is_record, norm, record)
