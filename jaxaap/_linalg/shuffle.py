"""Small systems A u = b that may be singular, by the shuffle algorithm.

Gauss-Jordan elimination on the tableau [A, I, b] leaves a left null vector y beside
each row of A that vanishes. The equation y u = 0 takes the place of that row, and a
second elimination gives the one solution in the range of A, as an iteration does.

A is the identity less a matrix, so its rounding is never small beside one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.batching import batch_max
from jaxaap._jax.meshes import varying_like
from jaxaap._jax.xla import stored
from jaxaap._linalg import vectors


class Thresholds(NamedTuple):
    """What counts as zero, once the unknowns and equations have a size of one."""

    pivot: Array
    inconsistency: Array
    """The right-hand side that a vanished row may have."""
    negligible: Array | None
    """The remaining equations vanish too if both their sides are below this."""


def solve_in_range(
    matrix: Array, rhs: Array, thresholds: Thresholds
) -> tuple[Array, Array, Array]:
    """Return the solution in the range, whether there is one, and whether no other.

    The largest entry of `rhs` should be near one.
    """
    sizes = _sizes_of_unknowns(matrix, rhs)

    def is_unfinished(state: tuple) -> Array:
        _, has_vanished, _, _, passes = state
        return (passes == 0) | ((passes == 1) & batch_max(has_vanished.any()))

    def make_pass(state: tuple) -> tuple:
        tableau, has_vanished, is_unmet, _, passes = state
        is_unmet |= has_vanished & (abs(tableau[:, -1]) > thresholds.inconsistency)
        reduced = _eliminate(_shuffled(tableau, has_vanished), thresholds)
        return *reduced, is_unmet, has_vanished, passes + 1

    none = jnp.zeros(len(rhs), bool)
    start = (_equilibrated(matrix, rhs, sizes), none, none, none)
    start = varying_like(start, (matrix, rhs, thresholds))
    tableau, has_vanished, is_unmet, had_vanished, _ = lax.while_loop(
        is_unfinished, make_pass, (*start, jnp.int32(0))
    )
    permutation, solution = tableau[:, : len(rhs)], tableau[:, -1:]
    u = sizes * (permutation * solution).sum(0)
    return u, ~(has_vanished | is_unmet).any(), ~had_vanished.any()


def _sizes_of_unknowns(matrix: Array, rhs: Array) -> Array:
    """Estimate them by the strongest path from `rhs`, and as zero if there is none.

    They change with the units as the unknowns do, so no pivot depends on the units.
    """
    # Without this divisor the sizes would grow each time around a cycle.
    cycles = jnp.sqrt(abs(matrix * matrix.T).max(1, keepdims=True, initial=1))
    gains = abs(matrix) / cycles

    def is_spreading(state: tuple[Array, Array, Array]) -> Array:
        sizes, before, steps = state
        return (steps < len(rhs)) & batch_max((sizes > 1.25 * before).any())

    def spread(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sizes, _, steps = state
        return jnp.maximum(sizes, (gains * sizes[None]).max(1)), sizes, steps + 1

    start = varying_like((abs(rhs), jnp.zeros_like(rhs)), (matrix, rhs))
    return lax.while_loop(is_spreading, spread, (*start, jnp.int32(1)))[0]


def _equilibrated(matrix: Array, rhs: Array, sizes: Array) -> Array:
    """Return the tableau for the unknowns over their sizes, with rows of size one."""
    identity, info = np.eye(len(rhs), dtype=rhs.dtype), jnp.finfo(rhs.dtype)
    # An unknown that is zero, or nearly underflows, is left out.
    is_kept = sizes > info.tiny / info.eps
    sizes = jnp.where(is_kept, sizes, 1)
    matrix = jnp.where(is_kept[:, None] & is_kept[None], matrix, identity)
    blocks = [matrix * sizes[None], identity * sizes[None], rhs[:, None]]
    row_scaling = jnp.maximum(sizes, abs(blocks[0]).max(1))
    return jnp.concatenate(blocks, 1) / row_scaling[:, None]


def _shuffled(tableau: Array, has_vanished: Array) -> Array:
    """Put y u = 0 in the place of each row that has vanished."""
    size = len(tableau)
    null_vectors = tableau[:, size:-1]
    null_vectors *= vectors.normaliser(abs(null_vectors).max(1, keepdims=True))
    equations = jnp.pad(null_vectors, [(0, 0), (0, size + 1)])
    return jnp.where(has_vanished[:, None], equations, tableau)


def _eliminate(tableau: Array, thresholds: Thresholds) -> tuple[Array, Array]:
    """Reduce with complete pivoting. Also return which rows found no pivot."""
    size = len(tableau)

    def clear_column(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        tableau, is_pending = state
        i, j = _place_of_largest(tableau[:, :size], is_pending)
        row, column = vectors.at(tableau, i, 0), vectors.at(tableau, j, 1)
        pivot = vectors.at(row, j, 0)
        vanishes = abs(pivot) <= thresholds.pivot
        if thresholds.negligible is not None:
            rest = jnp.where(is_pending, abs(tableau[:, -1]), 0).max()
            vanishes |= jnp.maximum(abs(pivot), rest) <= thresholds.negligible
        row = row / jnp.where(vanishes, jnp.inf, pivot)
        is_chosen = (np.arange(size, dtype=np.int32) == i) & ~vanishes
        # With its row and column set apart, the tableau is updated in place.
        row, column = stored((row[None], column[:, None]))
        tableau = jnp.where(is_chosen[:, None], row, tableau - column * row)
        return tableau, is_pending & ~is_chosen

    start = (tableau, varying_like(jnp.ones(size, bool), tableau))
    return lax.fori_loop(jnp.int32(0), jnp.int32(size), clear_column, start)


def _place_of_largest(matrix: Array, in_rows: Array) -> tuple[Array, Array]:
    """With its place in the last bits of each entry, `max` does for a slow `argmax`."""
    bits = (len(matrix) - 1).bit_length()
    rows, columns = np.indices(matrix.shape, np.int32)
    keys = abs(matrix).astype(jnp.float32).view(jnp.int32) & -(4**bits)
    largest = jnp.where(in_rows[:, None], keys | (rows << bits | columns), 0).max()
    return largest >> bits & 2**bits - 1, largest & 2**bits - 1
