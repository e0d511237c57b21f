"""Keeping loops cheap under `vmap`, and well typed under `shard_map`."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._linalg.vectors import Tree


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """Return the largest `value` over all enclosing `vmap`s, itself not batched.

    A loop on a batched condition selects over its whole carry at every turn, and its
    counters become batched, which turns ring buffer writes into scatters.
    """
    return value


@batch_max.def_vmap
def _reduce_batch(size: int, is_batched: Any, value: Array) -> tuple[Array, bool]:
    if not size:
        return jnp.zeros(value.shape[1:], value.dtype), False
    return batch_max(value.max(0) if is_batched[0] else value), False


def varying_like(tree: Tree, sources: Any) -> Tree:
    """Mark `tree` as varying over each `shard_map` axis that `sources` vary over.

    A loop's carry must vary as much at the start as it does at the end.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    leaves = jax.lax.stop_gradient(jax.tree.leaves(sources))
    witness = reduce(jnp.logical_or, (jnp.any(leaf) for leaf in leaves))
    return jax.tree.map(lambda leaf: jnp.where(witness, leaf, leaf), tree)
