"""Norms of each of the user's leaves, in a vector that has split and joined them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._jax.stragglers import if_any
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
        parts = joined * bool(packing.joined) + [table[i, ...] for i in packing.apart]
        return cls(max(owners) + 1, tuple(parts))

    def spread(self, values: Array) -> Vector:
        """Give each entry the value of its leaf."""
        return [values[owner] for owner in self.owners]

    def norms(self, pair: list[Vector], guesses: Array) -> list[Array]:
        """Return the norms of the finite entries of two vectors, leaf by leaf.

        See `vectors.norm` on guesses. If they are all zero, a pass finds better ones.
        """
        finite = lambda u: jnp.where(jnp.isinf(u), 0, jnp.abs(u))
        both = jax.tree.map(lambda *u: jnp.stack(list(map(finite, u)), -1), *pair)
        is_blind = (guesses == 0).all()
        look = lambda guesses: jnp.where(is_blind, self._sums(both).sum(1), guesses)
        units = vectors.normaliser(if_any(look, guesses, is_blind))
        scaled = jax.tree.map(lambda u, v: u * v[..., None], both, self.spread(units))
        squares = self._sums([jnp.square(u) for u in scaled])
        return list(jnp.unstack(jnp.sqrt(squares) / units[:, None], axis=1))

    def _sums(self, vector: Vector) -> Array:
        total = jnp.zeros((self.count, 2), vector[0].dtype)
        for owner, leaf in zip(self.owners, vector, strict=True):
            if owner.ndim:
                total += jax.ops.segment_sum(leaf, owner, self.count, True)
            else:
                is_owner = np.arange(self.count)[:, None] == owner
                total += jnp.where(is_owner, leaf.sum(range(leaf.ndim - 1))[None], 0)
        return total
