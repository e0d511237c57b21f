"""Levels of rounding error, in units of eps times the size of the terms."""

# A residual below this has no correct digit.
LAST_DIGIT = 2
# One evaluation of a map, a Jacobian action or an objective.
MAP_ROUNDING = 4
# A sum of many terms, such as an inner product, a pivot or the norm of a residual.
SUM_ROUNDING = 8
# What is left of a dependent vector after two passes of orthogonalisation.
BASIS_ROUNDING = 16


def default_rtol(eps: float) -> float:
    return eps**0.75
