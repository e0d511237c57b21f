"""Jacobian actions and linear solves that survive JAX's transformations.

Not every map has both modes of differentiation: `custom_vjp` has only the reverse
mode, and `while_loop` only the forward one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, primitives
from jax.sharding import get_abstract_mesh

from jaxaap._jax.jaxprs import Replace, call_rewritten, equations, hoist_closure
from jaxaap._jax.meshes import unvarying_like, varying_like
from jaxaap._jax.rewrites import (
    exact_product,
    sound_tests,
    with_exact_products,
    with_sound_extrema,
)

Linear = Callable[[Any], Any]
Solve = Callable[[Linear, Any], Any]

# Marks, in a traced program, a backward function that JAX cannot transpose.
_OPAQUE = "jaxaap.opaque_backward"


def solve_linear(
    matrix: Linear, rhs: Any, solve: Solve, transposed_solve: Solve | None = None
) -> Any:
    """Return `solve(matrix, rhs)`, differentiated as the exact solution is."""
    has_transpose = is_transposable(matrix, rhs)
    transposed_solve = (transposed_solve or solve) if has_transpose else None
    linked = lambda u: link(matrix(link(u)))
    u = link(custom_solve(linked, link(rhs), solve, transposed_solve))
    if has_transpose:
        return u
    # One Richardson step, at which reverse mode stops with JAX's own explanation.
    return jax.tree.map(lambda u, b, au: u + (b - au), u, rhs, matrix(u))


def custom_solve(matrix: Linear, rhs: Any, *solves: Any) -> Any:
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
    return lambda v: lax.custom_linear_solve(identity, v, apply, symmetric=True)


def is_transposable(linear: Linear, example: Any) -> bool:
    def transpose(x: Any) -> Any:
        return jax.linear_transpose(linear, x)(linear(x))

    try:
        jax.eval_shape(transpose, example)
    except Exception:  # Each primitive has its own way of refusing.
        return False
    return True


def link(tree: Any) -> Any:
    """Make every leaf depend on all the others, by adding a sum of no terms.

    JAX cannot transpose a linear solve if a leaf of its right-hand side is known to be
    zero, as when a parameter reaches one part of the state only. XLA removes the sums.
    """
    leaves = jax.tree.leaves(tree)
    if len(leaves) == 1:
        return tree
    zero = sum(leaf[None][:0].real.sum(dtype=jnp.float32) for leaf in leaves)
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(zero, leaf.dtype), tree)


def identity(x: Any) -> Any:
    return x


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
