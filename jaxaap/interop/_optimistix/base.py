"""What the Optimistix solvers share."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap import Method
from jaxaap._extras import import_extra

if TYPE_CHECKING:
    import optimistix as optx
else:
    optx = import_extra("optimistix", "optimistix")

__all__ = ["check_settings", "is_within_tolerance", "optx", "over_tolerance"]


def check_settings(solver: Any) -> None:
    if isinstance(solver.rtol, Method) or isinstance(solver.norm, Method):
        name = type(solver).__name__
        raise TypeError(f"Pass the method by name: {name}(..., method=...).")
    for name, value in [("rtol", solver.rtol), ("atol", solver.atol)]:
        if isinstance(value, int | float) and not value >= 0:
            raise ValueError(f"{name} must be at least 0, not {value}.")


def is_within_tolerance(solver: Any, residual: Any, y: Any) -> Array:
    return over_tolerance(solver, residual, y) < 1


def over_tolerance(solver: Any, residual: Any, y: Any) -> Array:
    def relative(f: Array, y: Array) -> Array:
        tolerance = solver.atol + solver.rtol * jnp.abs(y)
        return jnp.where(f == 0, 0, jnp.abs(f) / tolerance)

    with jax.numpy_dtype_promotion("standard"):
        return solver.norm(jax.tree.map(relative, residual, y))
