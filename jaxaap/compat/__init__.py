"""JAXopt's fixed-point solvers, for code that should change only its import.

Examples:
    >>> from jaxaap.compat import AndersonAcceleration
    >>> params, state = AndersonAcceleration(jnp.cos).run(1.0)
    >>> round(float(params), 4), bool(state.error <= 1e-5)
    (0.7391, True)
"""

from jaxaap.compat._loop import OptStep
from jaxaap.compat._solvers import (
    AndersonAcceleration,
    AndersonWrapper,
    FixedPointIteration,
)

__all__ = ["AndersonAcceleration", "AndersonWrapper", "FixedPointIteration", "OptStep"]
