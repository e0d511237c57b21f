"""What the caller passes to the mixer, made ready for `jit` at little cost."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxaap._linalg.space import PyTree, as_floating

_DOUBLE = (np.dtype(np.float64), np.dtype(np.complex128))


class Rounding:
    """Warns, once for each loop, when JAX rounds the caller's float64."""

    has_warned = False

    @classmethod
    def check(cls, *trees: PyTree, is_new_loop: bool = False) -> None:
        cls.has_warned &= not is_new_loop
        if cls.has_warned or jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return
        if any(_is_double(leaf) for leaf in jax.tree.leaves(trees)):
            cls.has_warned = True
            warnings.warn(
                "The mixer rounds NumPy's float64 to float32, so a tolerance below "
                "about 1e-7 of x cannot be met. Call "
                'jax.config.update("jax_enable_x64", True) first, or pass float32.',
                stacklevel=3,
            )


def _is_double(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype in _DOUBLE


def as_argument(tree: PyTree, name: str) -> PyTree:
    """Like `as_floating`, but leave the transfer to `jit`, which is far quicker."""
    if tree is None or _is_ready(tree):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    # A Python number is weakly typed, and the array that follows it would recompile.
    leaves = [np.asarray(u) if isinstance(u, float | complex) else u for u in leaves]
    return (
        jax.tree.unflatten(structure, leaves)
        if all(map(_is_ready, leaves))
        else as_floating(tree, name)
    )


def _is_ready(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    is_inexact = is_array and getattr(leaf.dtype, "kind", None) in ("f", "c")
    return is_inexact and not getattr(leaf, "weak_type", False)
