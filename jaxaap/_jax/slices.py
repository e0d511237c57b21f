"""Overwriting part of an array in place, also under `vmap`."""

from functools import partial
from typing import Any

import jax
from jax import Array, lax


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def overwrite(axis: int, array: Array, part: Array, start: Array) -> Array:
    """Write `part` at `start`, which is in bounds.

    JAX batches this as a scatter, with kernels to build and to check its indices. A
    `start` that the batch shares needs none of them.
    """
    write = jax.custom_batching.custom_vmap(partial(_write, axis))

    @write.def_vmap
    def _(size: int, is_batched: Any, *inputs: Array) -> tuple[Array, bool]:
        if list(is_batched) == [True, True, False]:
            return overwrite(axis + 1, *inputs), True
        axes = [0 if has_axis else None for has_axis in is_batched]
        return jax.vmap(partial(_write, axis), axes)(*inputs), True

    return write(array, part, start)


@overwrite.defjvp
def _(axis: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (array, part, _), start = tangents, primals[2]
    return overwrite(axis, *primals), _write(axis, array, part, start)


def _write(axis: int, array: Array, part: Array, start: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(
        array, part, start, axis, allow_negative_indices=False
    )
