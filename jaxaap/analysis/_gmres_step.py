"""The result that multisecant-GMRES and Newton-GMRES share."""

from typing import NamedTuple

from jax import Array

from jaxaap.analysis._coordinates import PyTree, unflatten
from jaxaap.analysis._dense import norm, ratio


class GMRESStep(NamedTuple):
    r"""What GMRES($m$) makes of a linear system $A p = f$.

    Attributes:
        direction: The $p$ in the Krylov space that minimises $\|A p - f\|$. The step
            is from $x$ to $x - p$.
        residual: $r = A p - f$.
        gain: $\|r\| / \|f\|$, and 0 if $f = 0$.
    """

    direction: PyTree
    residual: PyTree
    gain: Array


def gmres_step(direction: Array, residual: Array, f: Array, like: PyTree) -> GMRESStep:
    """Collect flat vectors as pytrees of the form of `like`."""
    gain = ratio(norm(residual), norm(f))
    return GMRESStep(unflatten(direction, like), unflatten(residual, like), gain)
