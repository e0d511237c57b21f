"""Tall, thin least squares.

The small systems are solved in plain array operations. Under `vmap` a LAPACK call
is a loop over the batch, and none of them drops dependent columns.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Stack

# Rounding in an inner product, in units of eps.
_ROUNDING = 16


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
    gram = vectors.inner_products(frozen, frozen)
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    rounding = _ROUNDING * jnp.finfo(gram.dtype).eps
    shift = rounding * jnp.diag(gram)
    weights, coordinates, _ = _gram_schmidt(identity, gram + jnp.diag(shift), shift / 2)

    basis = vectors.transform(weights, rows)
    metric = vectors.inner_products(basis, basis)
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
        shares = products / jnp.where(kept, products[j], 1)
        shares = jnp.where(kept & (positions > j), shares, 0)
        rows -= jnp.outer(shares, rows[j])
        weights -= jnp.outer(shares, weights[j])
        return (rows, weights), (shares, products[j])

    # Adding zero gives the start the batching and device variance of the result.
    zero = jnp.where(floors[0] > metric[0, 0], 0 * identity, 0)
    start = (rows + zero, identity + zero)
    (_, weights), (shares, lengths) = lax.scan(project_out, start, positions)
    return weights, identity + shares.T, lengths[-1]
