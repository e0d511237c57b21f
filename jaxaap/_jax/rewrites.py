"""Rewrites of a traced map, for accuracy and for speed.

Precision. Unless a product asks for a precision, a GPU rounds its float32 operands to
TF32 and a TPU to bfloat16. The residual of a map then has a floor near 1e-3. So its
products are given the highest precision, unless the user has chosen one.

Convolutions. On a CPU, XLA has fast kernels only for channels last and a kernel of
(..., in, out), and converts other layouts only outside loops. Every transposed
convolution has another, as has Equinox's, and would take over ten times as long.

Extrema. JAX differentiates a maximum by testing each operand for equality with the
result. XLA may compute the operand a second time for that test, with a fused
multiply-add, and then nothing is equal: the derivative of a Bellman map comes out NaN,
or finite and wrong.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Var, primitives

from jaxaap._jax.jaxprs import (
    Replace,
    all_equations,
    call_of,
    call_rewritten,
    equations,
    is_jit_disabled,
    is_traced,
    with_replaced,
)
from jaxaap._jax.xla import expects_cpu

# From this relative tolerance on, products stay fast. It is 1e-3, less some rounding.
_LOOSE = 0.999e-3
_HIGHEST = (lax.Precision.HIGHEST,) * 2
_PRODUCTS = (primitives.dot_general_p, primitives.conv_general_dilated_p)

_REDUCTIONS: dict[Any, Callable] = {
    primitives.reduce_max_p: jnp.argmax,
    primitives.reduce_min_p: jnp.argmin,
}
_RESHAPES = (primitives.reshape_p, primitives.broadcast_in_dim_p)


def needs_exact_products(rtol: Any) -> bool:
    """A traced tolerance may be any number."""
    return rtol is None or is_traced(rtol) or bool(rtol < _LOOSE)


def with_exact_products(function: Any, overrides: bool = False) -> Callable:
    """Return `function` with exact products. It `overrides` the user's choice, or not.

    A Jacobian that is formed must do so: `vmap` turns its exact products with vectors
    into products of matrices, whose rounding the condition number then multiplies.
    """
    if function is None or is_jit_disabled():
        return function
    replace = partial(exact_product, overrides=overrides)
    return lambda *inputs: call_rewritten(lambda _: replace, function, *inputs)


def exact_product(eqn: JaxprEqn, overrides: bool = False) -> JaxprEqn | None:
    if eqn.primitive not in _PRODUCTS:
        return eqn if eqn.primitive.name == "pallas_call" else None
    given = eqn.params["precision"]
    is_open = given is None or (overrides and isinstance(given, tuple))
    return eqn.replace(params=eqn.params | {"precision": _HIGHEST}) if is_open else eqn


def has_rounded_products(jaxpr: Jaxpr) -> bool:
    """Whether a product may have fewer digits than float32."""

    def is_rounded(eqn: JaxprEqn) -> bool:
        aval: Any = eqn.invars[0].aval
        bits = jnp.issubdtype(aval.dtype, jnp.inexact) and jnp.finfo(aval.dtype).bits
        given = eqn.params["precision"]
        is_exact = given == _HIGHEST or (given is None and expects_cpu())
        return 0 < bits < 32 or (bits == 32 and not is_exact)

    return any(is_rounded(u) for u in all_equations(jaxpr) if u.primitive in _PRODUCTS)


def with_fast_convolutions(function: Callable[[Any], Any], x: Any) -> Callable:
    """Return `function` for inputs like x, with its convolutions in that layout."""
    return with_replaced(function, x, _in_fast_layout) if expects_cpu() else function


def convolves(function: Callable[[Any], Any], x: Any) -> bool:
    return any(map(_is_convolution, equations(function, x)))


def _is_convolution(eqn: JaxprEqn) -> bool:
    return eqn.primitive is primitives.conv_general_dilated_p


def _in_fast_layout(eqn: JaxprEqn) -> Callable[..., Array] | None:
    avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if not _is_convolution(eqn) or any(any(aval.sharding.spec) for aval in avals):
        return None
    given = eqn.params["dimension_numbers"]
    last = len(given.lhs_spec) - 1
    image, kernel = (0, last, *range(1, last)), (last, last - 1, *range(last - 1))
    fast = lax.ConvDimensionNumbers(image, kernel, image)
    if given == fast:
        return None

    def moved(array: Array, old: Sequence[int], new: Sequence[int]) -> Array:
        return lax.transpose(array, np.take(old, np.argsort(new)).tolist())

    def convolve(*operands: Array) -> Array:
        params = eqn.params | {"dimension_numbers": fast}
        result = eqn.primitive.bind(*map(moved, operands, given, fast), **params)
        return moved(result, fast.out_spec, given.out_spec)

    return jax.jit(convolve)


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
