"""Anderson mixing over secant pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._aap.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.least_squares import least_squares
from jaxaap._linalg.vectors import Stack, Vector

# In units of eps * norm(x), a difference of residuals below the first is rounding,
# and one below the second may be.
_NOISE, _DOUBTFUL = 0.1, 2
# The most steps that a doubtful pair may extrapolate by.
_LEAP = 1000


class Pairs(NamedTuple):
    """Differences between successive evaluations, newest first."""

    images: Stack
    """Differences of g(x): the columns of S + Y in the paper."""
    residuals: Stack
    """Differences of g(x) - x: the columns of Y."""


def mix(
    pairs: Pairs, last: Point, damping: ArrayLike, scale: Array, eps: Array | float
) -> tuple[Vector, Array, Array]:
    """Extrapolate from `last` along the pairs that best cancel its residual.

    Args:
        pairs: Of dependent pairs the newest is kept.
        last: The newest evaluation.
        damping: The share of the mixed residual that is added to the mixed point.
        scale: The rough size of the residuals.
        eps: The relative error of x. Pairs that are mere error are dropped.

    Returns:
        The next point, the weight of each pair, and the norm of the mixed residual.
    """
    unit = vectors.normaliser(scale)
    append = lambda rows, row: unit * jnp.concatenate([rows, row[None]])
    rows = jax.tree.map(append, pairs.residuals, last.residual)
    # A typical rounding error is a quarter of eps.
    noise = eps / 4 * (last.size + scale + last.residual_norm)
    weights, mixed_norm = least_squares(rows, unit * noise)
    return extrapolate(pairs, weights, last, damping), weights, mixed_norm / unit


def extrapolate(
    pairs: Pairs, weights: Array, last: Point, damping: ArrayLike
) -> Vector:
    """Return the mixed x plus `damping` times the mixed residual."""
    image = vectors.subtract(last.gx, vectors.combine(weights, pairs.images))
    if is_undamped(damping):
        return image
    mixed = vectors.subtract(last.residual, vectors.combine(weights, pairs.residuals))
    return vectors.add(image, mixed, damping - 1)


def is_undamped(damping: ArrayLike) -> bool:
    """Whether the damping is known to be one, which saves a pass over the pairs."""
    return isinstance(damping, float) and damping == 1


def mix_sweep(
    sweep: Point, residuals: Stack, damping: ArrayLike, eps: Array | float
) -> tuple[Vector, Array, Array]:
    """Mix one sweep; return the next point, the paper's alpha and the gain."""
    first, last = vectors.take(sweep, 0), vectors.take(sweep, -1)
    newer, older = slice(None, 0, -1), slice(-2, None, -1)
    differences = lambda u: vectors.change(
        vectors.take(u, newer), vectors.take(u, older)
    )
    pairs = Pairs(differences(sweep.gx), differences(residuals))
    x, weights, mixed_norm = mix(pairs, last, damping, first.residual_norm, eps)
    alpha = jnp.diff(jnp.pad(weights[::-1], 1, constant_values=(0, 1)))
    return x, alpha, gain(mixed_norm, first.residual_norm)


def gain(mixed_norm: Array, residual_norm: Array) -> Array:
    """Return the ratio of the two norms, and zero at an exact solution."""
    return mixed_norm / jnp.where(residual_norm > 0, residual_norm, 1)


def noise_level(residual_norm: Array, size: Array, eps: Array | float) -> Array:
    """Return the norm below which a difference of residuals is dropped.

    Slow maps need their doubtful pairs near the solution. But where x drifts at a
    constant speed, such a pair would throw it out of reach.
    """
    rounding = eps * (size + residual_norm)
    return jnp.clip(residual_norm / _LEAP, _NOISE * rounding, _DOUBTFUL * rounding)
