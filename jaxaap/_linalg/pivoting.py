"""Gaussian elimination with partial pivoting, alone or for a batch of small systems."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.barriers import stored
from jaxaap._jax.platforms import unless_emulated
from jaxaap._linalg.vectors import at

# Up to so many unknowns, LAPACK's loop over a batch is slower than array operations.
TINY = 12


def factor(system: Array) -> tuple[Array, Array]:
    """Solve [matrix, rhs]. Return the solution, and L and U in one array."""
    # As a last column, the right-hand side is permuted and eliminated with the rest.
    eliminated = unless_emulated(lambda u: lax.linalg.lu(u)[0], _lu, system)
    factors, rhs = eliminated[:, :-1], eliminated[:, -1:]
    return lax.linalg.triangular_solve(factors, rhs, left_side=True)[:, 0], factors


def solve_square(matrix: Array, rhs: Array) -> Array:
    """Like `jnp.linalg.solve`, on every platform."""
    solver = lambda a: lambda _, b: factor(jnp.concatenate([a, b[:, None]], 1))[0]
    multiply = lambda x: (matrix * x[None]).sum(1)
    return lax.custom_linear_solve(multiply, rhs, solver(matrix), solver(matrix.T))


def _lu(system: Array) -> Array:
    rows, columns = np.indices(system.shape, np.int32, sparse=True)

    def clear_column(j: Array, system: Array) -> Array:
        chosen = jnp.where(rows[:, 0] >= j, abs(system[:, j]), -1).argmax()
        row = system[chosen]
        system = system.at[chosen].set(system[j]).at[j].set(row)
        factors = system[:, j, None] / jnp.where(row[j] == 0, 1, row[j])
        cleared = jnp.where(columns == j, factors, system - factors * row[None])
        return jnp.where((rows > j) & (columns >= j), cleared, system)

    return lax.fori_loop(np.int32(0), np.int32(len(system)), clear_column, system)


@jax.custom_batching.custom_vmap
def eliminate(system: Array) -> tuple[Array, Array]:
    """Solve [matrix, rhs] of up to `TINY` rows. Return the solution and the pivots."""
    solution, factors = factor(system)
    return solution, jnp.diagonal(factors)


@eliminate.def_vmap
def _gauss_jordan(_: int, is_batched: Any, systems: Array) -> tuple[Any, Any]:
    systems = jnp.moveaxis(systems, 0, -1)  # Only the batch is long enough for SIMD.
    size = len(systems)
    places = np.arange(size, dtype=np.int32)[:, None]

    def clear_column(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        systems, pivots = carry
        column = at(systems, j, axis=1)
        # With its place in the last bits of each entry, `max` does for a slow `argmax`.
        keys = (abs(column).astype(np.float32).view(np.int32) & -16) | places
        chosen = stored((jnp.where(places >= j, keys, 0).max(0) & 15)[None])
        row = systems[0]
        for i in range(1, size):
            row = jnp.where(chosen == i, systems[i], row)
        row = stored(row)
        pivot = at(row, j)[None]
        row = row / jnp.where(pivot == 0, 1, pivot)
        column = jnp.where(places == chosen, at(column, j)[None], column)
        row, displaced, column = stored(
            (row[None], at(systems, j)[None], column[:, None])
        )
        swapped = jnp.where((places == chosen)[:, None], displaced, systems)
        systems = jnp.where((places == j)[:, None], row, swapped - column * row)
        return systems, jnp.where(places == j, pivot, pivots)

    start = systems, systems[:, 0]
    systems, pivots = lax.fori_loop(jnp.int32(0), jnp.int32(size), clear_column, start)
    return (systems[:, -1].T, pivots.T), (True, True)
