"""Derivatives of maxima and minima that do not depend on how XLA rounds.

JAX finds the winner by testing each operand for equality with the result. XLA may
compute the operand a second time for that test, with a fused multiply-add, and then
nothing is equal: the derivative of a Bellman map comes out NaN, or finite and wrong.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Var, primitives

from jaxaap._jax.rewriting import Replace, all_equations, call_of, with_replaced

_REDUCTIONS: dict[Any, Callable] = {
    primitives.reduce_max_p: jnp.argmax,
    primitives.reduce_min_p: jnp.argmin,
}
_RESHAPES = (primitives.reshape_p, primitives.broadcast_in_dim_p)


def with_sound_extrema(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """Return `function` for inputs like x, with those derivatives replaced."""
    return with_replaced(function, x, _sound_form)


def sound_tests(jaxpr: Jaxpr) -> Replace:
    """Replace the tests that JAX has already made, as it does inside a user's rule."""
    sources = {u: eqn for eqn in all_equations(jaxpr) for u in eqn.outvars}
    source_of = lambda atom: sources.get(atom) if isinstance(atom, Var) else None

    def replace(eqn: JaxprEqn) -> JaxprEqn | None:
        source = source_of(eqn.invars[1]) if eqn.primitive is primitives.eq_p else None
        while source and source.primitive in _RESHAPES:
            source = source_of(source.invars[0])
        if not (source and _is_extremum(source) and source.invars[0] is eqn.invars[0]):
            return None
        operand, broadcast = (cast(Any, atom.aval).shape for atom in eqn.invars)
        kept = [1 if i in source.params["axes"] else n for i, n in enumerate(operand)]
        if list(broadcast) != kept:  # The user compares along another axis.
            return None
        winners = jax.jit(partial(_winners, source))
        return call_of(winners, eqn, [source.invars[0], source.outvars[0]])

    return replace


def _is_extremum(eqn: JaxprEqn) -> bool:
    aval: Any = eqn.invars[0].aval if eqn.primitive in _REDUCTIONS else None
    return bool(aval) and jnp.issubdtype(aval.dtype, jnp.floating) and aval.size != 0


def _sound_form(eqn: JaxprEqn) -> Callable[[Array], Array] | None:
    if not _is_extremum(eqn):
        return None
    extremum = jax.custom_jvp(lambda x: eqn.primitive.bind(x, **eqn.params))

    @extremum.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        result, axes = extremum(*primals), tuple(eqn.params["axes"])
        wins = _winners(eqn, *lax.stop_gradient((*primals, result)))
        total = jnp.where(wins, tangents[0], 0).sum(axes)
        return result, total / wins.sum(axes, result.dtype)

    return extremum


def _winners(reduction: JaxprEqn, x: Array, result: Array) -> Array:
    """Mark the entries of x that give the result: at least one, and all that tie."""
    axes, sharding = tuple(reduction.params["axes"]), jax.typeof(x).sharding

    def mark(x: Array, result: Array) -> Array:
        last = range(-len(axes), 0)
        moved = jnp.moveaxis(x, axes, last)
        rows = moved.reshape(*result.shape, math.prod(x.shape[i] for i in axes))
        places = lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1)
        first = _REDUCTIONS[reduction.primitive](rows, -1, keepdims=True)
        wins = (places == first.astype(jnp.int32)) | (rows == result[..., None])
        # A running count cannot be computed again in passing, so its readers agree.
        wins = jnp.diff(jnp.cumsum(wins, -1, jnp.int32), prepend=jnp.int32(0)) > 0
        return jnp.moveaxis(wins.reshape(moved.shape), last, axes)

    if not any(sharding.spec):
        return mark(x, result)
    explicit = sharding.mesh.explicit_axes
    return jax.sharding.auto_axes(mark, axes=explicit, out_sharding=sharding)(x, result)
