"""Rejecting extrapolated points that made things worse.

A rejected point gives way to the last plain iterate, so the worst case is plain
iteration. Acceleration thrives on a residual that may grow, so growth is allowed
while the solve keeps setting records. Without records the allowance decays towards
zero, until only plain iterations are left: that is what rules out cycles.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.sweep import Point

_GROWTH = 20.0
# The share of the allowed growth that is left after each step without a record.
_DECAY = 0.9
# A record is at most this share of the one before.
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
        return cls(jnp.asarray(_GROWTH, dtype), largest, largest, jnp.int32(0))

    def rejects(self, point: Point) -> Array:
        return ~(point.residual_norm <= self.limit)

    def after(self, last: Point, is_new: Array) -> "Safeguard":
        """Set the limit for a point that is extrapolated from `last`."""
        last = lax.stop_gradient(last)
        is_record = last.residual_norm < _RECORD * self.record
        # An allowance that has run out is earned back by halving the residual.
        earned = jnp.maximum(self.growth, 1) * self.record
        is_restored = earned >= 2 * last.residual_norm
        restored = jnp.where(is_restored, _GROWTH, earned / last.residual_norm)
        growth = jnp.where(is_record, restored, _DECAY * self.growth)
        # The step after a rejection is a plain one: to reject it would be to repeat it.
        largest = jnp.finfo(growth.dtype).max
        limit = jnp.minimum(growth * last.residual_norm, largest)
        return Safeguard(
            growth,
            jnp.where(is_record, last.residual_norm, self.record),
            jnp.where(is_new, limit, largest),
            jnp.where(is_new, 0, self.num_stuck + 1),
        )
