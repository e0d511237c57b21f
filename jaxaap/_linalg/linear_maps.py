"""Jacobians and linear solves that survive JAX's transformations.

Not every map has both modes of differentiation: `custom_vjp` has only the reverse
mode, and `while_loop` only the forward one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import primitives
from jax.sharding import get_abstract_mesh

from jaxaap._linalg.meshes import unvarying_like, varying_like
from jaxaap._linalg.tracing import equations, hoist_closure

Linear = Callable[[Any], Any]


def linearize(function: Callable[[Any], Any], x: Any) -> Linear:
    """Return the action of the Jacobian at x, also if `function` uses `custom_vjp`."""
    y, forward = jax.linearize(function, x)
    if all(
        eqn.primitive is not primitives.custom_lin_p for eqn in equations(forward, x)
    ):
        return forward
    # JAX can transpose `forward`, but neither run it nor batch it.
    y, pullback = jax.vjp(function, x)
    backward = lambda cotangent: pullback(cotangent)[0]
    if not _is_transposable(backward, y):
        return _with_transpose(backward, x, y)
    transposed = jax.linear_transpose(backward, y)
    return lambda tangent: transposed(tangent)[0]


def solve_linear(matrix: Linear, rhs: Any, solve: Callable[[Linear, Any], Any]) -> Any:
    """Return `solve(matrix, rhs)`, differentiated as the exact solution is."""
    is_transposable = _is_transposable(matrix, rhs)
    transposed_solve = solve if is_transposable else None
    linked = lambda u: _link(matrix(_link(u)))
    u = _link(_custom_solve(linked, _link(rhs), solve, transposed_solve))
    if is_transposable:
        return u
    # One Richardson step, at which reverse mode stops with JAX's own explanation.
    return jax.tree.map(lambda u, b, au: u + (b - au), u, rhs, matrix(u))


def _custom_solve(matrix: Linear, rhs: Any, *solves: Any) -> Any:
    """`lax.custom_linear_solve`, also under `shard_map`.

    There it makes all its inputs vary alike, closures too, after it has traced their
    uses. A `jit` keeps each traced function from seeing the change.
    """
    if not get_abstract_mesh().manual_axes:
        return lax.custom_linear_solve(matrix, rhs, *solves)
    enter = partial(varying_like, sources=hoist_closure(matrix, rhs)[1])
    leave = partial(unvarying_like, model=rhs)
    seal = lambda solve: solve and (lambda a, b: jax.jit(partial(solve, a))(b))
    sealed = jax.jit(lambda u: enter(matrix(leave(u))))
    return leave(lax.custom_linear_solve(sealed, enter(rhs), *map(seal, solves)))


def forward_only(matrix: Linear) -> Linear:
    """Hide a square matrix from code that traces its transpose but never runs it."""
    apply = lambda _, v: matrix(v)
    return lambda v: lax.custom_linear_solve(_identity, v, apply, symmetric=True)


def _is_transposable(linear: Linear, example: Any) -> bool:
    def transpose(x: Any) -> Any:
        return jax.linear_transpose(linear, x)(linear(x))

    try:
        jax.eval_shape(transpose, example)
    except Exception:  # Each primitive has its own way of refusing.
        return False
    return True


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
        return varying_like((backward(pair[1]), zeros(y)), pair)

    def apply(tangent: Any) -> Any:
        pair = _link((tangent, zeros(y)))
        return _link(_custom_solve(_identity, pair, forward, transpose))[1]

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
