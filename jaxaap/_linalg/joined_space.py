"""Vectors whose small leaves are joined so that they compile as one."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import reshard

from jaxaap._jax import barriers
from jaxaap._linalg.packing import Packing
from jaxaap._linalg.space import PyTree, Space
from jaxaap._linalg.vectors import Vector

Tree = TypeVar("Tree")

# This shapes stored states, so it is fixed for good.
_LARGEST_JOINED = 16384
# Beyond this many leaves, it pays to make their slices share compiled code.
_FEW = 8


@dataclass(frozen=True)
class JoinedSpace(Space):
    packing: Packing
    shardings: tuple[Any, ...]
    """How the leaves lie on an explicit mesh before they are joined."""
    starts: tuple[Any, ...]
    """Where each of the joined leaves begins."""

    @classmethod
    def around(
        cls, tree: PyTree, name: str, is_stored: bool = False, may_join: bool = True
    ) -> "JoinedSpace":
        """Return the space of `tree`.

        If its vectors are stored as they are, shapes alone decide what is joined, so
        that a checkpoint opens on any devices. Otherwise sharded leaves stay apart.
        """
        space = Space.of(tree, name)
        vector = space.to_vector(tree)
        packing = _by_shape(vector) if is_stored else Packing.of(vector, may_join)
        shardings = tuple(jax.typeof(leaf).sharding for leaf in vector)
        return cls(space.treedef, space.leaves, packing, shardings, _starts(packing))

    def to_vector(self, tree: PyTree) -> Vector:
        vector = super().to_vector(tree)
        for i in self.packing.joined:
            vector[i] = _replicated(vector[i])
        return self._join(vector)

    def to_tree(self, vector: Vector) -> PyTree:
        leaves = self._split(vector)
        for i in self.packing.joined:
            if any(self.shardings[i].spec):
                leaves[i] = reshard(leaves[i], self.shardings[i])
        return super().to_tree(leaves)

    def join_all(self, state: Tree) -> Tree:
        """Join the leaves of every vector and stack in `state`."""
        return _map_vectors(self._join, state)

    def split_all(self, state: Tree) -> Tree:
        """Undo `join_all`."""
        return _map_vectors(self._split, state)

    def _join(self, leaves: Vector) -> Vector:
        if not self.packing.joined:
            return leaves
        rows = leaves[0].shape[: leaves[0].ndim - len(self.packing.shapes[0])]
        flat = [
            lax.reshape(leaves[i], (*rows, size))
            for i, size in zip(self.packing.joined, self.packing.sizes, strict=True)
        ]
        joined = barriers.stored(lax.concatenate(flat, len(rows)))
        return [joined, *(leaves[i] for i in self.packing.apart)]

    def _split(self, vector: Vector) -> Vector:
        if not self.packing.joined:
            return vector
        joined, packing = vector[0], self.packing
        leaves = dict(zip(packing.apart, vector[1:], strict=True))
        for i, start, size in zip(
            packing.joined, self.starts, packing.sizes, strict=True
        ):
            part = lax.dynamic_slice_in_dim(
                joined, start, size, joined.ndim - 1, allow_negative_indices=False
            )
            leaves[i] = lax.reshape(part, joined.shape[:-1] + packing.shapes[i])
        return [leaves[i] for i in range(len(leaves))]


def _by_shape(vector: Vector) -> Packing:
    is_small = lambda leaf: isinstance(leaf.size, int) and leaf.size <= _LARGEST_JOINED
    small = tuple(i for i, leaf in enumerate(vector) if is_small(leaf))
    return Packing(tuple(leaf.shape for leaf in vector), small * (len(small) > 1))


def _starts(packing: Packing) -> tuple[Any, ...]:
    starts = tuple(map(np.int32, accumulate(packing.sizes, initial=0)))[:-1]
    if len(starts) <= _FEW:
        return starts
    # XLA compiles a slice anew for each start that it knows, but only once for each
    # shape otherwise. It sees through a barrier, but not through a loop never entered.
    shift = lambda starts: tuple(start + 1 for start in starts)
    return lax.while_loop(lambda starts: starts[0] < 0, shift, barriers.opaque(starts))


def _replicated(leaf: Array) -> Array:
    sharding = jax.typeof(leaf).sharding
    whole = jax.NamedSharding(sharding.mesh, jax.P())
    return reshard(leaf, whole) if any(sharding.spec) else leaf


def _map_vectors(function: Any, tree: Tree) -> Tree:
    is_vector = lambda node: isinstance(node, list)
    apply = lambda node: function(node) if is_vector(node) else node
    return jax.tree.map(apply, tree, is_leaf=is_vector)
