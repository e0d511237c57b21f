"""Small positive definite systems, solved in plain array operations."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._tracing.barriers import stored

# A pivot below this, in units of eps times its diagonal entry, is rounding.
_DEPENDENT = 64


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """Solve a system whose diagonal is near one; a pivot below eps gives a zero."""

    def solve(_: Any, rhs: Array) -> Array:
        return _eliminate(jnp.concatenate([matrix, rhs[:, None]], axis=1))

    multiply = lambda x: (matrix * x[None]).sum(1)
    return lax.custom_linear_solve(multiply, rhs, solve, symmetric=True)


@jax.custom_batching.custom_vmap
def _eliminate(system: Array) -> Array:
    """Run Gauss-Jordan elimination on [matrix, rhs], which has its batch axes last."""
    size = len(system)
    positions = jnp.arange(size).reshape(size, *[1] * (system.ndim - 1))

    def at(array: Array, j: Array, axis: int = 0) -> Array:
        return lax.dynamic_index_in_dim(
            array, j, axis, keepdims=False, allow_negative_indices=False
        )

    def clear_column(j: Array, system: Array) -> Array:
        row, column = at(system, j), at(system, j, axis=1)
        pivot = at(row, j)[None]
        kept = pivot > jnp.finfo(system.dtype).eps
        row = jnp.where(kept, row / jnp.where(kept, pivot, 1), 0)
        # With its row and column set apart, the system is updated in place.
        row, column = stored((row[None], column[:, None]))
        return jnp.where(positions == j, row, system - column * row)

    return lax.fori_loop(0, size, clear_column, system)[:, -1]


@_eliminate.def_vmap
def _batch_last(size: int, is_batched: Any, system: Array) -> tuple[Array, bool]:
    # Rows are too short for vector instructions, but the batch is not.
    return jnp.moveaxis(_eliminate(jnp.moveaxis(system, 0, -1)), -1, 0), True


def solve_tiny(upper: list[list[Array]], rhs: list[Array]) -> list[Array]:
    """Solve normal equations that are held as scalars, each row from its diagonal on.

    An unknown whose column depends on those before it, to rounding, is zero.
    """
    floors = [_DEPENDENT * jnp.finfo(row[0].dtype).eps * row[0] for row in upper]

    def solve(upper: list, rhs: list, floors: list) -> list[Array]:
        if not rhs:
            return []
        (pivot, *row), *rest = upper
        inverse = jnp.where(pivot > floors[0], 1 / pivot, 0)
        shares = [inverse * entry for entry in row]
        reduced = [
            [
                entry - shares[i] * above
                for entry, above in zip(lower, row[i:], strict=True)
            ]
            for i, lower in enumerate(rest)
        ]
        remaining = [b - s * rhs[0] for b, s in zip(rhs[1:], shares, strict=True)]
        others = solve(reduced, remaining, floors[1:])
        known = sum(s * x for s, x in zip(shares, others, strict=True))
        return [inverse * rhs[0] - known, *others]

    return solve(upper, rhs, floors)
