"""Tall, thin least squares.

The small systems are solved in plain array operations. Under `vmap` a LAPACK call
is a loop over the batch, and none of them drops dependent columns.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.batching import broadcast_batch
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import inner_products
from jaxaap._linalg.rounding import BASIS_ROUNDING
from jaxaap._linalg.vectors import Stack, at


def least_squares(rows: Stack, noise: Array) -> tuple[Array, Array]:
    """Fit the last row by the rows before it, as accurately as QR does.

    One Gram matrix would square the condition number, so the first only serves to
    make the rows roughly orthogonal, and the fit uses a second. That takes two
    reductions for any number of rows, where Gram-Schmidt takes one per row.

    Args:
        rows: The columns of the matrix, then the right-hand side, of moderate scale.
        noise: The error in a column. One that adds only error to those before it is
            dropped.

    Returns:
        The coefficients, zero for dropped columns, and the norm of the residual.
    """
    frozen = lax.stop_gradient(rows)
    gram = inner_products(frozen, frozen)
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    rounding = BASIS_ROUNDING * jnp.finfo(gram.dtype).eps
    shift = rounding * jnp.diag(gram)
    weights, coordinates, _ = _gram_schmidt(identity, gram + jnp.diag(shift), shift / 2)

    basis = vectors.transform(weights, rows)
    metric = inner_products(basis, basis)
    noise = lax.stop_gradient(noise)
    weights, _, remainder = _gram_schmidt(coordinates, metric, rounding * shift, noise)
    return -weights[-1, :-1], vectors.safe_sqrt(remainder)


def _gram_schmidt(
    rows: Array, metric: Array, floors: Array, noise: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """Orthogonalise `rows` in `metric`, passing over squared lengths below `floors`.

    So is a row that is no longer than the `noise` of the rows that it is made of.

    Returns:
        The unit lower triangular W that makes W @ rows orthogonal, its inverse, and
        the squared length of the last orthogonal row.
    """
    positions = jnp.arange(len(rows))
    identity = jnp.eye(len(rows), dtype=rows.dtype)

    def products_with(row: Array, rows: Array) -> Array:
        return (rows * (metric * row[None]).sum(1)[None]).sum(1)

    def project_out(
        carry: tuple[Array, Array], j: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rows, weights = carry
        products = products_with(rows[j], rows)
        kept = products[j] > floors[j] + jnp.square(noise * weights[j]).sum()
        factors = products / jnp.where(kept, products[j], 1)
        factors = jnp.where(kept & (positions > j), factors, 0)
        rows -= jnp.outer(factors, rows[j])
        weights -= jnp.outer(factors, weights[j])
        return (rows, weights), (factors, products[j])

    # Adding zero gives the start the batching and device variance of the result.
    zero = jnp.where(floors[0] > metric[0, 0], 0 * identity, 0)
    start = (rows + zero, identity + zero)
    (_, weights), (factors, lengths) = lax.scan(project_out, start, positions)
    return weights, identity + factors.T, lengths[-1]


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
        return jnp.where(
            positions == j, row[None], system - column[:, None] * row[None]
        )

    return lax.fori_loop(np.int32(0), jnp.int32(size), clear_column, system)[:, -1]


@_eliminate.def_vmap
def _batch_last(size: int, is_batched: Any, *parts: Array) -> Any:
    # Rows are too short for vector instructions, but the batch is not.
    parts = broadcast_batch(size, tuple(is_batched), parts)
    return jnp.moveaxis(
        _eliminate(*(jnp.moveaxis(u, 0, -1) for u in parts)), -1, 0
    ), True
