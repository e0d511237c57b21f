"""The 23 systems f(x) = 0 of SciML's NonlinearProblemLibrary. Each `Problem.g` is f.

They come from Burkardt's test_nonlin, and the first fourteen from More, Garbow and
Hillstrom (1981). Sizes and starts are SciML's. So are the formulas of Watson's function
and of the integral equation, which differ a little from those of 1981.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap.problems import Problem


def _indices(x: Array) -> Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def rosenbrock(x: Array) -> Array:
    return jnp.concatenate([1 - x[:1], 10 * (x[1:] - x[:-1] ** 2)])


def powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack(
        [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]
    )


def powell_badly_scaled(x: Array) -> Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


def wood(x: Array) -> Array:
    a, b, c, d = x
    first, second = 200 * (b - a**2), 180 * (d - c**2)
    return jnp.stack(
        [
            a - 1 - a * first,
            first + 20.2 * (b - 1) + 19.8 * (d - 1),
            c - 1 - c * second,
            second + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x: Array) -> Array:
    turns = jnp.arctan2(x[1], x[0]) / (2 * np.pi)
    turns = jnp.where(turns < -0.25, turns + 1, turns)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(*x[:2]) - 1), x[2]])


def watson(x: Array) -> Array:
    a, b = x
    t = jnp.arange(1, 30, dtype=x.dtype) / 29
    line = a + b * t
    misfit = 2 * b - line**2 - 1
    return jnp.stack(
        [
            misfit @ (1 / t - 2 * line) + a * (3 - 2 * b + 2 * a**2),
            misfit @ (2 - 2 * t * line) + b * (1 - b) - 1,
        ]
    )


def chebyquad(x: Array) -> Array:
    return jnp.stack([x.mean(), (2 * x**2 - 1).mean() + 1 / 3])


def brown_almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + x.sum() - (len(x) + 1), x.prod() - 1)


def boundary_value(x: Array) -> Array:
    h, padded = 1 / (len(x) + 1), jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + h**2 / 2 * (x + h * _indices(x) + 1) ** 3


def integral_equation(x: Array) -> Array:
    h = 1 / (len(x) + 1)
    t = h * _indices(x)
    green = jnp.tril(jnp.outer(1 - t, t)) + jnp.triu(jnp.outer(t, 1 - t))
    return x + h / 2 * green @ (x + t + 1) ** 3


def trigonometric(x: Array) -> Array:
    return len(x) - jnp.cos(x).sum() + _indices(x) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x: Array) -> Array:
    total = _indices(x) @ (x - 1)
    return x - 1 + _indices(x) * total * (1 + 2 * total**2)


def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x + 1 - padded[:-2] - 2 * padded[2:]


def broyden_banded(x: Array) -> Array:
    lag = _indices(x)[:, None] - _indices(x)
    band = ((lag >= -1) & (lag <= 5) & (lag != 0)).astype(x.dtype)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def hammarling(x: Array) -> Array:
    """The square root of 1e-4 times the identity with a one in its second entry."""
    side = round(len(x) ** 0.5)
    root = x.reshape(side, side)
    square = (1e-4 * jnp.eye(side, dtype=x.dtype)).at[0, 1].set(1)
    return (root @ root - square).ravel()


def dennis_schnabel(x: Array) -> Array:
    return jnp.stack([x.sum() - 3, x @ x - 9])


def sample_18(x: Array) -> Array:
    bumps = (1 - jnp.exp(-(x**2))) / jnp.where(x == 0, 1, x)
    return jnp.stack([x[1] ** 2, x[0]]) * bumps


def sample_19(x: Array) -> Array:
    return x * (x @ x)


def scalar_cubic(x: Array) -> Array:
    return x * (x - 5) ** 2


def freudenstein_roth(x: Array) -> Array:
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def boggs(x: Array) -> Array:
    return jnp.stack([x[0] ** 2 - x[1] + 1, x[0] - jnp.cos(np.pi / 2 * x[1])])


def chandrasekhar(x: Array) -> Array:
    mu = _indices(x)
    return x - 1 / (1 - 0.45 / len(x) * (mu[:, None] / (mu[:, None] + mu)) @ x)


_GRID = np.arange(1, 11) / 11

SYSTEMS: dict[str, Problem] = {
    name: Problem(f, np.array(start, float), ())
    for name, f, start in [
        ("rosenbrock", rosenbrock, [-1.2] + [1] * 9),
        ("powell-singular", powell_singular, [3, -1, 0, 1]),
        ("powell-badly-scaled", powell_badly_scaled, [0, 1]),
        ("wood", wood, [-3, -1, -3, -1]),
        ("helical-valley", helical_valley, [-1, 0, 0]),
        ("watson", watson, [0, 0]),
        ("chebyquad", chebyquad, [0, 2 / 3]),
        ("brown-almost-linear", brown_almost_linear, [0.5] * 10),
        ("boundary-value", boundary_value, _GRID * (_GRID - 1)),
        ("integral-equation", integral_equation, _GRID * (_GRID - 1)),
        ("trigonometric", trigonometric, [0.1] * 10),
        ("variably-dimensioned", variably_dimensioned, 1 - np.arange(1, 11) / 10),
        ("broyden-tridiagonal", broyden_tridiagonal, [-1] * 10),
        ("broyden-banded", broyden_banded, [-1] * 10),
        ("hammarling-2", hammarling, np.eye(2).ravel()),
        ("hammarling-3", hammarling, np.eye(3).ravel()),
        ("dennis-schnabel", dennis_schnabel, [1, 5]),
        ("sample-18", sample_18, [2, 2]),
        ("sample-19", sample_19, [3, 3]),
        ("scalar-cubic", scalar_cubic, [1]),
        ("freudenstein-roth", freudenstein_roth, [0.5, -2]),
        ("boggs", boggs, [1, 0]),
        ("chandrasekhar", chandrasekhar, [1] * 10),
    ]
}
