"""Rejecting extrapolated points that made things worse.

A rejected point gives way to the last plain iterate, so the worst case is plain
iteration. Acceleration thrives on a residual that may grow, so growth is allowed
while the solve keeps setting records. Without records the allowance runs out, and
only plain iterations are left until the next record: that is what rules out cycles.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap.sweep import Point
from jaxaap._linalg import vectors

GROWTH = 20.0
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
        return cls(jnp.asarray(GROWTH, dtype), largest, largest, jnp.int32(0))

    def rejects(self, point: Point) -> Array:
        return ~(point.residual_norm <= self.limit)

    def after(self, sweep: Point, is_new: Array) -> tuple["Safeguard", Array]:
        """Set the limit for the next point; also return whether not to extrapolate."""
        norms = lax.stop_gradient(sweep.residual_norm)
        first, last = norms[0], norms[-1]
        growth, record = renew_allowance(self.growth, self.record, last)
        # A sweep of one is no plain iteration to go on with: its method may damp.
        has_run_out = (growth * jnp.maximum(first, last) < first) & (len(norms) > 1)

        # To reject a plain step, such as the one after a rejection, is to repeat it.
        largest = jnp.finfo(growth.dtype).max
        limit = jnp.where(is_new & ~has_run_out, growth * last, largest)
        return Safeguard(
            growth,
            record,
            jnp.minimum(limit, largest),
            jnp.where(is_new, 0, self.num_stuck + 1),
        ), has_run_out


def renew_allowance(growth: Array, record: Array, norm: Array) -> tuple[Array, Array]:
    """Return the allowed growth and the record after a step that reached `norm`."""
    is_record = norm < _RECORD * record
    # An allowance that has run out is earned back by halving the residual.
    earned = jnp.maximum(growth, 1) * record
    restored = jnp.where(earned >= 2 * norm, GROWTH, vectors.ratio(earned, norm))
    growth = jnp.where(is_record, restored, _DECAY * growth)
    return growth, jnp.where(is_record, norm, record)
