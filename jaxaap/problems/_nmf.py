"""Nonnegative matrix factorisation by alternating nonnegative least squares."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxaap.problems._nnls import nnls
from jaxaap.problems._problem import Problem

_Factors = tuple[Array, Array]


def nmf(matrix: ArrayLike, w0: ArrayLike, *, dtype: DTypeLike = float) -> Problem:
    r"""Factorise $A \approx W H$ with $W, H \ge 0$, by ANNLS.

    One evaluation scales the columns of $W$ to unit length, then solves exactly

    $$H \leftarrow \arg\min_{H \ge 0} \|A - W H\|_F, \qquad
    W \leftarrow \arg\min_{W \ge 0} \|A - W H\|_F.$$

    An extrapolated point can have negative entries: pass `project=nonnegative`. The
    problem is not convex, so a fixed point need not be a best factorisation.

    Args:
        matrix: $A$.
        w0: The starting $W$. Its number of columns is the rank.
        dtype: The floating type. The default is JAX's.

    Returns:
        The problem, with the state `(W, H)`, `H` zero at first, and `args = (matrix,)`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxaap
        >>> from jaxaap.problems import nmf, nonnegative
        >>> matrix = jnp.array([[1.0, 0.0, 1.0], [0.0, 2.0, 2.0], [1.0, 2.0, 3.0]])
        >>> problem = nmf(matrix, w0=[[0.9, 0.2], [0.1, 0.7], [0.5, 0.5]])
        >>> w, h = jaxaap.solve(*problem, project=nonnegative).value
        >>> bool(jnp.allclose(w @ h, matrix, atol=1e-3))
        True
    """
    matrix, w0 = jnp.asarray(matrix, dtype), jnp.asarray(w0, dtype)
    if matrix.ndim != 2 or w0.ndim != 2 or len(w0) != len(matrix) or not w0.size:
        raise ValueError(
            "matrix and w0 must be matrices with equally many rows, "
            f"got shapes {matrix.shape} and {w0.shape}."
        )
    h0 = jnp.zeros((w0.shape[1], matrix.shape[1]), dtype)
    return Problem(_alternate, (w0, h0), (matrix,))


def nonnegative(factors: _Factors) -> _Factors:
    """Set negative entries to zero: the paper's truncation, to pass as `project`."""
    return jax.tree.map(lambda factor: jnp.maximum(factor, 0), factors)


def _alternate(factors: _Factors, matrix: Array) -> _Factors:
    w, _ = factors
    squares = jnp.sum(w**2, axis=0, keepdims=True)
    h = nnls(w / jnp.sqrt(jnp.where(squares > 0, squares, 1)), matrix)
    return nnls(h.T, matrix.T).T, h
