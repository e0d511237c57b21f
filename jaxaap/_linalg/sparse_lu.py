"""A `linear_solve` from a sparsity pattern, by SciPy's sparse LU on the host.

Columns that share no row get one colour. The action on the sum of their unit vectors
then holds each of their entries in a place of its own (Curtis, Powell and Reid, 1974).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import pairwise
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._checks import import_extra
from jaxaap._jax.jaxprs import is_traced
from jaxaap._jax.rewrites import with_exact_products
from jaxaap._linalg.space import PyTree, Space

# Each entry of a row needs a colour, and so an action and a copy of the state.
_LONGEST_ROW = 256
# The factors of the last call's matrices, by their bytes. All the actions of a step
# then share one factorisation, though the callback is pure.
_latest: dict[tuple, Any] = {}


@dataclass(frozen=True)
class SparseLU:
    pattern: Any
    """That of the real unknowns, in CSC form."""

    @classmethod
    def of(cls, sparsity: Any, x: PyTree) -> "SparseLU":
        sparse = import_extra("scipy.sparse", "sparse")
        entries = entries_of(Space.of(x, "x0"))
        size, shape = int(entries.max()) + 1, getattr(sparsity, "shape", None)
        if shape != (size, size):
            raise ValueError(
                f"sparsity must be a matrix of the shape {(size, size)}, for the "
                f"flattened f and x0, not {shape or type(sparsity).__name__}."
            )
        if is_traced(getattr(sparsity, "indices", sparsity)):
            raise TypeError("sparsity must be known outside jit, and not be traced.")
        if hasattr(sparsity, "nse"):  # A BCOO pads its indices with the size.
            indices = np.asarray(sparsity.update_layout(n_batch=0, n_dense=0).indices)
            places = tuple(indices[(indices < size).all(1)].T)
        else:
            places = sparse.coo_array(sparsity).coords
        marks = sparse.csc_array((np.ones(len(places[0]), bool), places), shape)
        pattern = marks if len(entries) == size else marks[entries][:, entries]
        lengths = np.bincount(pattern.indices, minlength=1)
        if lengths.max() > _LONGEST_ROW:
            raise ValueError(
                f"Row {entries[lengths.argmax()]} of sparsity has {lengths.max()} "
                f"entries, and each costs a Jacobian action. Keep {_LONGEST_ROW} at "
                "most: a pattern that lacks entries takes longer, but is never wrong."
            )
        return cls(pattern.sorted_indices())

    def __call__(self, apply: Callable, b: PyTree, transposes: bool) -> PyTree:
        """Solve with the matrix of `apply`, or with its transpose."""
        space, pattern = Space.of(b, "x0"), self.pattern
        apply = with_exact_products(apply, overrides=True)
        to_tree, to_flat = space.from_flat, space.to_flat
        # JAX's transpose of a complex map is the conjugate of the real one.
        conjugate = lambda tree: jax.tree.map(jnp.conj, tree) if transposes else tree

        colours = colours_of(pattern)
        action = lambda c: to_flat(apply(to_tree(colours == c)))
        sums = lax.map(action, np.arange(colours.max() + 1, dtype=np.int32))
        values = sums[np.repeat(colours, np.diff(pattern.indptr)), pattern.indices]
        rhs = to_flat(conjugate(b))
        operands = rhs, values, pattern.indices, pattern.indptr, np.bool_(transposes)
        result = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
        u = jax.pure_callback(_on_host, result, *operands, vmap_method="expand_dims")
        return conjugate(to_tree(u))


def _on_host(*operands: Array) -> np.ndarray:
    global _latest
    rhs, values, rows, starts, transposes = map(np.asarray, operands)
    structure = rows.tobytes(), starts.tobytes()
    keys = [(u.tobytes(), *structure) for u in _members(values)]
    wanted = set(keys)
    # Stale factors go before new ones are made.
    latest = {key: u for key, u in _latest.items() if key in wanted}
    _latest = {}
    for key, member in zip(keys, _members(values), strict=True):
        if key not in latest:
            latest[key] = _factor(member, rows.ravel(), starts.ravel())
    _latest = latest

    owners = np.arange(len(keys)).reshape(values.shape[:-1])
    batch = np.broadcast_shapes(owners.shape, rhs.shape[:-1])
    u = np.array(np.broadcast_to(rhs, (*batch, rhs.shape[-1])))
    owners = np.broadcast_to(owners, batch)
    for owner, row in zip(owners.flat, _members(u), strict=True):
        if factors := latest[keys[owner]]:
            row[:] = factors.solve(np.float64(row), "T" if transposes.any() else "N")
    return u


def _members(array: np.ndarray) -> np.ndarray:
    return array.reshape(np.prod(array.shape[:-1], dtype=int), array.shape[-1])


def _factor(values: np.ndarray, rows: np.ndarray, starts: np.ndarray) -> Any:
    """Factor the matrix or, if it is singular, one nearby. Or else return None."""
    sparse = import_extra("scipy.sparse", "sparse")
    values, size = np.where(np.isfinite(values), values, 0), len(starts) - 1
    matrix = sparse.csc_array((values.astype(np.float64), rows, starts), (size, size))
    for shift in (0, 1e-8):
        if shift:
            lengths = abs(matrix).sum(1)
            matrix += sparse.diags_array(np.where(lengths > 0, shift * lengths, 1))
        try:
            return import_extra("scipy.sparse.linalg", "sparse").splu(matrix)
        except RuntimeError:
            continue
    return None


def colours_of(pattern: Any) -> np.ndarray:
    """Colour the columns of a SciPy CSC pattern greedily, in their order."""
    parts = (u.astype(np.int32).tobytes() for u in (pattern.indices, pattern.indptr))
    return _colours(*parts)


@lru_cache(maxsize=4)
def _colours(indices: bytes, pointers: bytes) -> np.ndarray:
    rows, starts = (np.frombuffer(u, np.int32).tolist() for u in (indices, pointers))
    # Bit c of a row is set once a column of colour c has an entry there.
    taken, colours = [0] * (len(starts) - 1), []
    for start, end in pairwise(starts):
        own = rows[start:end]
        used = reduce(or_, map(taken.__getitem__, own), 0)
        lowest_free = ~used & (used + 1)
        colours.append(lowest_free.bit_length() - 1)
        for row in own:
            taken[row] |= lowest_free
    return np.array(colours, np.int32)


def entries_of(space: Space) -> np.ndarray:
    """Return for each real unknown its place in the flattened tree."""
    places, start = [], 0
    for leaf in space.leaves:
        parts = 1 + jnp.issubdtype(leaf.dtype, jnp.complexfloating)
        places += [np.arange(start, start + leaf.size)] * parts
        start += leaf.size
    return np.concatenate(places)
