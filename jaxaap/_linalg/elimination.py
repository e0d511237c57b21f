"""Small positive definite systems, solved in plain array operations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.barriers import stored
from jaxaap._linalg.vectors import at

_FEW = 8


def solve_definite(matrix: Array, ridge: Array, rhs: Array) -> Array:
    """Solve (matrix + diag(ridge)) x = rhs, where the matrix has a diagonal near one.

    A pivot below eps gives a zero.
    """
    solve = lambda _, rhs: _eliminate(matrix, ridge, rhs)
    multiply = lambda x: (matrix * x[None]).sum(1) + ridge * x
    return lax.custom_linear_solve(multiply, rhs, solve, symmetric=True)


@jax.custom_batching.custom_vmap
def _eliminate(matrix: Array, ridge: Array, rhs: Array) -> Array:
    """Run Gauss-Jordan elimination on arrays that have their batch axes last."""
    size = len(rhs)
    positions = np.arange(size, dtype=np.int32).reshape(size, *[1] * rhs.ndim)
    matrix += jnp.where(positions == positions.swapaxes(0, 1), ridge[None], 0)
    system = jnp.concatenate([matrix, rhs[:, None]], axis=1)

    def clear_column(j: Array, system: Array) -> Array:
        row, column = at(system, j), at(system, j, axis=1)
        pivot = at(row, j)[None]
        kept = pivot > jnp.finfo(system.dtype).eps
        row = jnp.where(kept, row / jnp.where(kept, pivot, 1), 0)
        row, column = row[None], column[:, None]
        if size > _FEW:  # With those set apart, the system is updated in place.
            row, column = stored((row, column))
        return jnp.where(positions == j, row, system - column * row)

    return lax.fori_loop(np.int32(0), jnp.int32(size), clear_column, system)[:, -1]


@_eliminate.def_vmap
def _batch_last(size: int, is_batched: Any, *parts: Array) -> Any:
    # Rows are too short for vector instructions, but the batch is not.
    parts = tuple(
        jnp.moveaxis(u if has_axis else lax.broadcast(u, [size]), 0, -1)
        for u, has_axis in zip(parts, is_batched, strict=True)
    )
    return jnp.moveaxis(_eliminate(*parts), -1, 0), True
