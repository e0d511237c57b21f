"""Jacobians and linear solves that survive JAX's transformations.

Not every map has both modes of differentiation: `custom_vjp` has only the reverse
mode, and `while_loop` only the forward one.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, primitives, subjaxprs

from jaxaap._linalg.meshes import varying_like

Linear = Callable[[Any], Any]


def linearize(function: Callable[[Any], Any], x: Any) -> Linear:
    """Return the action of the Jacobian at x, also if `function` uses `custom_vjp`."""
    y, forward = jax.linearize(function, x)
    if not _uses_custom_vjp(jax.make_jaxpr(forward)(x).jaxpr):
        return forward
    # JAX can transpose `forward`, but neither run it nor batch it.
    y, pullback = jax.vjp(function, x)
    backward = lambda cotangent: pullback(cotangent)[0]
    if not _is_transposable(backward, y):
        return _reverse_only(backward, x, y)
    transposed = jax.linear_transpose(backward, y)
    return lambda tangent: transposed(tangent)[0]


def solve_linear(matrix: Linear, rhs: Any, solve: Callable[[Linear, Any], Any]) -> Any:
    """Return `solve(matrix, rhs)`, differentiated as the exact solution is."""
    linked = lambda u: _link(matrix(_link(u)))
    if _is_transposable(matrix, rhs):
        return _link(lax.custom_linear_solve(linked, _link(rhs), solve, solve))
    u = lax.custom_linear_solve(linked, _link(rhs), solve)
    # One Richardson step, at which reverse mode stops with JAX's own explanation.
    return jax.tree.map(lambda u, b, au: u + (b - au), u, rhs, matrix(u))


def forward_only(matrix: Linear) -> Linear:
    """Hide a square matrix from code that traces its transpose but never runs it."""
    apply = lambda _, v: matrix(v)
    return lambda v: lax.custom_linear_solve(_identity, v, apply, symmetric=True)


def _uses_custom_vjp(jaxpr: Jaxpr) -> bool:
    is_here = any(eqn.primitive is primitives.custom_lin_p for eqn in jaxpr.eqns)
    return is_here or any(map(_uses_custom_vjp, subjaxprs(jaxpr)))


def _is_transposable(linear: Linear, example: Any) -> bool:
    def transpose(x: Any) -> Any:
        return jax.linear_transpose(linear, x)(linear(x))

    try:
        jax.eval_shape(transpose, example)
    except Exception:  # Each primitive has its own way of refusing.
        return False
    return True


def _reverse_only(backward: Linear, x: Any, y: Any) -> Linear:
    """Return a linear map from x's space to y's of which only the transpose runs.

    `custom_linear_solve` is JAX's one way to declare a transpose that `vmap` accepts.
    It needs a square map, so this one acts on pairs.
    """
    zeros = lambda tree: jax.tree.map(jnp.zeros_like, tree)

    def forward(_: Linear, pair: Any) -> Any:
        never = jax.pure_callback(_refuse_forward_mode, jax.ShapeDtypeStruct((), bool))
        return jax.tree.map(lambda leaf: jnp.where(never, leaf, jnp.nan), pair)

    def transpose(_: Linear, pair: Any) -> Any:
        return varying_like((backward(pair[1]), zeros(y)), pair)

    def apply(tangent: Any) -> Any:
        pair = _link((tangent, zeros(y)))
        return lax.custom_linear_solve(_identity, pair, forward, transpose)[1]

    return apply


def _refuse_forward_mode() -> NoReturn:
    raise TypeError(
        "g uses a custom_vjp whose backward function JAX cannot transpose, so it has "
        "only first derivatives in reverse mode. Forward mode, higher orders and a "
        "forward solve by NewtonGMRES need a custom_jvp."
    )


def _link(tree: Any) -> Any:
    """Make every leaf depend on all the others, by adding a sum of no terms.

    JAX cannot transpose a linear solve if a leaf of its right-hand side is known to be
    zero, as when a parameter reaches one part of the state only. XLA removes the sums.
    """
    leaves = jax.tree.leaves(tree)
    if len(leaves) == 1:
        return tree
    zero = sum(leaf[None][:0].real.sum(dtype=jnp.float32) for leaf in leaves)
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(zero, leaf.dtype), tree)


def _identity(x: Any) -> Any:
    return x
