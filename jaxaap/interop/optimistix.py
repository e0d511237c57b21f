"""Our methods as Optimistix solvers. This is an extra."""

from jaxaap.interop._optimistix.fixed_point import FixedPointSolver

__all__ = ["FixedPointSolver"]
