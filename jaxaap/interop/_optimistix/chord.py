"""Newton's steps with one Jacobian, which end an easy solve in few calls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve

from jaxaap._jax.platforms import unless_emulated
from jaxaap._jax.precision import with_exact_products

_MOST_UNKNOWNS = 128
# The steps end if a correction is more than this share of the last, or after so many.
_CONTRACTION, _STEPS = 0.5, 20


class Factors(NamedTuple):
    lu: Array
    pivots: Array
    row_scaling: Array


class Tests(NamedTuple):
    size: Callable[[Any, Any], Array]
    """That of a change or a residual, over the tolerance at a point."""
    clip: Callable[[Any], Any]


def factored_jacobian(f: Callable[[Any], Any], y: Any) -> Factors | None:
    """Return None if the system is large, complex, or without a forward derivative."""
    leaves = jax.tree.leaves(y)
    size, dtypes = sum(u.size for u in leaves), {u.dtype.name for u in leaves}
    is_plain = dtypes in ({"float32"}, {"float64"})
    if not (is_plain and isinstance(size, int) and 0 < size <= _MOST_UNKNOWNS):
        return None
    try:
        flat, unravel = ravel_pytree(lax.stop_gradient(y))
        jacobian = jax.jacfwd(lambda u: ravel_pytree(f(unravel(u)))[0])
        matrix = with_exact_products(jacobian, overrides=True)(flat)
    except Exception:  # Each primitive has its own way of refusing.
        return None
    if matrix.shape != (size, size):
        return None
    matrix = lax.stop_gradient(matrix).astype(flat.dtype)
    largest = abs(matrix).max(1)
    row_scaling = 1 / jnp.where(largest > 0, largest, 1)
    lu, pivots = unless_emulated(lu_factor, _rough_lu, row_scaling[:, None] * matrix)
    return Factors(lu, pivots, row_scaling)


def _rough_lu(matrix: Array) -> tuple[Array, Array]:
    """The steps correct the rounding of the factors."""
    lu, pivots = lu_factor(matrix.astype(jnp.float32))
    return lu.astype(matrix.dtype), pivots


def chord_steps(
    f: Callable[[Any], Any], y: Any, factors: Factors, tests: Tests, is_due: Array
) -> tuple[Any, Array]:
    """Return the root and True if the steps get there, and else `y` and False."""

    def step(carry: tuple) -> tuple:
        y, last, count, *_ = carry
        residual = lax.stop_gradient(f(y))
        (flat, unravel), rhs = ravel_pytree(y), ravel_pytree(residual)[0]
        change = lu_solve(factors[:2], factors.row_scaling * rhs.astype(flat.dtype))
        new = tests.clip(unravel(flat - change))
        size = tests.size(unravel(change), new).astype(last.dtype)
        has_arrived = (size < 1) & (tests.size(residual, y) < 1)
        goes_on = ~has_arrived & (size < _CONTRACTION * last) & (count < _STEPS)
        return lax.stop_gradient((new, size, count + 1, has_arrived, goes_on))

    start = tests.clip(lax.stop_gradient(y))
    infinity = jnp.array(jnp.inf, factors.lu.dtype)
    first = start, infinity, jnp.int32(1), jnp.array(False), is_due
    end, _, _, has_arrived, _ = lax.while_loop(lambda carry: carry[-1], step, first)
    choose = lambda new, old: jnp.where(has_arrived, new, old)
    return jax.tree.map(choose, end, start), has_arrived
