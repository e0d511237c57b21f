"""The Chandrasekhar H-equation of radiative transfer."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxaap.problems._problem import Problem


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
