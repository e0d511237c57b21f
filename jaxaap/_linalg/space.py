"""Conversion between a user's pytree and the real vector that the solver sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import reshard

from jaxaap._jax.meshes import may_be_sharded
from jaxaap._jax.xla import opaque, stored
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Operator, Vector

PyTree = Any

# Copying a larger leaf at every evaluation costs more than its own kernels do. This
# also shapes stored states, so it is fixed for good.
_LARGEST_JOINED = 16384
# Beyond this many leaves, it pays to make their slices share compiled code.
_FEW = 8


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


class Coordinates(NamedTuple):
    """A linear change of coordinates on vectors, and its inverse."""

    inward: Operator
    outward: Operator

    def of_map(self, g: Callable[[Vector], tuple[Vector, Any]]) -> Callable:
        """Return g in these coordinates. Its second result is passed on."""

        def changed(y: Vector) -> tuple[Vector, Any]:
            image, extra = g(self.outward(y))
            return self.inward(image), extra

        return changed


@dataclass(frozen=True)
class Space:
    """The pytrees that share a structure, shapes and dtypes, as a real vector space.

    Complex leaves become two real ones, so that maps need not be holomorphic. All
    leaves take the widest dtype among them, and at least float32.
    """

    treedef: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    changes: tuple[Coordinates, ...] = ()
    """These lead, in order, from the real leaves of a tree to its vector."""

    @classmethod
    def of(cls, tree: PyTree, name: str) -> "Space":
        leaves, treedef = jax.tree.flatten(tree)
        if not any(leaf.size for leaf in leaves):
            raise ValueError(f"{name} holds no numbers, so there is nothing to solve.")
        types = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return cls(treedef, tuple(types))

    def through(self, change: Coordinates) -> "Space":
        return replace(self, changes=(*self.changes, change))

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
        vector = [part.astype(self.dtype) for part in parts]
        return reduce(lambda v, change: change.inward(v), self.changes, vector)

    def to_tree(self, vector: Vector) -> PyTree:
        parts = iter(reduce(lambda v, u: u.outward(v), self.changes[::-1], vector))

        def rebuild(like: jax.ShapeDtypeStruct) -> Array:
            if not like.size:
                return jnp.zeros(like.shape, like.dtype)
            if jnp.issubdtype(like.dtype, jnp.complexfloating):
                return lax.complex(next(parts), next(parts)).astype(like.dtype)
            return next(parts).astype(like.dtype)

        return jax.tree.unflatten(self.treedef, [rebuild(like) for like in self.leaves])

    def to_flat(self, tree: PyTree) -> Array:
        """Return one long array. This and its inverse need a space with no changes."""
        return vectors.flatten(self.to_vector(tree))

    def from_flat(self, flat: Array) -> PyTree:
        parts: list = [self.leaves[i] for i in self.owners]
        return self.to_tree(vectors.unflatten(flat.astype(self.dtype), parts))

    @property
    def owners(self) -> list[int]:
        """For each real leaf, the index of the tree's leaf that it is a part of."""
        parts = lambda u: 1 + jnp.issubdtype(u.dtype, jnp.complexfloating)
        leaves = enumerate(self.leaves)
        return [i for i, leaf in leaves if leaf.size for _ in range(parts(leaf))]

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


def joining(
    like: Vector, is_stored: bool = False, may_join: bool = True
) -> Coordinates:
    """Join the small leaves into one, which comes first. XLA compiles each leaf apart.

    Leaves that may be sharded stay apart, since joining would move them. But if the
    vector `is_stored`, shapes alone decide, so that a checkpoint opens on any devices.
    The coordinates apply to stacks too.
    """
    is_small = lambda u: vectors.count([u]) <= _LARGEST_JOINED
    is_local = lambda u: is_stored or (may_join and not may_be_sharded(u))
    joined = {i: jax.typeof(u) for i, u in enumerate(like) if is_small(u) & is_local(u)}
    if len(joined) < 2:
        return Coordinates(list, list)
    apart = [i for i in range(len(like)) if i not in joined]
    starts = _starts([aval.size for aval in joined.values()])

    def join(leaves: Vector) -> Vector:
        rows = leaves[min(joined)].shape[: -joined[min(joined)].ndim or None]
        flat = [_replicated(leaves[i]).reshape(*rows, joined[i].size) for i in joined]
        return [stored(lax.concatenate(flat, len(rows))), *(leaves[i] for i in apart)]

    def split(vector: Vector) -> Vector:
        whole, leaves = vector[0], dict(zip(apart, vector[1:], strict=True))
        for (i, aval), start in zip(joined.items(), starts, strict=True):
            part = lax.dynamic_slice_in_dim(
                whole, start, aval.size, whole.ndim - 1, allow_negative_indices=False
            ).reshape(whole.shape[:-1] + aval.shape)
            is_sharded = any(aval.sharding.spec) and whole.ndim == 1
            leaves[i] = reshard(part, aval.sharding) if is_sharded else part
        return [leaves[i] for i in range(len(leaves))]

    return Coordinates(join, split)


def _starts(sizes: list[int]) -> tuple:
    starts = tuple(map(np.int32, accumulate(sizes[:-1], initial=0)))
    if len(starts) <= _FEW:
        return starts
    # XLA compiles a slice anew for each start that it knows, but only once for each
    # shape otherwise. It sees through a barrier, but not through a loop never entered.
    shift = lambda starts: tuple(start + 1 for start in starts)
    return lax.while_loop(lambda starts: starts[0] < 0, shift, opaque(starts))


def _replicated(leaf: Array) -> Array:
    sharding = jax.typeof(leaf).sharding
    whole = jax.NamedSharding(sharding.mesh, jax.P())
    return reshard(leaf, whole) if any(sharding.spec) else leaf
