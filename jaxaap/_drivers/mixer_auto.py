"""The stored form of `Auto`, whose names and shapes stay as its rules change.

The vectors have names. All else that it remembers, whatever that is, lies in two
padded arrays, beside a mark of the revision that laid it out. Another revision cannot
read that part, so it keeps the last good evaluation and makes a new start there.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.sweep import Point
from jaxaap._drivers.stepper import StepState
from jaxaap._linalg import vectors
from jaxaap._methods.auto.method import Memory

# A field that comes, goes or changes its type is noticed. Raise this if one changes
# its meaning, or if the rings change their order or scaling.
_REVISION = 1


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
    flat = [jnp.asarray(part, dtype).reshape(-1) for part in parts]
    spare = length - sum(part.size for part in flat)
    assert spare >= 0, "Auto remembers more than its stored form has room for."
    return lax.concatenate([*flat, jnp.zeros(spare, dtype)], 0)


class _Reader:
    """Takes one part after another from the front of an array."""

    def __init__(self, array: Array) -> None:
        self.array, self.position = array, 0

    def take(self, like: Array) -> Array:
        start, self.position = self.position, self.position + like.size
        part = lax.slice_in_dim(self.array, start, self.position)
        return part.reshape(like.shape).astype(like.dtype)
