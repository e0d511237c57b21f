"""Ring buffers: stacks whose oldest rows are overwritten in place.

A ring fills from the back, so its rows run newest first from wherever the newest is.
Its length is a multiple of the number of rows that are pushed at a time. `count` is
the number of rows pushed so far.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.slices import overwrite
from jaxaap._linalg.vectors import Stack


def push(ring: Stack, count: Array, rows: Stack) -> Stack:
    """Write `rows`, newest first."""
    size = len(ring[0])
    start = size - len(rows[0]) - _position(count, size)
    return [overwrite(0, *pair, start) for pair in zip(ring, rows, strict=True)]


def ages(size: int, count: Array) -> Array:
    """Return for each row the number of rows that are newer."""
    ages = np.arange(size, dtype=count.dtype) - newest(size, count)
    return jnp.where(ages < 0, ages + size, ages)


def newest(size: int, count: Array) -> Array:
    """Return the index of the newest row."""
    return size - 1 - _position(count - 1, size)


def by_age(values: Array, count: Array) -> Array:
    """Take a value for each row from the ring's order to newest first."""
    return _rotate(values, len(values) - _position(count, len(values)))


def by_slot(values: Array, count: Array) -> Array:
    """Take a value for each row from newest first to the ring's order."""
    return _rotate(values, _position(count, len(values)))


def _position(count: Array, size: int) -> Array:
    return lax.rem(count, jnp.asarray(size, count.dtype))


def _rotate(values: Array, start: Array) -> Array:
    twice = jnp.concatenate([values, values])
    return lax.dynamic_slice_in_dim(
        twice, start, len(values), allow_negative_indices=False
    )
