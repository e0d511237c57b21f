"""Pytrees as real vectors, and maps between them as operators."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxaap import Sweep
from jaxaap._jax.precision import with_exact_products

PyTree = Any
Map = Callable[..., PyTree]
Operator = Callable[[Array], Array]


def flatten(tree: PyTree) -> Array:
    """One real vector, in float32 at least."""
    return ravel_pytree(jax.tree.map(_to_real, tree))[0]


def unflatten(vector: Array, like: PyTree) -> PyTree:
    """The inverse of `flatten`, for trees with the shapes and dtypes of `like`."""
    flat, unravel = ravel_pytree(jax.tree.map(_to_real, like))
    return jax.tree.map(_from_real, unravel(vector.astype(flat.dtype)), like)


def flatten_as(tree: PyTree, like: PyTree, name: str) -> Array:
    """Flatten `tree`, which must have the structure and shapes of `like`."""
    shapes, expected = (jax.tree.map(jnp.shape, each) for each in (tree, like))
    if shapes != expected:
        raise ValueError(f"{name} must have the shapes of x, {expected}; got {shapes}.")
    cast = lambda leaf, model: jnp.asarray(leaf, _floating_dtype(model))
    return flatten(jax.tree.map(cast, tree, like))


def start_of(sweep: Sweep) -> PyTree:
    """The point from which a sweep set out."""
    return jax.tree.map(lambda leaf: leaf[0], sweep.iterates)


class Linearization(NamedTuple):
    """The residual of a map at a point, and the action of the map's Jacobian."""

    residual: Array
    map_jacobian: Operator

    def residual_jacobian(self, vector: Array) -> Array:
        return self.map_jacobian(vector) - vector

    def residual_jacobian_times(self, matrix: Array) -> Array:
        return lax.map(self.residual_jacobian, matrix.T).T


def linearize(g: Map, x: PyTree, args: tuple[Any, ...]) -> Linearization:
    """Evaluate `g` once, and keep what its Jacobian actions need."""
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple such as (a,), got {type(args).__name__}."
        )

    def flat_map(vector: Array) -> Array:
        return flatten_as(g(unflatten(vector, x), *args), x, "g(x)")

    point = flatten(x)
    image, map_jacobian = jax.linearize(with_exact_products(flat_map), point)
    return Linearization(image - point, map_jacobian)


def check_size(size: int, name: str) -> None:
    """Sizes fix the shapes of arrays, so they cannot be traced."""
    if isinstance(size, jax.Array) or not hasattr(size, "__index__") or size < 1:
        raise ValueError(f"{name} must be a Python integer of at least 1, got {size}.")


def _floating_dtype(leaf: Any) -> jnp.dtype:
    return jnp.result_type(leaf, float)


def _to_real(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf, _floating_dtype(leaf))
    if jnp.iscomplexobj(leaf):
        return jnp.stack([leaf.real, leaf.imag], axis=-1)
    return leaf.astype(jnp.float32) if leaf.dtype.itemsize < 4 else leaf


def _from_real(real: Array, model: Any) -> Array:
    if jnp.iscomplexobj(model):
        return lax.complex(real[..., 0], real[..., 1])
    return real.astype(_floating_dtype(model))
