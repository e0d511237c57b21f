"""The attempts at a root, and the progress of each.

An attempt that gets no further is followed by another from the start. If all fail,
a second round tries each from the best point. A root, once found, is refined until its
smallest unknowns are right too.

| Attempt | Its steps | Helps where |
|---|---|---|
| `DAMPED` | Newton's, shortened until the residual falls, then whole | |
| `FLOW`, `COUNTERFLOW` | Implicit Euler on dx/dt = ±f, in each sign | f turns |
| `WHOLE` | Newton's | A barrier surrounds a local minimum of the residual |
| `SECANT` | With secants for slopes | f has fine ripples or plateaus |
| `RIDGED` | Levenberg and Marquardt's | The Jacobian is nearly singular |
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._jax.xla import where
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import dot
from jaxaap._linalg.vectors import Vector, ratio
from jaxaap._roots.system import Evaluation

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
# After so many of those, the first attempt takes whole steps.
_DAMPED_STEPS = 3
# The recorded growth is capped at this, whose square fits in float32.
_HIGHEST_LEVEL = 1e18
# A step goes this fraction of the way to a multiple root, whose order must be steady to
# within so much. Both keep it from crossing two roots that lie close together.
_ORDER_FRACTION, _STEADY = 0.95, 0.001
# A higher apparent order is that of an exponential.
_HIGHEST_ORDER = 16

# Where f has no slope, a flow moves each unknown by this fraction of its size.
_FLOW_STEP = 0.5
# The steps without a halving of the residual, after which none may oppose the flow.
_STAGNANT_STEPS = 2


class Attempt(NamedTuple):
    kind: Array
    level: Array
    """The residual, over what it was when it last halved."""
    num_idle: Array
    """The steps since then."""
    reduction: Array
    """The residual after the last step, over that before it."""
    error: Array
    """The error of the last point. Before the first it is infinite."""
    order: Array
    """The multiplicity of the root, as estimated at the last point."""
    length: Array
    """The fraction of Newton's step to try first."""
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
        return self.length * where(is_multiple, _ORDER_FRACTION * order, 1)

    def _order_at(self, error: Array) -> Array:
        """A root of order m is m steps away, since each leaves 1 - 1/m of the error."""
        return 1 / jnp.maximum(1 - ratio(error, self.error), 1 / _HIGHEST_ORDER)

    @property
    def has_stagnated(self) -> Array:
        patience = jnp.int32(0)
        for kind, steps in _PATIENCE.items():
            patience = where(self.kind == kind, steps, patience)
        return self.num_idle >= patience

    @property
    def is_damped(self) -> Array:
        """In a curved valley only tiny steps descend, whereas whole ones cross it."""
        is_first = (self.kind == DAMPED) & (self.num_idle < _DAMPED_STEPS)
        return is_first | (self.kind == SECANT)


def is_increasing(a: Evaluation, b: Evaluation) -> Array:
    """Whether f rises with x between two points. Its roots then attract dx/dt = -f."""
    return dot(vectors.subtract(b.x, a.x), vectors.subtract(b.f, a.f)) >= 0


def euler_shift(point: Evaluation, direction: Array) -> Vector:
    """Return the diagonal that makes Newton's step one of implicit Euler.

    Far from a root the step then follows the sign of f. Near one it vanishes with f.
    """
    pairs = zip(point.x, point.f, strict=True)
    return [
        direction * abs(f) / (_FLOW_STEP * jnp.maximum(abs(x), 1)) for x, f in pairs
    ]


def along_flow(step: Vector, f: Vector, weights: Vector, attempt: Attempt) -> Vector:
    """Reverse a step that opposes the flow, which would return to a minimum of norm(f).

    Steps that converge are left alone, since they may lead to a saddle of the flow.
    """
    along = attempt.direction * dot(vectors.times(weights, f), step)
    is_reversed = (along > 0) & (attempt.num_idle >= _STAGNANT_STEPS)
    return vectors.scale(step, where(is_reversed, -1, jnp.ones_like(along)))
