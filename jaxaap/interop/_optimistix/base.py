"""What the Optimistix solvers share."""

from typing import TYPE_CHECKING, Any

from jaxaap import Method
from jaxaap._extras import import_extra

if TYPE_CHECKING:
    import optimistix as optx
else:
    optx = import_extra("optimistix", "optimistix")

__all__ = ["check_settings", "optx"]


def check_settings(solver: Any) -> None:
    if isinstance(solver.rtol, Method) or isinstance(solver.norm, Method):
        name = type(solver).__name__
        raise TypeError(f"Pass the method by name: {name}(..., method=...).")
    for name, value in [("rtol", solver.rtol), ("atol", solver.atol)]:
        if isinstance(value, int | float) and not value >= 0:
            raise ValueError(f"{name} must be at least 0, not {value}.")
