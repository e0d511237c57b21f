"""A linear map on a few unknowns, written out as a matrix."""

import math
from collections.abc import Callable
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.closures import equations
from jaxaap._jax.meshes import varying_like
from jaxaap._jax.precision import with_exact_products
from jaxaap._linalg.vectors import Vector

# In the largest array of a batch of actions.
_MOST_ENTRIES = 2**20


def flatten(vector: Vector) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in vector])


def unflatten(flat: Array, like: Vector) -> Vector:
    ends = accumulate(leaf.size for leaf in like)
    return [
        flat[end - leaf.size : end].reshape(leaf.shape)
        for leaf, end in zip(like, ends, strict=True)
    ]


def matrix_of(
    action: Callable[[Vector], Vector], like: Vector, may_batch: bool = False
) -> Array:
    """Apply `action` to each coordinate axis: in a loop, unless it `may_batch`."""
    flat, action = flatten(like), with_exact_products(action, overrides=True)

    def column(axis: Array) -> Array:
        return flatten(action(varying_like(unflatten(axis, like), like)))

    size = flat.size
    if size == 1:
        return column(jnp.ones(1, flat.dtype))[None]
    places = np.arange(size, dtype=np.int32)
    at = lambda place: column((lax.iota(np.int32, size) == place).astype(flat.dtype))
    width = _widest_batch(column, flat) if may_batch else 1
    if width == 1:
        return lax.map(at, places).T
    if width >= size:
        return jax.vmap(at, out_axes=1)(lax.iota(np.int32, size))
    groups = np.resize(places, (-(-size // width), width))
    return lax.map(jax.vmap(at), groups).reshape(-1, size)[:size].T


def _widest_batch(column: Callable[[Array], Array], flat: Array) -> int:
    """A batch multiplies the memory that an action needs, and a callback may refuse."""
    sizes = [flat.size]
    for eqn in equations(column, flat):
        if "callback" in eqn.params or eqn.effects:
            return 1
        sizes += [math.prod(getattr(u.aval, "shape", ())) for u in eqn.outvars]
    if any(map(jax.export.is_symbolic_dim, sizes)):
        return 1
    try:
        jax.eval_shape(jax.vmap(column), flat[None])
    except Exception:  # Each primitive has its own way of refusing.
        return 1
    return max(_MOST_ENTRIES // max(sizes), 1)
