"""Matrix products at the precision that a tolerance needs.

Unless a product asks for a precision, a GPU rounds its float32 operands to TF32 and a
TPU to bfloat16. The residual of a map then has a floor near 1e-3, far above the default
tolerance. So the products of a traced map are given the highest precision, unless the
user has chosen one: by an argument, or by `jax.default_matmul_precision`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, primitives

from jaxaap._jax.closures import is_jit_disabled, is_traced
from jaxaap._jax.platforms import expects_cpu
from jaxaap._jax.rewriting import all_equations, call_rewritten

# From this relative tolerance on, products stay fast. It is 1e-3, less some rounding.
_LOOSE = 0.999e-3
_HIGHEST = (lax.Precision.HIGHEST,) * 2
_PRODUCTS = (primitives.dot_general_p, primitives.conv_general_dilated_p)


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
