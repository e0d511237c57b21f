"""Implicit derivatives of a root that another loop has found."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxaap import Implicit, Method, Picard, solve


def detached(function: Callable[[], Any]) -> Any:
    """Call `function` with no tangent going in through its closure."""
    closed, values = jax.closure_convert(function)
    return lax.stop_gradient(closed(*lax.stop_gradient(values)))


def differentiable_root(
    residual: Callable[[Any], Any],
    root: Any,
    linear_solve: Callable | None,
    method: Method | None,
) -> Any:
    """Return `root`, with the derivatives that residual(root) = 0 implies.

    Args:
        residual: Derivatives flow to the values that it closes over.
        root: The point found.
        linear_solve: The user's `linear_solve(matvec, b)`, if any.
        method: Otherwise, our method for the linear system.
    """
    if linear_solve is None:
        # This solve accepts its start, and so adds nothing but derivatives.
        g = lambda x: optax.tree.add(x, residual(x))
        adjoint = Implicit(method)
        return solve(
            g, root, (), Picard(), atol=jnp.inf, max_evals=1, adjoint=adjoint
        ).value

    def tangent_solve(matvec: Callable, b: Any) -> Any:
        return lax.custom_linear_solve(matvec, b, linear_solve, linear_solve)

    return lax.custom_root(residual, root, lambda _, root: root, tangent_solve)
