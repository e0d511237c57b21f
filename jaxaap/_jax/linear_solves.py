"""`lax.custom_linear_solve`, made to survive `shard_map`, zeros and one-way maps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import get_abstract_mesh

from jaxaap._jax.closures import hoist_closure
from jaxaap._jax.meshes import unvarying_like, varying_like

Linear = Callable[[Any], Any]
Solve = Callable[[Linear, Any], Any]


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
