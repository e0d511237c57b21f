"""The sparsity pattern of a Jacobian, for `find_root`. It needs the `sparse` extra."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxaap._checks import import_extra
from jaxaap._jax.jaxprs import is_traced
from jaxaap._jax.linear import linearize
from jaxaap._linalg.space import PyTree, Space, as_floating
from jaxaap._linalg.sparse_lu import colours_of, entries_of

__all__ = ["pattern"]

# The points lie at these random distances from x0, in units of each unknown's size.
_DISTANCES = (0.0, 0.01, -0.01, 0.5, -0.5, 30.0, -30.0)


def pattern(f: Callable[..., PyTree], x0: PyTree, args: tuple = ()) -> Any:
    """Return where the Jacobian of the flattened f may be nonzero, outside `jit`.

    It looks at `x0` and at six random points around it, so an entry that happens to be
    zero at `x0` still counts. One on a rare branch of f may be missed, which costs
    `find_root` some time. It makes about 2 sqrt(n) actions at each point.

    Args:
        f: The equations, as in `find_root`, with no aux.
        x0: A typical point.
        args: Further arguments of `f`.

    Returns:
        A SciPy sparse array of booleans. Leaves are in the order of `jax.tree.leaves`.

    Examples:
        >>> f = lambda x: x * jnp.roll(x, 1) - 1
        >>> jaxaap.sparse.pattern(f, jnp.zeros(3)).toarray().astype(int).tolist()
        [[1, 0, 1], [1, 1, 0], [0, 1, 1]]
    """
    sparse, x0 = import_extra("scipy.sparse", "sparse"), as_floating(x0, "x0")
    if is_traced((x0, args)):
        raise TypeError("pattern needs numbers: call it outside jit, vmap and grad.")
    space = Space.of(x0, "x0")
    entries, reached = entries_of(space), _reach(f, x0, args, space)
    size, width = len(entries), math.isqrt(len(entries)) + 1

    def reach_of(groups: np.ndarray) -> Any:
        """Mark for each row the groups of columns in which it has an entry."""
        found = [np.flatnonzero(reached(groups == i)) for i in range(groups.max() + 1)]
        starts, rows = np.cumsum([0, *map(len, found)]), np.concatenate(found)
        marks = np.ones(len(rows), bool), rows, starts
        return sparse.csc_array(marks, (size, len(found))).tocsr()

    def marked(rows: np.ndarray, columns: np.ndarray, size: int) -> Any:
        return sparse.csc_array(
            (np.ones(len(rows), bool), (rows, columns)), (size, size)
        )

    # A column is a block and a place in it. Their pairs hold all of a row's entries.
    blocks, places = map(reach_of, np.divmod(np.arange(size), width))
    rows, block = blocks.nonzero()
    pair, place = places[rows].nonzero()
    rows, columns = rows[pair], block[pair] * width + place
    rows, columns = rows[columns < size], columns[columns < size]
    if len(rows):  # Their colours tell which of these candidates are real.
        colours = colours_of(marked(rows, columns, size))
        is_real = reach_of(colours)[rows, colours[columns]]
        rows, columns = rows[is_real], columns[is_real]
    return marked(entries[rows], entries[columns], entries.max() + 1).tocsr()


def _reach(f: Callable, x0: PyTree, args: tuple, space: Space) -> Callable:
    """Return a function from a mask of columns to that of the rows which they move."""
    start, rng = np.asarray(space.to_flat(x0)), np.random.default_rng(0)
    offsets = rng.normal(size=len(start)) * np.where(start == 0, 1, abs(start))
    points = jnp.asarray(start + np.outer(_DISTANCES, offsets), space.dtype)
    # Unequal weights keep the entries of a row from cancelling.
    weights = jnp.asarray(rng.uniform(1, 2, len(start)), space.dtype)

    def flat_f(x: jax.Array) -> jax.Array:
        return space.to_flat(space.conform(f(space.from_flat(x), *args), "f(x)"))

    @jax.jit
    def reached(points: jax.Array, tangent: jax.Array) -> jax.Array:
        # NaN, as outside the domain of f, says nothing.
        moves = lambda x: abs(linearize(flat_f, x)(tangent)) > 0
        return jax.lax.map(moves, points).any(0)

    return lambda mask: reached(points, jnp.where(mask, weights, 0))
