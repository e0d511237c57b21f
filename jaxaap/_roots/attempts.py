"""The attempts at a root, and the progress of each.

An attempt that gets no further is followed by another from the start. A root, once
found, is refined until its smallest unknowns are right too.

| Attempt | Its steps | Helps where |
|---|---|---|
| `DAMPED` | Newton's, shortened until the residual falls | |
| `FLOW`, `COUNTERFLOW` | Pseudo-transient, along f or against it | The slope turns |
| `WHOLE` | Newton's | A ridge surrounds a local minimum of the residual |
| `SECANT` | With secants for slopes | Fine ripples or plateaus mislead |
| `RIDGED` | Levenberg and Marquardt's | The Jacobian is nearly singular |
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._tracing.scalars import where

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
    direction: Array
    """One in a flow against f, minus one in a flow along it, and else zero."""

    @classmethod
    def begin(cls, kind: Any, dtype: np.dtype) -> "Attempt":
        one = jnp.ones((), dtype)
        return cls(jnp.int32(kind), one, jnp.int32(0), one, jnp.inf * one, one, 0 * one)

    @classmethod
    def restart(cls, kind: Array, rises: Array, dtype: np.dtype) -> "Attempt":
        """Flow against f first if it `rises` with x, since its roots then attract."""
        against = jnp.where(rises == (kind == FLOW), 1, -1).astype(dtype)
        direction = where((kind == FLOW) | (kind == COUNTERFLOW), against, 0)
        return cls.begin(kind, dtype)._replace(direction=direction)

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
