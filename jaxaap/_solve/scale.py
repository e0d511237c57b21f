"""The `scale` argument: the typical size of each unknown."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.closures import is_traced
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._linalg.space import PyTree, Space
from jaxaap._linalg.vectors import Vector


def as_scale(scale: PyTree, x0: PyTree) -> PyTree:
    """Check a prefix of `x0`, and return it with the structure of `x0`."""
    if scale is None:
        return None
    try:
        scale = jax.tree.broadcast(scale, x0, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(
            f"scale has the structure {jax.tree.structure(scale)}, which is no prefix "
            f"of that of x0, {jax.tree.structure(x0)}. Give one number or array for "
            "the whole, for a branch or for each leaf."
        ) from error
    return jax.tree.map_with_path(_checked, x0, scale)


def _checked(path: Any, leaf: Array, size: Any) -> Any:
    at = jax.tree_util.keystr(path)
    size = 1.0 if size is None else size if is_traced(size) else np.asarray(size)
    trailing = zip(np.shape(size)[::-1], leaf.shape[::-1], strict=False)
    if np.ndim(size) > leaf.ndim or any(n not in (1, m) for n, m in trailing):
        raise ValueError(
            f"scale{at} has the shape {np.shape(size)}, which does not broadcast to "
            f"that of x0{at}, {leaf.shape}."
        )
    if is_traced(size):
        return size
    array = np.asarray(size)
    if array.dtype.kind in "cOSU" or not ((array > 0) & (array < np.inf)).all():
        raise ValueError(f"scale{at} must be positive and finite, not {size}.")
    return array.astype(float)


def scaled_space(space: Space, scale: PyTree) -> Space:
    """Return the space whose vectors hold x / scale."""
    if scale is None:
        return space
    return Coordinates.scaled(scale_vector(space, scale)).of_space(space)


def scale_vector(space: Space, scale: PyTree) -> Vector:
    leaves = zip(jax.tree.leaves(scale), space.leaves, strict=True)
    sizes = [jnp.asarray(size, space.dtype) for size, like in leaves if like.size]
    return lax.stop_gradient([sizes[owner] for owner in space.owners])
