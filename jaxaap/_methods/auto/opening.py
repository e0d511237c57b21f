"""Plain steps, for as long as they will end a solve sooner than mixing would."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap.sweep import Point
from jaxaap._jax.scalars import where
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Budget, Context, Method, settings

# Two steps show a rate, also where the map swings.
_FIRST_STRIDE, _LONGEST_STRIDE = 2, 16
# Those come out of a budget beyond this, and a part of any is kept for mixing.
_LEAST_BUDGET, _RESERVE = 20, 1 / 4
# The most of it that is staked on one estimate of the rate.
_STAKE = 1 / 10


@settings
class Opening(Method):
    """Picard's iteration, tested only where its rate says that it may have arrived.

    Its memory is the next stride, which is zero once it has ended.

    Args:
        horizon: It ends if it needs more steps than this. With none, it only evaluates
            the start.
    """

    horizon: int = 0

    @property
    def _reviews_itself(self) -> bool:
        return True

    def _init(self, x: Vector) -> Array:
        return jnp.int32(1)

    def _has_ended(self, memory: Array) -> Array:
        return memory == 0

    def _stride(self, memory: Array, budget: Budget) -> Array | int:
        return memory if self.horizon else 1

    def _step(
        self, memory: Array, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        point = vectors.take(sweep, 0)
        return point.gx, memory, jnp.ones_like(point.residual_norm)

    def _review(
        self, memory: Array, point: Point, context: Context
    ) -> tuple[Array, bool]:
        if not self.horizon:
            return jnp.zeros_like(memory), False
        assert context.budget is not None
        norm, last = point.residual_norm, context.previous.residual_norm
        spent, total, stride = (
            jnp.asarray(count, norm.dtype) for count in (*context.budget, memory)
        )
        tolerance = jnp.asarray(context.tolerance, norm.dtype)
        needed = stride * vectors.ratio(_fall(norm, tolerance), _fall(last, norm))
        room = jnp.minimum((1 - _RESERVE) * total, 2 * self.horizon) - spent
        is_on_course = (norm < last) & (needed <= jnp.minimum(room, self.horizon))
        # A rate tends to worsen, so aim a little beyond.
        longest = jnp.minimum(jnp.minimum(room, total * _STAKE), _LONGEST_STRIDE)
        stride = jnp.clip(1.1 * needed + 1, 1, longest)
        stride = where(is_on_course & (room >= 1), stride, 0).astype(jnp.int32)
        first = jnp.clip(total - _LEAST_BUDGET, 0, _FIRST_STRIDE).astype(jnp.int32)
        return where(last > 0, stride, first), False


def _fall(high: Array, low: Array) -> Array:
    """Return log(high / low), or zero if there is no fall."""
    most = jnp.finfo(high.dtype).max
    return jnp.log(lax.clamp(most.dtype.type(1), vectors.ratio(high, low), most))
