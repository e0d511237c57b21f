"""Derivatives of maxima and minima that do not depend on how XLA rounds.

JAX finds the winner by testing each operand for equality with the result. XLA may
compute the operand a second time for that test, with a fused multiply-add, and then
nothing is equal: the derivative of a Bellman map comes out NaN, or finite and wrong.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, primitives

from jaxaap._jax.rewriting import with_replaced

_REDUCTIONS = {
    primitives.reduce_max_p: (lax.reduce_max, jnp.argmax),
    primitives.reduce_min_p: (lax.reduce_min, jnp.argmin),
}


def with_sound_extrema(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """Return `function` for inputs like x, with those derivatives replaced."""
    return with_replaced(function, x, _sound_form)


def _sound_form(eqn: JaxprEqn) -> Callable[[Array], Array] | None:
    if eqn.primitive not in _REDUCTIONS:
        return None
    aval: Any = eqn.invars[0].aval
    if not jnp.issubdtype(aval.dtype, jnp.floating):
        return None
    return _extremum(*_REDUCTIONS[eqn.primitive], tuple(eqn.params["axes"]))


def _extremum(reduce: Any, locate: Any, axes: tuple) -> Callable[[Array], Array]:
    extremum = jax.custom_jvp(lambda x: reduce(x, axes))

    def as_rows(x: Array) -> Array:
        x = jnp.moveaxis(x, axes, range(-len(axes), 0))
        kept = x.ndim - len(axes)
        return x.reshape(*x.shape[:kept], math.prod(x.shape[kept:]))

    @extremum.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        result, rows = extremum(*primals), as_rows(lax.stop_gradient(*primals))
        if rows.shape[-1] == 0:
            return result, jnp.zeros_like(result)
        places = lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1)
        wins = places == locate(rows, -1, keepdims=True).astype(jnp.int32)
        # Ties share, as in JAX. A running count cannot be computed again in passing,
        # so the winners and their number are both read from it.
        counts = jnp.cumsum(wins | (rows == result[..., None]), -1, jnp.int32)
        wins = jnp.diff(counts, prepend=jnp.int32(0)) > 0
        total = jnp.where(wins, as_rows(*tangents), 0).sum(-1)
        return result, total / counts[..., -1].astype(result.dtype)

    return extremum
