"""The stored form of `Auto`, whose names and shapes stay as its rules change.

The vectors have names. All else that it remembers, whatever that is, lies in two
padded arrays, beside a mark of the revision that laid it out. The first revision's
pairs and relaxation carry over. Of an unknown one, only the last good evaluation does.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._aap.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._methods.auto.control import EXTRAPOLATED, PLAIN, START, Control
from jaxaap._methods.auto.method import Memory
from jaxaap._solve.stepper import StepState

# A field that comes, goes or changes its type is noticed. Raise this if one changes
# its meaning, or if the rings change their order or scaling.
_REVISION = 2
_SCALARS = 32
# The first revision's scalars in their order, each with the kind of its dtype.
_FIRST_SCALARS = (
    "move:i step_length:f travel:f num_pairs:i num_rejected:i prefers_stable:b "
    "is_relaxed:b relaxation:f allowance:f record:f bound:f predicted:f miss:f "
    "change:f overlap:f first_norm:f refuge_norm:f refuge_size:f drift:f num_idle:i "
    "has_extrapolated:b"
)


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
        "refuge": memory.best_point,
        "residuals": memory.secants.residuals,
        "images": memory.secants.images,
    }


def unpack(arrays: dict[str, Any], start: StepState) -> StepState:
    """Undo `pack`, given a first state."""
    counts, numbers = _Reader(arrays["counts"]), _Reader(arrays["numbers"])
    mark, num_steps = (counts.take(start.num_steps) for _ in range(2))
    norm, size = (numbers.take(start.previous.size) for _ in range(2))
    fresh = _without_vectors(start.memory)
    stored = jax.tree.map(
        lambda u: (counts if _is_count(u) else numbers).take(u), fresh
    )
    is_own, is_first = mark == _mark(fresh), mark == _first_mark(fresh)
    # A point that was chosen in an unknown way is judged as an extrapolation.
    unknown = fresh.control._replace(move=jnp.where(num_steps > 0, EXTRAPOLATED, START))
    control = vectors.select(is_first, _first_control(arrays, fresh.control), unknown)
    memory = Memory(
        vectors.select(is_own, stored.control, control),
        vectors.select(is_own | is_first, stored.secants, fresh.secants),
        None,
    )
    last = Point(arrays["x"], arrays["gx"], norm, size, arrays["error"])
    memory = _with_vectors(memory, arrays)
    return start._replace(num_steps=num_steps, memory=memory, previous=last)


def _first_control(arrays: dict[str, Any], fresh: Control) -> Control:
    """Read the first revision, whose moves are two starts, two plain and two bold."""
    move, num_steps = arrays["counts"][2], arrays["counts"][3]
    return fresh._replace(
        move=jnp.where(move < 2, START, jnp.where(move < 4, PLAIN, EXTRAPOLATED)),
        num_steps=num_steps,
        relaxation=vectors.power_of_two(arrays["numbers"][4]),
    )


def _with_vectors(memory: Memory, arrays: dict[str, Any]) -> Memory:
    rings = {name: arrays[name] for name in ("residuals", "images")}
    secants = memory.secants._replace(**rings)
    return memory._replace(secants=secants, best_point=arrays["refuge"])


def _without_vectors(memory: Memory) -> Memory:
    return _with_vectors(memory, dict.fromkeys(("residuals", "images", "refuge")))


def _mark(memory: Memory) -> int:
    return _checksum(_REVISION, _layout(_without_vectors(memory)))


def _first_mark(memory: Memory) -> int:
    fields = (field.split(":") for field in _FIRST_SCALARS.split())
    scalars = [(f"course{name}", kind, ()) for name, kind in fields]
    return _checksum(1, scalars + _layout({"secants": memory.secants}))


def _layout(tree: Any) -> list[tuple]:
    return [
        (jax.tree_util.keystr(path, simple=True), leaf.dtype.kind, leaf.shape)
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def _checksum(revision: int, layout: list[tuple]) -> int:
    return zlib.crc32(repr((revision, layout)).encode()) >> 1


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
