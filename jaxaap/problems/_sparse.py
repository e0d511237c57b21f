"""A constant sparse matrix whose products with vectors are gathers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

_MAX_WIDTH = 32


class PackedRows(NamedTuple):
    """Rows cut into zero-padded pieces of one width.

    `BCOO` scatters once per entry, which is slow on a CPU. This scatters once per
    piece, and one long row does not pad all the others.
    """

    values: Array  # (pieces, width)
    columns: Array  # (pieces, width)
    rows: Array  # (pieces,), sorted

    def times(self, vector: Array, num_rows: int) -> Array:
        """The product of the matrix and `vector`."""
        gathered = (
            jnp.asarray(vector)
            .at[self.columns]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
        sums = jnp.sum(self.values * gathered, axis=1)
        return jax.ops.segment_sum(sums, self.rows, num_rows, indices_are_sorted=True)


def pack_rows(matrix: Any, dtype: DTypeLike) -> PackedRows:
    """Pack a SciPy sparse matrix."""
    matrix = matrix.tocsr()
    lengths = np.diff(matrix.indptr)
    width = int(np.clip(3 * lengths.mean(), 1, _MAX_WIDTH))
    pieces = -(-lengths // width)
    row_starts = (np.cumsum(pieces) - pieces) * width
    slots = np.arange(matrix.nnz) + np.repeat(row_starts - matrix.indptr[:-1], lengths)

    def padded(entries: np.ndarray) -> np.ndarray:
        packed = np.zeros(pieces.sum() * width, entries.dtype)
        packed[slots] = entries
        return packed.reshape(-1, width)

    return PackedRows(
        values=jnp.asarray(padded(matrix.data), dtype),
        columns=jnp.asarray(padded(matrix.indices), jnp.int32),
        rows=jnp.asarray(np.repeat(np.arange(len(pieces)), pieces), jnp.int32),
    )
