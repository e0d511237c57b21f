"""The Bratu problem of solid-fuel ignition."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxaap.problems._problem import Problem


def bratu(
    n: int = 32, reaction: ArrayLike = 6.0, *, dtype: DTypeLike = float
) -> Problem:
    r"""Jacobi relaxation of $-\Delta u = \lambda e^u$ on the unit square.

    With $u = 0$ on the boundary and the spacing $h = 1 / (n + 1)$,

    $$g(u)_{ij} = \tfrac14 (u_{i-1,j} + u_{i+1,j} + u_{i,j-1} + u_{i,j+1}
    + h^2 \lambda e^{u_{ij}}).$$

    Args:
        n: The number of interior points on a side. Picard iteration needs of the
            order of $n^2$ evaluations.
        reaction: $\lambda$. There is no solution above about 6.81.
        dtype: The floating type. The default is JAX's.

    Returns:
        The problem, with `x0` an `n` by `n` array of zeros and `args = (reaction,)`.
    """
    if n < 1:
        raise ValueError(f"n must be at least 1, got {n}.")
    return Problem(_relax, jnp.zeros((n, n), dtype), (jnp.asarray(reaction, dtype),))


def _relax(u: Array, reaction: Array) -> Array:
    spacing = 1 / (u.shape[0] + 1)
    grid = jnp.pad(u, 1)
    neighbours = grid[:-2, 1:-1] + grid[2:, 1:-1] + grid[1:-1, :-2] + grid[1:-1, 2:]
    return (neighbours + spacing**2 * reaction * jnp.exp(u)) / 4
