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


def in_loop(goes_on: Array) -> Array:
    """Return `goes_on` as seen inside its loop, where without a batch it is true."""
    return goes_on | jnp.logical_not(is_batched(goes_on))


@jax.custom_batching.custom_vmap
def batched_alike(tree: Any) -> Any:
    """Return `tree`, with every leaf batched if one is.

    `vmap` traces a loop anew each time that it finds more of its carry to be batched.
    """
    return tree


@batched_alike.def_vmap
def _spread(size: int, has_axis: Any, tree: Any) -> tuple[Any, Any]:
    spread = lambda has_axis, u: u if has_axis else jax.lax.broadcast(u, [size])
    tree = batched_alike(jax.tree.map(spread, has_axis[0], tree))
    return tree, jax.tree.map(lambda _: True, tree)
