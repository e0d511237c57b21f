"""Squared extrapolation."""

import jax.numpy as jnp
from jax import Array

from jaxaap._aap import Point, gain
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import norm_of
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import settings
from jaxaap._methods.textbook import Context, Textbook

# Varadhan and Roland's factor for the bound on the step length.
_GROWTH = 4.0


@settings
class SQUAREM(Textbook):
    """Squared extrapolation (scheme S3), the usual accelerator of EM algorithms.

    A step is three evaluations. The first stabilises the previous extrapolation and
    gives x. With r = g(x) - x and v = g(g(x)) - 2 g(x) + x, the next point is
    x + 2 a r + a^2 v, where a = norm(r) / norm(v). The length a is at least one, and
    at most a bound that starts at one and grows fourfold whenever it is reached. The
    safeguard of `AAP` is always on, and a rejection shrinks the bound.

    References:
        Varadhan and Roland, "Simple and globally convergent methods for accelerating
        the convergence of any EM algorithm", 2008.
    """

    @property
    def _sweep_length(self) -> int:
        return 3

    @property
    def _is_safeguarded(self) -> bool:
        return True

    def _init(self, x: Vector) -> Array:
        return jnp.ones((), x[0].dtype)

    def _forget(self, memory: Array, condition: Array) -> Array:
        return jnp.where(condition, jnp.maximum(memory / _GROWTH**2, 1), memory)

    def _step(
        self, memory: Array, sweep: Point, context: Context
    ) -> tuple[Vector, Array, Array]:
        bound = memory
        first, second = vectors.take(sweep, 1), vectors.take(sweep, 2)
        r = first.residual
        v = vectors.subtract(second.residual, r)
        v_norm = norm_of(v, first.residual_norm)
        # A change that is mere rounding says nothing about the length.
        is_resolved = v_norm > context.eps * first.size
        ratio = first.residual_norm / jnp.where(is_resolved, v_norm, 1)
        length = jnp.clip(jnp.where(is_resolved, ratio, 1), 1, bound)
        x = vectors.add(vectors.add(first.x, r, 2 * length), v, length**2)
        mixed_norm = norm_of(vectors.add(r, v, length), first.residual_norm)
        bound = jnp.where(length == bound, _GROWTH * bound, bound)
        return x, bound, gain(mixed_norm, sweep.residual_norm[0])
