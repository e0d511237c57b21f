"""Keeping loops cheap under `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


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
