"""Linear algebra on vectors and tall, thin matrices."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap.analysis._coordinates import Operator

# GPUs and TPUs multiply in reduced precision unless asked.
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient in which zero over zero is zero."""
    both_zero = (numerator == 0) & (denominator == 0)
    return numerator / jnp.where(both_zero, 1, denominator)


def norm(vector: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow in the squares."""
    largest = lax.stop_gradient(jnp.max(abs(vector)))
    return largest * jnp.linalg.norm(ratio(vector, largest))


def singular_values(matrix: Array) -> Array:
    """One for each column, largest first; a wide matrix ends in zeros."""
    values = jnp.linalg.svdvals(matrix)
    return jnp.pad(values, (0, matrix.shape[1] - len(values)))


def spectral_norm(matrix: Array) -> Array:
    return singular_values(matrix)[0]


def condition(matrix: Array) -> Array:
    """The condition number, which is infinite without full column rank."""
    values = singular_values(matrix)
    return jnp.where(values[-1] == 0, jnp.inf, values[0] / values[-1])


def pseudoinverse(matrix: Array) -> Array:
    """A left inverse that ignores directions which are dependent up to rounding.

    Columns are scaled first, so that a short column does not count as dependent.
    """
    norms = jax.vmap(norm, in_axes=1)(matrix)
    norms = jnp.where(norms > 0, norms, 1)
    cutoff = matrix.shape[1] * jnp.finfo(matrix.dtype).eps
    return jnp.linalg.pinv(matrix / norms[None, :], rtol=cutoff) / norms[:, None]


def norm_of_quotient(left: Array, right: Array) -> Array:
    """The norm of `left @ pseudoinverse(right)`, without that square matrix."""
    return spectral_norm(matmul(jnp.linalg.qr(left, mode="r"), pseudoinverse(right)))


def arnoldi(
    operator: Operator, start: Array, steps: int, key: Array | None = None
) -> tuple[Array, Array]:
    """Orthonormal rows `V` and a Hessenberg `H` with `A @ V[:-1].T = V.T @ H`.

    Once the Krylov space is exhausted the rows are zero. With a `key`, they go on in
    random directions instead.
    """
    rounding = 10 * jnp.finfo(start.dtype).eps

    def split(vector: Array, basis: Array) -> tuple[Array, Array]:
        # The second pass restores the orthogonality that cancellation takes.
        first = matmul(basis, vector)
        vector = vector - matmul(first, basis)
        second = matmul(basis, vector)
        return first + second, vector - matmul(second, basis)

    def extend(basis: Array, k: Array) -> tuple[Array, Array]:
        image = operator(basis[k])
        column, rest = split(image, basis)
        exhausted = norm(rest) <= rounding * norm(image)
        rest = jnp.where(exhausted, 0, rest)
        column = column.at[k + 1].set(norm(rest))
        if key is not None:
            fresh = jax.random.normal(
                jax.random.fold_in(key, k), rest.shape, rest.dtype
            )
            rest = jnp.where(exhausted, split(fresh, basis)[1], rest)
        return basis.at[k + 1].set(ratio(rest, norm(rest))), column

    basis = jnp.zeros((steps + 1, len(start)), start.dtype)
    basis = basis.at[0].set(ratio(start, norm(start)))
    basis, columns = lax.scan(extend, basis, jnp.arange(steps))
    return basis, columns.T
