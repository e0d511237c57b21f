"""Small positive definite systems, solved in plain array operations."""

import jax.numpy as jnp
from jax import Array, lax


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """Solve a positive definite system; a pivot lost to rounding gives a zero."""
    size = len(matrix)
    floors = jnp.finfo(matrix.dtype).eps * jnp.diag(matrix)

    def eliminate(j: Array, system: Array) -> Array:
        row, column = system[j], system[:, j]
        kept = row[j] > floors[j]
        row = jnp.where(kept, row / jnp.where(kept, row[j], 1), 0)
        is_pivot = jnp.arange(size)[:, None] == j
        return jnp.where(is_pivot, row[None], system - jnp.outer(column, row))

    system = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    return lax.fori_loop(0, size, eliminate, system)[:, -1]
