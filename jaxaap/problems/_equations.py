"""The form of a problem, and two classic equations in it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike


class Problem(NamedTuple):
    """The equation `x = g(x, *args)` with a start, ready for `solve(*problem)`.

    Attributes:
        g: The map. Problems of one family share it, and so share compilations.
        x0: The starting point.
        args: The data and parameters that `g` takes after `x`.
    """

    g: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...]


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


def h_equation(
    n: int = 500, albedo: ArrayLike = 0.99, *, dtype: DTypeLike = float
) -> Problem:
    r"""The Chandrasekhar H-equation, by the midpoint rule on `n` nodes.

    $$g(h)_i = \Big(1 - \frac{c}{2n} \sum_j \frac{\mu_i h_j}{\mu_i + \mu_j}\Big)^{-1},
    \qquad \mu_i = \frac{i - 1/2}{n}.$$

    The mean of the physical solution is $2 (1 - \sqrt{1 - c}) / c$ for every `n`.

    Args:
        n: The number of nodes.
        albedo: $c$, in (0, 1]. The problem gets harder towards 1, where the Jacobian
            of the residual is singular at the solution. Above 1 there is no solution.
        dtype: The floating type. The default is JAX's.

    Returns:
        The problem, with `x0` all ones and `args = (kernel, albedo)`.

    Examples:
        >>> import jaxaap
        >>> from jaxaap.problems import h_equation
        >>> solution = jaxaap.solve(*h_equation(100, albedo=0.75))
        >>> print(f"{solution.value.mean():.3f}")
        1.333
    """
    if n < 1:
        raise ValueError(f"n must be at least 1, got {n}.")
    nodes = (jnp.arange(n, dtype=dtype) + 0.5) / n
    kernel = nodes[:, None] / (nodes[:, None] + nodes[None, :]) / (2 * n)
    return Problem(_scatter, jnp.ones(n, dtype), (kernel, jnp.asarray(albedo, dtype)))


def _scatter(h: Array, kernel: Array, albedo: Array) -> Array:
    return 1 / (1 - albedo * (kernel @ h))
