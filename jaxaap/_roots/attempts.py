"""The attempts at a root, and the progress of each.

An attempt that gets no further is followed by another from the start: with whole
steps, which can cross the ridge around a local minimum of the residual; with secants,
where ripples or plateaus make the derivative mislead; and with the steps of Levenberg
and Marquardt. A root, once found, is refined until its smallest
unknowns are right too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._tracing.scalars import where

DAMPED, WHOLE, SECANT, RIDGED, REFINING = map(np.int32, range(5))

# The steps that may pass before the residual halves.
_PATIENCE = {DAMPED: 8, WHOLE: 40, SECANT: 8, RIDGED: 40, REFINING: 3}


class Attempt(NamedTuple):
    kind: Array
    level: Array
    """The residual, over what it was when it last halved."""
    num_idle: Array
    """The steps since then."""
    left: Array
    """The share of the residual that the last step has left."""
    error: Array
    """That of the last point. Before the first it is infinite."""
    length: Array
    """The share of Newton's step to try first."""

    @classmethod
    def begin(cls, kind: Any, dtype: np.dtype) -> "Attempt":
        one = jnp.ones((), dtype)
        return cls(jnp.int32(kind), one, jnp.int32(0), one, jnp.inf * one, one)

    def after(self, left: Array, error: Array) -> "Attempt":
        level = self.level * left
        has_halved = level <= 0.5
        return self._replace(
            level=where(has_halved, 1, level),
            num_idle=where(has_halved, 0, self.num_idle + 1),
            left=left,
            error=error,
        )

    @property
    def is_idle(self) -> Array:
        patience = jnp.int32(0)
        for kind, steps in _PATIENCE.items():
            patience = where(self.kind == kind, steps, patience)
        return self.num_idle >= patience

    @property
    def is_damped(self) -> Array:
        return (self.kind == DAMPED) | (self.kind == SECANT)
