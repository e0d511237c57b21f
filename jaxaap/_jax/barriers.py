"""Telling XLA what not to optimise."""

from typing import Any, TypeVar

import jax
from jax import Array, lax

Tree = TypeVar("Tree")


def opaque(tree: Any) -> Any:
    """Hide a constant from XLA, which would take seconds to fold a large one's norm."""
    return lax.optimization_barrier(tree)


def stored(tree: Tree) -> Tree:
    """Return `tree`, computed once. XLA would compute it anew for each reader."""
    return lax.optimization_barrier(tree)


def after(earlier: Any, tree: Tree) -> Tree:
    """Return `tree`, but only once `earlier` has been computed.

    XLA copies a buffer before it overwrites it, unless the write depends on all reads.
    """
    # Scalars are cheap to copy, and each would need a kernel of its own.
    leaves, structure = jax.tree.flatten(tree)
    arrays = [[u for u in jax.tree.leaves(one) if u.ndim] for one in (earlier, tree)]
    held = iter(lax.optimization_barrier(arrays)[1])
    return jax.tree.unflatten(structure, [next(held) if u.ndim else u for u in leaves])


def threaded(counter: Array) -> Array:
    """Return a loop's counter, such that the loop's kernels may use several threads.

    On a CPU, XLA compiles a loop to one serial function unless it calls a library.
    """
    by_sorting = lambda counter: lax.sort(opaque(lax.broadcast(counter, [2])))[0]
    return lax.platform_dependent(counter, cpu=by_sorting, default=lambda n: n)
