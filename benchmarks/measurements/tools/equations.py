"""The size of a traced program, which its compile time follows."""

from typing import Any

from jax.extend.core import jaxprs_in_params


def count(jaxpr: Any) -> int:
    """Count the equations at every depth, and a sub-jaxpr wherever it is called."""
    return sum(1 + sum(map(count, jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns)
