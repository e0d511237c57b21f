"""The stored form of `Auto`, whose names and shapes stay as its rules change.

The vectors have names. All else that it remembers, whatever that is, lies in two
padded arrays, beside a mark of the revision that laid it out. Another revision cannot
read that part, so it keeps the last good evaluation and makes a new start there.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._blocks.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._loop.stepper import StepState
from jaxaap._methods.auto.method import Memory

# A field that comes, goes or changes its type is noticed. Raise this if one changes
# its meaning, or if the rings change their order or scaling.
_REVISION = 1
_SCALARS = 32


def pack(step: StepState) -> dict[str, Any]:
    """Return the arrays to store. They are few, since each slows an eager update."""
    memory, last = step.memory, step.previous
    leaves = jax.tree.leaves(_without_vectors(memory))
    counts = [_mark(memory), step.num_steps, *(u for u in leaves if _is_count(u))]
    numbers = [last.residual_norm, last.size, *(u for u in leaves if not _is_count(u))]
    depth = len(memory.secants.images[0])
    return {
        "counts": _padded(counts, 32 + 2 * depth, jnp.int32),
        "numbers": _padded(numbers, 64 + 2 * depth * (depth + 4), last.size.dtype),
        "x": last.x,
        "gx": last.gx,
        "error": last.error,
        "refuge": memory.refuge,
        "residuals": memory.secants.residuals,
        "images": memory.secants.images,
    }


def unpack(arrays: dict[str, Any], start: StepState) -> tuple[StepState, Array]:
    """Undo `pack`, given a first state; also tell if another revision packed it."""
    counts, numbers = _Reader(arrays["counts"]), _Reader(arrays["numbers"])
    mark, num_steps = (counts.take(start.num_steps) for _ in range(2))
    norm, size = (numbers.take(start.previous.size) for _ in range(2))
    fresh = _without_vectors(start.memory)
    stored = jax.tree.map(
        lambda u: (counts if _is_count(u) else numbers).take(u), fresh
    )
    is_foreign = mark != _mark(start.memory)
    # A fresh memory gives no weight to what the rings hold.
    memory = _with_vectors(vectors.select(is_foreign, fresh, stored), arrays)
    last = Point(arrays["x"], arrays["gx"], norm, size, arrays["error"])
    return start._replace(num_steps=num_steps, memory=memory, previous=last), is_foreign


def _with_vectors(memory: Memory, arrays: dict[str, Any]) -> Memory:
    rings = {name: arrays[name] for name in ("residuals", "images")}
    secants = memory.secants._replace(**rings)
    return memory._replace(secants=secants, refuge=arrays["refuge"])


def _without_vectors(memory: Memory) -> Memory:
    return _with_vectors(memory, dict.fromkeys(("residuals", "images", "refuge")))


def _mark(memory: Memory) -> int:
    layout = [
        (jax.tree_util.keystr(path, simple=True), leaf.dtype.kind, leaf.shape)
        for path, leaf in jax.tree.leaves_with_path(_without_vectors(memory))
    ]
    return zlib.crc32(repr((_REVISION, layout)).encode()) >> 1


def _is_count(leaf: Array) -> bool:
    return not jnp.issubdtype(leaf.dtype, jnp.floating)


def _padded(parts: list, length: int, dtype: Any) -> Array:
    """Lay out the scalars, then the arrays, and then zeros."""
    scalars = [jnp.asarray(part, dtype) for part in parts if not jnp.ndim(part)]
    arrays = [part.astype(dtype).reshape(-1) for part in parts if jnp.ndim(part)]
    # Selecting takes one kernel for all the scalars, and joining one for each.
    places, head = np.arange(_SCALARS), jnp.zeros(_SCALARS, dtype)
    for place, scalar in enumerate(scalars):
        head = lax.select(places == place, lax.broadcast(scalar, head.shape), head)
    spare = length - _SCALARS - sum(array.size for array in arrays)
    assert spare >= 0 and len(scalars) <= _SCALARS, "Auto has outgrown its stored form."
    return lax.concatenate([head, *arrays, np.zeros(spare, dtype)], 0)


class _Reader:
    """Takes the parts of a padded array, in the order that they were given."""

    def __init__(self, array: Array) -> None:
        self.array, self.positions = array, {True: 0, False: _SCALARS}

    def take(self, like: Array) -> Array:
        start = self.positions[not like.ndim]
        self.positions[not like.ndim] += like.size
        part = lax.slice_in_dim(self.array, start, start + like.size)
        return part.reshape(like.shape).astype(like.dtype)
