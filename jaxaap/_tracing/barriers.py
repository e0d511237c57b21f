"""Telling XLA what not to optimise."""

from typing import Any, TypeVar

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
    return lax.optimization_barrier((earlier, tree))[1]
