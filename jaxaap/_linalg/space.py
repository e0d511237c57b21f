"""Conversion between a user's pytree and the real vector that the solver sees."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._linalg.vectors import Vector

PyTree = Any


def as_floating(tree: PyTree, name: str) -> PyTree:
    """Make every leaf a real or complex array."""

    def convert(path: Any, leaf: Any) -> Array:
        is_number = isinstance(leaf, int | float | complex)
        dtype = jnp.result_type(leaf) if is_number else getattr(leaf, "dtype", object)
        if jnp.issubdtype(dtype, jnp.inexact):
            return jnp.asarray(leaf, jax.dtypes.canonicalize_dtype(dtype))
        if jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_:
            return jnp.asarray(leaf, float)
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, but the "
            "state holds only numbers and arrays of them. Pass the rest in args."
        )

    return jax.tree.map_with_path(convert, tree)


@dataclass(frozen=True)
class Space:
    """The pytrees that share a structure, shapes and dtypes, as a real vector space.

    Complex leaves become two real ones, so that maps need not be holomorphic. All
    leaves take the widest dtype among them, and at least float32.
    """

    treedef: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: PyTree, name: str) -> "Space":
        leaves, treedef = jax.tree.flatten(tree)
        if not any(leaf.size for leaf in leaves):
            raise ValueError(f"{name} holds no numbers, so there is nothing to solve.")
        return cls(treedef, tuple(_describe(leaf) for leaf in leaves))

    @property
    def dtype(self) -> np.dtype:
        wide = any(info.bits > 32 for info in self._precisions())
        return np.dtype(np.float64 if wide else np.float32)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest leaf."""
        return max(float(info.eps) for info in self._precisions())

    def _precisions(self) -> list[Any]:
        return [jnp.finfo(leaf.dtype) for leaf in self.leaves if leaf.size]

    def to_vector(self, tree: PyTree) -> Vector:
        parts = []
        for leaf in jax.tree.leaves(tree):
            if leaf.size:
                parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
        return [part.astype(self.dtype) for part in parts]

    def to_tree(self, vector: Vector) -> PyTree:
        parts = iter(vector)

        def rebuild(like: jax.ShapeDtypeStruct) -> Array:
            if not like.size:
                return jnp.zeros(like.shape, like.dtype)
            if jnp.issubdtype(like.dtype, jnp.complexfloating):
                return lax.complex(next(parts), next(parts)).astype(like.dtype)
            return next(parts).astype(like.dtype)

        return jax.tree.unflatten(self.treedef, [rebuild(like) for like in self.leaves])

    @property
    def owners(self) -> list[int]:
        """For each leaf of a vector, which of the tree's nonempty leaves it is from."""
        leaves = enumerate(leaf for leaf in self.leaves if leaf.size)
        is_complex = lambda leaf: jnp.issubdtype(leaf.dtype, jnp.complexfloating)
        return [i for i, leaf in leaves for _ in range(1 + is_complex(leaf))]

    def conform(self, tree: PyTree, name: str) -> PyTree:
        """Check that `tree`, which is called `name`, lies here, and cast its leaves."""
        paths, treedef = jax.tree.flatten_with_path(as_floating(tree, name))
        if treedef != self.treedef:
            raise ValueError(
                f"{name} has the structure {treedef}, but x has {self.treedef}. Return "
                "the structure of x; extra outputs of g need solve(has_aux=True)."
            )
        leaves = []
        for (path, leaf), like in zip(paths, self.leaves, strict=True):
            at = jax.tree_util.keystr(path)
            if leaf.shape != like.shape:
                raise ValueError(
                    f"{name}{at} has the shape {leaf.shape}, but x{at} has "
                    f"{like.shape}. Start from a point of the shape that is returned."
                )
            if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(like):
                raise TypeError(
                    f"{name}{at} is complex, but x{at} is real. "
                    "Start from a complex point."
                )
            leaves.append(leaf.astype(like.dtype))
        return jax.tree.unflatten(treedef, leaves)


def _describe(leaf: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
