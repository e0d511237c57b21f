"""Telling XLA what not to optimise."""

from typing import Any, TypeVar

import jax
from jax import lax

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
