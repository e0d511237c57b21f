"""Jacobian actions that survive JAX's transformations.

Not every map has both modes of differentiation: `custom_vjp` has only the reverse
mode, and `while_loop` only the forward one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, primitives

from jaxaap._jax.closures import equations, hoist_closure
from jaxaap._jax.extrema import sound_tests, with_sound_extrema
from jaxaap._jax.linear_solves import (
    Linear,
    custom_solve,
    identity,
    is_transposable,
    link,
)
from jaxaap._jax.meshes import varying_like
from jaxaap._jax.precision import exact_product, with_exact_products
from jaxaap._jax.rewriting import Replace, call_rewritten

# Marks, in a traced program, a backward function that JAX cannot transpose.
_OPAQUE = "jaxaap.opaque_backward"


def linearize(function: Callable[[Any], Any], x: Any, is_exact: bool = False) -> Linear:
    """Return the action of the Jacobian at x, also if `function` uses `custom_vjp`.

    If it `is_exact`, so are its matrix products, in the user's rules too.
    """

    def replace_in(jaxpr: Jaxpr) -> Replace:
        tests = sound_tests(jaxpr)
        return lambda eqn: tests(eqn) or (exact_product(eqn) if is_exact else None)

    function = with_sound_extrema(function, x)
    derive = lambda how: call_rewritten(replace_in, partial(how, function), x)
    action = _action(derive, x)
    return with_exact_products(action) if is_exact else action


def _action(derive: Callable, x: Any) -> Linear:
    y, forward = derive(jax.linearize)
    if all(
        eqn.primitive is not primitives.custom_lin_p for eqn in equations(forward, x)
    ):
        return forward
    # JAX can transpose `forward`, but neither run it nor batch it.
    y, pullback = derive(jax.vjp)
    backward = lambda cotangent: pullback(cotangent)[0]
    if not is_transposable(backward, y):
        return _with_transpose(backward, x, y)
    transposed = jax.linear_transpose(backward, y)
    return lambda tangent: transposed(tangent)[0]


def is_opaque(action: Linear, example: Any) -> bool:
    """Whether an action from `linearize` may not be linear, or may run one way only."""
    return any(eqn.params.get("name") == _OPAQUE for eqn in equations(action, example))


def _with_transpose(backward: Linear, x: Any, y: Any) -> Linear:
    """Return a linear map from x's space to y's whose transpose calls `backward`.

    `custom_linear_solve` is JAX's one way to declare a transpose that `vmap` accepts.
    It needs a square map, so this one acts on pairs.
    """
    zeros = lambda tree: jax.tree.map(jnp.zeros_like, tree)
    pure, constants = hoist_closure(backward, y)
    backward = partial(pure, _without_derivative(constants))

    def forward(_: Linear, pair: Any) -> Any:
        try:  # One that clips, say, is still linear near zero.
            (image,) = jax.vjp(backward, zeros(y))[1](pair[0])
        except Exception:  # Reverse mode traces this too, so only running it may fail.
            never = jax.pure_callback(_refuse, jax.ShapeDtypeStruct((), bool))
            image = jax.tree.map(lambda leaf: jnp.where(never, leaf, jnp.nan), pair[1])
        return varying_like((zeros(x), image), pair)

    def transpose(_: Linear, pair: Any) -> Any:
        image = checkpoint_name(backward(pair[1]), _OPAQUE)
        return varying_like((image, zeros(y)), pair)

    def apply(tangent: Any) -> Any:
        pair = link((tangent, zeros(y)))
        return link(custom_solve(identity, pair, forward, transpose))[1]

    return apply


def _refuse(*_: Any) -> NoReturn:
    raise TypeError(
        "g uses a custom_vjp whose backward function JAX cannot transpose. That rules "
        "out second derivatives and, if it cannot be differentiated either, forward "
        "mode and a forward solve by NewtonGMRES. Give the function a custom_jvp."
    )


@jax.custom_jvp
def _without_derivative(tree: Any) -> Any:
    return tree


_without_derivative.defjvp(_refuse)
