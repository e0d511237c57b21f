"""A linear map on a few unknowns, written out as a matrix."""

from collections.abc import Callable
from itertools import accumulate

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._linalg.vectors import Vector
from jaxaap._tracing.meshes import varying_like


def flatten(vector: Vector) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in vector])


def unflatten(flat: Array, like: Vector) -> Vector:
    ends = accumulate(leaf.size for leaf in like)
    return [
        flat[end - leaf.size : end].reshape(leaf.shape)
        for leaf, end in zip(like, ends, strict=True)
    ]


def matrix_of(action: Callable[[Vector], Vector], like: Vector) -> Array:
    """Apply `action` to each coordinate axis.

    A loop does that, since `vmap` would multiply the memory that an action needs, and
    not every callback allows it.
    """
    flat = flatten(like)

    def column(axis: Array) -> Array:
        return flatten(action(varying_like(unflatten(axis, like), like)))

    axes = np.eye(flat.size, dtype=flat.dtype)
    if flat.size == 1:
        return column(jnp.asarray(axes[0]))[None]
    return lax.map(column, axes).T
