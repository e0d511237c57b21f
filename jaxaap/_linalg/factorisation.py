"""Dense systems, equilibrated and factored: by LU or, if singular, by the SVD."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._jax.stragglers import where_due
from jaxaap._linalg import vectors
from jaxaap._linalg.pivoting import TINY, eliminate, factor
from jaxaap._linalg.probing import row_scaling
from jaxaap._linalg.reductions import largest_entry, measures

# The rounding of a pivot or a singular value, in units of eps times its terms.
_ROUNDING = 8


class Factored(NamedTuple):
    u: Array
    responses: Array
    is_regular: Array
    """Otherwise u is only a solution in the sense of least squares."""
    unreached: Array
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

    if isinstance(ridge, Array):  # Near a root it would hide how far off that is.
        size = largest_entry([rows * rhs])
        is_near = size <= float(jnp.finfo(size.dtype).eps) ** 0.5
        ridge = jnp.where(is_near, 0, ridge * jnp.minimum(size, 1))

    def by_least_squares() -> tuple[Array, Array, Array]:
        a, b = scaled()
        p, unreached = _least_squares(a, b, ridge)
        terms = abs(a * (1 if point is None else point / sizes)).sum(1)
        weights = vectors.ratio(abs(unreached), largest_entry([unreached]))
        size, scale = vectors.dots([([weights], [abs(u)]) for u in (unreached, terms)])
        return p, unreached, vectors.ratio(size, scale)

    def with_rank_test() -> tuple[Array, Array, Array, Array]:
        p, is_regular = _by_lu(*scaled())
        is_regular &= ridge == 0
        return is_regular, *where_due(~is_regular, by_least_squares, (p, *consistent))

    if len(rhs) > TINY:
        is_regular, p, *rest = with_rank_test()
    else:
        p, is_sure = _by_elimination(*scaled())
        is_sure &= ridge == 0
        found = is_sure, p, *consistent
        is_regular, p, *rest = where_due(~is_sure, with_rank_test, found)
    return Factored(sizes * p, responses, is_regular, *rest)


def _by_elimination(a: Array, b: Array) -> tuple[Array, Array]:
    """Solve as suits a large batch. Also tell if no pivot can be mere rounding."""
    system = jnp.concatenate([a, b[:, None]], 1)
    p, pivots = eliminate(system)
    # No term of a pivot is much above the largest entry of its column.
    is_faint = abs(pivots) <= len(b) * _rounding(b) * abs(system).max(0)[:-1]
    doubt, largest = measures(largest=[[is_faint.astype(p.dtype)], [p]])
    return p, (doubt == 0) & jnp.isfinite(largest)


def _rounding(b: Array) -> float:
    return _ROUNDING * len(b) ** 0.5 * float(jnp.finfo(b.dtype).eps)


def _by_lu(a: Array, b: Array) -> tuple[Array, Array]:
    """Also tell if every pivot stands out from the rounding of what it is left of."""
    p, factors = factor(jnp.concatenate([a, b[:, None]], 1))
    row, column = (lax.broadcasted_iota(np.int32, a.shape, axis) for axis in (0, 1))
    noise = jnp.where(column < row, _rounding(b) * abs(factors * factors.T), 0)
    margins = jnp.where(column == row, abs(factors), -noise).sum(1)
    is_void, largest = measures(largest=[[(margins <= 0).astype(p.dtype)], [p]])
    is_regular = (is_void == 0) & jnp.isfinite(largest)
    return jnp.where(is_regular, p, 0), is_regular


def _columns(a: Array) -> Array:
    """Return the factors that give every column a size of one."""
    largest = abs(a).max(0)
    return vectors.ratio(1.0, jnp.where(largest > 0, largest, 1))


def _least_squares(a: Array, b: Array, ridge: ArrayLike) -> tuple[Array, Array]:
    """Also return the part of b that lies outside the range of a."""
    columns = jnp.where(ridge == 0, _columns(a), 1)
    left, values, right = lax.linalg.svd(a * columns[None], full_matrices=False)
    is_kept = values > _ROUNDING * jnp.finfo(b.dtype).eps * values[0]
    gains = jnp.where(is_kept, vectors.ratio(values, values * values + ridge), 0)
    parts = _times(left.T, b)
    unreached = _times(left, jnp.where(is_kept, 0, parts))
    return columns * _times(right.T, gains * parts), unreached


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
