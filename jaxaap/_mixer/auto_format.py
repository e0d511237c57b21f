"""The stored form of `Auto`, whose names and shapes stay as its rules change.

The vectors have names. All else that it remembers, whatever that is, lies in two
padded arrays, beside a mark of the revision that laid it out. The pairs and the
relaxation of earlier revisions carry over. Of an unknown one, only the last good
evaluation does.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._aap import Point
from jaxaap._jax.xla import where
from jaxaap._linalg import vectors
from jaxaap._methods.auto.stepper import State
from jaxaap._methods.window import Window, newest_slot, ring_push

# A field that comes, goes or changes its type is noticed. Raise this if one changes
# its meaning, or if the rings change their order or scaling.
_REVISION = 3
# The places for scalars at the head of each padded array.
_SCALARS = 32
# For each earlier revision: the name of its scalars, those in their order with the
# kinds of their dtypes, and the place of the relaxation among the numbers.
_EARLIER = {
    1: (
        "course",
        "move:i step_length:f travel:f num_pairs:i num_rejected:i prefers_stable:b "
        "is_relaxed:b relaxation:f allowance:f record:f bound:f predicted:f miss:f "
        "change:f overlap:f first_norm:f refuge_norm:f refuge_size:f drift:f "
        "num_idle:i has_extrapolated:b",
        4,
    ),
    2: (
        "control",
        "move:i length:f predicted:f num_steps:i turns_negative:b miss:f has_helped:b "
        "trust_radius:f has_overshot:b relaxation:f first_norm:f peak:f record:f "
        "num_idle:i attempt:i has_extrapolated:b",
        6,
    ),
}


def pack(state: State) -> dict[str, Any]:
    """Return the arrays to store. They are few, since each slows an eager update."""
    last, window, leaves = state.last, state.window, jax.tree.leaves(_small(state))
    counts = [_mark(state), state.num_evals, *(u for u in leaves if _is_count(u))]
    numbers = [last.residual_norm, last.size, *(u for u in leaves if not _is_count(u))]
    depth = len(window.units)
    return {
        "counts": _padded(counts, 32 + 2 * depth, jnp.int32),
        "numbers": _padded(numbers, 64 + 2 * depth * (depth + 4), last.size.dtype),
        "x": last.x,
        "gx": last.gx,
        "error": last.error,
        "refuge": state.start,
        "residuals": window.residuals,
        # The next pair overwrites the oldest before any mix, so its row is free.
        "images": ring_push(
            window.images, state.num_evals, vectors.stack([state.anchor])
        ),
    }


def unpack(arrays: dict[str, Any], fresh: State) -> State:
    """Undo `pack`, given a first state."""
    counts, numbers = _Reader(arrays["counts"]), _Reader(arrays["numbers"])
    mark, num_evals = (counts.take(fresh.num_evals) for _ in range(2))
    norm, size = (numbers.take(fresh.last.size) for _ in range(2))
    read = lambda u: (counts if _is_count(u) else numbers).take(u)
    own, is_own = jax.tree.map(read, _small(fresh)), mark == _mark(fresh)
    small = vectors.select(is_own, own, _converted(arrays, mark, norm, fresh))
    oldest = newest_slot(len(fresh.window.units), num_evals + 1)
    anchor = [vectors.at(ring, oldest) for ring in arrays["images"]]
    return State(
        small["control"],
        Window(arrays["residuals"], arrays["images"], small["units"]),
        Point(arrays["x"], arrays["gx"], norm, size, arrays["error"]),
        vectors.select(is_own, anchor, arrays["x"]),
        small["num_pairs"],
        arrays["refuge"],
        num_evals,
    )


def _converted(arrays: dict[str, Any], mark: Array, norm: Array, fresh: State) -> dict:
    """Read another revision. Its next point is judged as the end of a sweep."""
    numbers, depth, w = arrays["numbers"], len(fresh.window.units), 0 * norm
    for revision, (*_, place) in _EARLIER.items():
        w = where(mark == _earlier_mark(revision, depth), numbers[place], w)
    # The scales of their pairs come first, and are zero where there is none.
    is_pair = (w > 0) & (numbers[_SCALARS : _SCALARS + depth] > 0)
    control = fresh.control._replace(
        relaxation=where(w > 0, vectors.power_of_two(w), 1),
        length=(norm > 0).astype(norm.dtype),
        first=norm,
        kept=norm,
    )
    units = jnp.where(is_pair, vectors.normaliser(norm), 0)
    return _small(fresh) | {"control": control, "units": units}


def _small(state: State) -> dict[str, Any]:
    units = state.window.units
    return {"control": state.control, "num_pairs": state.num_pairs, "units": units}


def _mark(state: State) -> int:
    return _checksum(_REVISION, _layout(_small(state)))


def _earlier_mark(revision: int, depth: int) -> int:
    prefix, fields, _ = _EARLIER[revision]
    pairs = (field.split(":") for field in fields.split())
    shapes = {"scales": (depth,), "cosines": (depth, depth), "overlaps": (depth,)}
    layout: list[tuple] = [(prefix + name, kind, ()) for name, kind in pairs]
    layout += [(f"secants{name}", "f", shape) for name, shape in shapes.items()]
    return _checksum(revision, layout)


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
