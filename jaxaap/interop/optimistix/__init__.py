"""Our methods as Optimistix solvers. This is an extra."""

from jaxaap.interop.optimistix._fixed_point import FixedPointSolver
from jaxaap.interop.optimistix._root_finder import RootFinder

__all__ = ["FixedPointSolver", "RootFinder"]

# Pickles then name this module, which no move of a file changes.
FixedPointSolver.__module__ = RootFinder.__module__ = __name__
