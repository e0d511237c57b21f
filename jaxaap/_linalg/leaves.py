"""Norms of each of the user's leaves, in a vector that has split and joined them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._linalg import vectors
from jaxaap._linalg.packing import Packing
from jaxaap._linalg.vectors import Vector


@dataclass(frozen=True)
class Leaves:
    count: int
    owners: tuple[np.ndarray, ...]
    """For each leaf of the vector, the user's leaf that it or each entry is from."""

    @classmethod
    def of(cls, owners: list[int], packing: Packing) -> "Leaves":
        table = np.array(owners, np.int32)
        joined = [np.repeat(table[list(packing.joined)], packing.sizes)]
        parts = joined * bool(packing.joined) + [table[i] for i in packing.apart]
        return cls(max(owners) + 1, tuple(parts))

    def spread(self, values: Array) -> Vector:
        """Give each entry the value of its leaf."""
        return [values[owner] for owner in self.owners]

    def norms(self, vector: Vector, guesses: Array | None = None) -> Array:
        """Return the norms of the finite entries. See `vectors.norm` on guesses."""
        magnitudes = [jnp.where(jnp.isinf(u), 0, jnp.abs(u)) for u in vector]
        if guesses is None:
            guesses = self._sums(magnitudes)
        units = vectors.normaliser(guesses)
        scaled = jax.tree.map(jnp.multiply, magnitudes, self.spread(units))
        return jnp.sqrt(self._sums([jnp.square(u) for u in scaled])) / units

    def _sums(self, vector: Vector) -> Array:
        total = jnp.zeros(self.count, vector[0].dtype)
        for owner, leaf in zip(self.owners, vector, strict=True):
            if owner.ndim:
                total += jax.ops.segment_sum(leaf, owner, self.count, True)
            else:
                total += jnp.where(np.arange(self.count) == owner, leaf.sum(), 0)
        return total
