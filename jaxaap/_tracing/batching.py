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
def _reduce_batch(size: int, has_axis: Any, value: Array) -> tuple[Array, bool]:
    if not size:
        return jnp.zeros(value.shape[1:], value.dtype), False
    return batch_max(value.max(0) if has_axis[0] else value), False


@jax.custom_batching.custom_vmap
def is_batched(value: Array) -> Array:
    """Whether `value` varies over an enclosing `vmap`: a constant, which XLA folds."""
    return jnp.array(False)


@is_batched.def_vmap
def _found_batch(size: int, has_axis: Any, value: Array) -> tuple[Array, bool]:
    return (jnp.array(True) if has_axis[0] else is_batched(value)), False
