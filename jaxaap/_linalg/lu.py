"""Dense systems, equilibrated and factored: by LU or, if singular, by the SVD."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._jax.batching import where_due
from jaxaap._jax.xla import stored, unless_emulated
from jaxaap._linalg import vectors
from jaxaap._linalg.probing import row_scaling
from jaxaap._linalg.reductions import largest_entry, measures
from jaxaap._linalg.rounding import SUM_ROUNDING
from jaxaap._linalg.vectors import at

# Up to so many unknowns, LAPACK's loop over a batch is slower than array operations.
TINY = 12


class Factored(NamedTuple):
    u: Array
    responses: Array
    is_regular: Array
    """Otherwise u is only a solution in the sense of least squares."""
    null_residual: Array
    """The weighted residual of least squares, which is a left null vector."""
    inconsistency: Array
    """Its size, over that of the terms `abs(matrix) @ abs(point)` in its rows."""


def solve_dense(
    matrix: Array,
    rhs: Array,
    sizes: Array,
    ridge: ArrayLike = 0.0,
    totals: Array | None = None,
    point: Array | None = None,
) -> Factored:
    """Solve matrix @ u = rhs, where u should have about the given `sizes`.

    Args:
        matrix: Entries that are not finite count as zero.
        rhs: The right-hand side.
        sizes: They weigh the rows, so that each unknown is right beside its own size.
        ridge: That of Levenberg and Marquardt, over the scaled residual.
        totals: If given, u differs from it by a vector in the range of the matrix.
        point: Where the matrix is a Jacobian. The default is `sizes`.
    """
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    responses = abs(matrix * sizes[None]).sum(1)
    rows = row_scaling(responses, rhs, sizes)
    scaled = lambda: (rows[:, None] * matrix * sizes[None], rows * rhs)
    consistent = jnp.zeros_like(rhs), jnp.zeros_like(rhs[0])
    if totals is not None:
        p = _in_range(*scaled(), rows * sizes, rows * totals)
        return Factored(sizes * p, responses, jnp.array(False), *consistent)
    if len(rhs) == 1:
        u = jnp.where(matrix[0] == 0, 0, rhs) / jnp.where(matrix[0] == 0, 1, matrix[0])
        return Factored(u, responses, responses[0] > 0, *consistent)

    if isinstance(ridge, Array):  # Near a root it would hide the distance to it.
        size = largest_entry([rows * rhs])
        is_near = size <= float(jnp.finfo(size.dtype).eps) ** 0.5
        ridge = jnp.where(is_near, 0, ridge * jnp.minimum(size, 1))

    def by_least_squares() -> tuple[Array, Array, Array]:
        a, b = scaled()
        p, null_residual = _least_squares(a, b, ridge)
        terms = abs(a * (1 if point is None else point / sizes)).sum(1)
        weights = vectors.ratio(abs(null_residual), largest_entry([null_residual]))
        size, scale = ((weights * abs(u)).sum() for u in (null_residual, terms))
        return p, null_residual, vectors.ratio(size, scale)

    def with_rank_test() -> tuple[Array, Array, Array, Array]:
        p, is_regular = _by_lu(*scaled())
        is_regular &= ridge == 0
        return is_regular, *where_due(~is_regular, by_least_squares, (p, *consistent))

    if len(rhs) > TINY:
        is_regular, p, *rest = with_rank_test()
    else:
        p, is_safe = _by_elimination(*scaled())
        is_safe &= ridge == 0
        found = is_safe, p, *consistent
        is_regular, p, *rest = where_due(~is_safe, with_rank_test, found)
    return Factored(sizes * p, responses, is_regular, *rest)


def _by_elimination(a: Array, b: Array) -> tuple[Array, Array]:
    """Solve as suits a large batch. Also tell if no pivot can be mere rounding."""
    system = jnp.concatenate([a, b[:, None]], 1)
    p, pivots = eliminate(system)
    # No term of a pivot is much above the largest entry of its column.
    is_small = abs(pivots) <= len(b) * _rounding(b) * abs(system).max(0)[:-1]
    has_small, largest = measures(largest=[[is_small.astype(p.dtype)], [p]])
    return p, (has_small == 0) & jnp.isfinite(largest)


def _rounding(b: Array) -> float:
    return SUM_ROUNDING * len(b) ** 0.5 * float(jnp.finfo(b.dtype).eps)


def _by_lu(a: Array, b: Array) -> tuple[Array, Array]:
    """Also tell if each pivot exceeds the rounding of its terms, sum abs(L_ij U_ji)."""
    p, factors = factor(jnp.concatenate([a, b[:, None]], 1))
    row, column = (lax.broadcasted_iota(np.int32, a.shape, axis) for axis in (0, 1))
    noise = jnp.where(column < row, _rounding(b) * abs(factors * factors.T), 0)
    margins = jnp.where(column == row, abs(factors), -noise).sum(1)
    has_zero, largest = measures(largest=[[(margins <= 0).astype(p.dtype)], [p[:, 0]]])
    is_regular = (has_zero == 0) & jnp.isfinite(largest)
    return jnp.where(is_regular, p[:, 0], 0), is_regular


def _columns(a: Array) -> Array:
    """Return the factors that give every column a size of one."""
    largest = abs(a).max(0)
    return vectors.ratio(1.0, jnp.where(largest > 0, largest, 1))


def _least_squares(a: Array, b: Array, ridge: ArrayLike) -> tuple[Array, Array]:
    """Also return the part of b that lies outside the range of a."""
    columns = jnp.where(ridge == 0, _columns(a), 1)
    left, values, right = lax.linalg.svd(a * columns[None], full_matrices=False)
    is_kept = values > SUM_ROUNDING * jnp.finfo(b.dtype).eps * values[0]
    gains = jnp.where(is_kept, vectors.ratio(values, values * values + ridge), 0)
    parts = _times(left.T, b)
    null_residual = _times(left, jnp.where(is_kept, 0, parts))
    return columns * _times(right.T, gains * parts), null_residual


def _in_range(a: Array, b: Array, rates: Array, totals: Array) -> Array:
    """Solve, with y (rates p - totals) = 0 for each left null vector y."""
    columns = _columns(a)
    left, values, right = lax.linalg.svd(a * columns[None], full_matrices=False)
    # A total that is missed would drift, so the rank is cut well above rounding.
    is_null = values <= float(jnp.finfo(b.dtype).eps) ** 0.8 * values[0]
    gains = jnp.where(is_null, 0, vectors.ratio(1.0, values))
    p = _times(right.T, gains * _times(left.T, b))
    laws = left.T * (rates * columns)[None]
    overlaps = jnp.matmul(laws, right.T, precision=lax.Precision.HIGHEST)
    identity = np.eye(len(b), dtype=b.dtype)
    overlaps = jnp.where(is_null[:, None] & is_null[None], overlaps, identity)
    gaps = jnp.where(is_null, _times(left.T, totals) - _times(laws, p), 0)
    return columns * (p + _times(right.T, _by_lu(overlaps, gaps)[0]))


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector, precision=lax.Precision.HIGHEST)


def factor(system: Array) -> tuple[Array, Array]:
    """Solve [matrix, rhs] with partial pivoting. Also return L and U in one array."""
    # As further columns, the right-hand sides are permuted and eliminated too.
    eliminated = unless_emulated(lambda u: lax.linalg.lu(u)[0], _lu, system)
    factors, rhs = jnp.split(eliminated, [len(system)], 1)
    return lax.linalg.triangular_solve(factors, rhs, left_side=True), factors


def solve_square(matrix: Array, rhs: Array) -> Array:
    """Like `jnp.linalg.solve`, on every platform."""
    solver = lambda a: lambda _, b: factor(jnp.column_stack([a, b]))[0][:, 0]
    multiply = lambda x: (matrix * x[None]).sum(1)
    return lax.custom_linear_solve(multiply, rhs, solver(matrix), solver(matrix.T))


def _lu(system: Array) -> Array:
    """The same factors in array operations, for float64 on a TPU."""
    rows, columns = np.indices(system.shape, np.int32, sparse=True)

    def clear_column(j: Array, system: Array) -> Array:
        chosen = jnp.where(rows[:, 0] >= j, abs(system[:, j]), -1).argmax()
        row = system[chosen]
        system = system.at[chosen].set(system[j]).at[j].set(row)
        factors = system[:, j, None] / jnp.where(row[j] == 0, 1, row[j])
        cleared = jnp.where(columns == j, factors, system - factors * row[None])
        return jnp.where((rows > j) & (columns >= j), cleared, system)

    return lax.fori_loop(np.int32(0), np.int32(len(system)), clear_column, system)


@jax.custom_batching.custom_vmap
def eliminate(system: Array) -> tuple[Array, Array]:
    """Solve [matrix, rhs] of up to `TINY` rows. Return the solution and the pivots."""
    solution, factors = factor(system)
    return solution[:, 0], jnp.diagonal(factors)


@eliminate.def_vmap
def _gauss_jordan(_: int, is_batched: Any, systems: Array) -> tuple[Any, Any]:
    systems = jnp.moveaxis(systems, 0, -1)  # Only the batch is long enough for SIMD.
    size = len(systems)
    places = np.arange(size, dtype=np.int32)[:, None]

    def clear_column(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        systems, pivots = carry
        column = at(systems, j, axis=1)
        # With its place in the last bits of each entry, `max` does for a slow `argmax`.
        keys = (abs(column).astype(np.float32).view(np.int32) & -16) | places
        chosen = stored((jnp.where(places >= j, keys, 0).max(0) & 15)[None])
        row = systems[0]
        for i in range(1, size):
            row = jnp.where(chosen == i, systems[i], row)
        row = stored(row)
        pivot = at(row, j)[None]
        row = row / jnp.where(pivot == 0, 1, pivot)
        column = jnp.where(places == chosen, at(column, j)[None], column)
        row, displaced, column = stored(
            (row[None], at(systems, j)[None], column[:, None])
        )
        swapped = jnp.where((places == chosen)[:, None], displaced, systems)
        systems = jnp.where((places == j)[:, None], row, swapped - column * row)
        return systems, jnp.where(places == j, pivot, pivots)

    start = systems, systems[:, 0]
    systems, pivots = lax.fori_loop(jnp.int32(0), jnp.int32(size), clear_column, start)
    return (systems[:, -1].T, pivots.T), (True, True)
