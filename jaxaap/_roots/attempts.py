"""The attempts at a root, and the progress of each.

An attempt that gets no further is followed by another from the start. If all fail,
a second round tries each from the best point. A root, once found, is refined until its
smallest unknowns are right too.

| Attempt | Its steps | Helps where |
|---|---|---|
| `DAMPED` | Newton's, shortened until the residual falls, or whole if those crawl | |
| `FLOW`, `COUNTERFLOW` | Pseudo-transient, along f or against it | The slope turns |
| `WHOLE` | Newton's | A ridge surrounds a local minimum of the residual |
| `SECANT` | With secants for slopes | Fine ripples or plateaus mislead |
| `RIDGED` | Levenberg and Marquardt's | The Jacobian is nearly singular |
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._jax.scalars import where
from jaxaap._linalg.vectors import ratio

DAMPED, FLOW, COUNTERFLOW, WHOLE, SECANT, RIDGED, REFINING = map(np.int32, range(7))

# The steps that may pass before the residual halves.
_PATIENCE = {
    DAMPED: 8,
    FLOW: 30,
    COUNTERFLOW: 30,
    WHOLE: 40,
    SECANT: 8,
    RIDGED: 40,
    REFINING: 3,
}
# After so many of those, the first attempt spends the rest on whole steps.
_CRAWL = 3
# Growth is remembered up to this, whose square fits in float32.
_HIGHEST_LEVEL = 1e18
# A step goes this share of the way to a multiple root, whose order must be steady to
# within so much. Both keep it on its own side of two roots that lie close together.
_MOST, _STEADY = 0.95, 0.001
_HIGHEST_ORDER = 16


class Attempt(NamedTuple):
    kind: Array
    level: Array
    """The residual, over what it was when it last halved."""
    num_idle: Array
    """The steps since then."""
    reduction: Array
    """The residual after the last step, over that before it."""
    error: Array
    """That of the last point. Before the first it is infinite."""
    order: Array
    """That of the root, as it seemed at the last point."""
    length: Array
    """The share of Newton's step to try first."""
    direction: Array
    """One in a flow against f, minus one in a flow along it, and else zero."""

    @classmethod
    def begin(cls, kind: Any, dtype: np.dtype) -> "Attempt":
        one = jnp.ones((), dtype)
        return cls(
            kind=jnp.int32(kind),
            level=one,
            num_idle=jnp.int32(0),
            reduction=one,
            error=jnp.inf * one,
            order=one,
            length=one,
            direction=0 * one,
        )

    @classmethod
    def restart(cls, kind: Array, rises: Array, dtype: np.dtype) -> "Attempt":
        """Flow against f first if it `rises` with x, since its roots then attract."""
        against = jnp.where(rises == (kind == FLOW), 1, -1).astype(dtype)
        direction = where((kind == FLOW) | (kind == COUNTERFLOW), against, 0)
        return cls.begin(kind, dtype)._replace(direction=direction)

    def after(self, reduction: Array, error: Array) -> "Attempt":
        reduction = jnp.minimum(reduction, _HIGHEST_LEVEL)
        level = jnp.minimum(self.level * reduction, _HIGHEST_LEVEL)
        has_halved = level <= 0.5
        return self._replace(
            level=where(has_halved, 1, level),
            num_idle=where(has_halved, 0, self.num_idle + 1),
            reduction=reduction,
            error=error,
            order=self._order_at(error),
        )

    def first_length(self, error: Array) -> Array:
        """Return the multiple of Newton's step to try first.

        At a root of order m, a whole step multiplies the residual by (1 - 1/m)^m. That
        is less than 1/e, which a shortened step does not achieve.
        """
        order = self._order_at(error)
        is_multiple = (abs(order - self.order) < _STEADY) & (self.reduction < 1 / np.e)
        is_multiple &= (order > 1.25) & (order < _HIGHEST_ORDER)
        return self.length * where(is_multiple, _MOST * order, 1)

    def _order_at(self, error: Array) -> Array:
        """A root of order m is m steps away, since each leaves 1 - 1/m of the error."""
        return 1 / jnp.maximum(1 - ratio(error, self.error), 1 / _HIGHEST_ORDER)

    @property
    def is_idle(self) -> Array:
        patience = jnp.int32(0)
        for kind, steps in _PATIENCE.items():
            patience = where(self.kind == kind, steps, patience)
        return self.num_idle >= patience

    @property
    def is_damped(self) -> Array:
        """A curved valley lets only tiny steps descend. Whole ones cut across it."""
        is_first = (self.kind == DAMPED) & (self.num_idle < _CRAWL)
        return is_first | (self.kind == SECANT)
