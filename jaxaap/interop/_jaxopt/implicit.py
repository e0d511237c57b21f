"""Implicit derivatives of a root that another loop has found."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxaap import Picard, find_root, solve


def detached(function: Callable[[], Any]) -> Any:
    """Call `function` with no tangent going in through its closure."""
    closed, values = jax.closure_convert(function)
    return lax.stop_gradient(closed(*lax.stop_gradient(values)))


def differentiable_root(
    residual: Callable[[Any], Any],
    root: Any,
    linear_solve: Callable | None,
    is_of_map: bool,
) -> Any:
    """Return `root`, with the derivatives that residual(root) = 0 implies.

    Args:
        residual: Derivatives flow to the values that it closes over.
        root: The point found.
        linear_solve: The user's `linear_solve(matvec, b)`, if any.
        is_of_map: Whether x + residual(x) is an iteration. Otherwise the residual may
            have any sign and units, as a gradient does.
    """
    # Both calls accept their start, and so add nothing but derivatives. As in JAXopt,
    # a run that has not converged has them too.
    if linear_solve is None and is_of_map:
        g = lambda x: optax.tree.add(x, residual(x))
        return solve(g, root, (), Picard(), atol=jnp.inf, max_evals=1).value
    if linear_solve is None:
        return find_root(residual, root, atol=jnp.inf, max_evals=1).value

    def tangent_solve(matvec: Callable, b: Any) -> Any:
        return lax.custom_linear_solve(matvec, b, linear_solve, linear_solve)

    return lax.custom_root(residual, root, lambda _, root: root, tangent_solve)
