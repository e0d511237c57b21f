"""Joining a vector's small leaves, since XLA compiles each leaf's algebra apart."""

import math
from dataclasses import dataclass

from jaxaap._jax.meshes import may_be_sharded
from jaxaap._linalg.vectors import Vector

# Copying a larger leaf at every evaluation costs more than its own kernels do.
_LARGEST_JOINED = 16384


@dataclass(frozen=True)
class Packing:
    """Which leaves are joined. The packed vector has them first, and then the rest."""

    shapes: tuple[tuple[int, ...], ...]
    joined: tuple[int, ...]

    @classmethod
    def of(cls, vector: Vector, may_join: bool = True) -> "Packing":
        """Join the small leaves, but none that may be sharded: that would move it."""
        small = tuple(
            i
            for i, leaf in enumerate(vector)
            if isinstance(leaf.size, int) and leaf.size <= _LARGEST_JOINED
            if may_join and not may_be_sharded(leaf)
        )
        return cls(tuple(leaf.shape for leaf in vector), small * (len(small) > 1))

    @property
    def apart(self) -> list[int]:
        return sorted(set(range(len(self.shapes))) - set(self.joined))

    @property
    def sizes(self) -> list[int]:
        """The sizes of the joined leaves."""
        return [math.prod(self.shapes[i]) for i in self.joined]
