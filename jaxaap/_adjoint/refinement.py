"""A derivative's linear solve by Newton's linear algebra, refined until it checks.

It serves a root, whose equations have any units, and the user's `linear_solve`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._adjoint.adjoints import Implicit
from jaxaap._adjoint.outcome import Outcome, cap_of, direct_outcome, rtol_of
from jaxaap._jax.barriers import opaque
from jaxaap._jax.batching import batch_max
from jaxaap._jax.linear_solves import is_transposable
from jaxaap._jax.meshes import varying_like
from jaxaap._linalg import dense, equilibrated, vectors
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._linalg.craig import Result, Tolerances, solve_by_craig
from jaxaap._linalg.equilibrated import LinearSystem
from jaxaap._linalg.factorisation import solve_dense
from jaxaap._linalg.gcr import Operator
from jaxaap._linalg.joined_space import JoinedSpace
from jaxaap._linalg.probing import Probed, row_scaling
from jaxaap._linalg.reductions import euclidean_norm, largest_entry, measures
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector
from jaxaap._solve.status import Status, status_of
from jaxaap._solve.stopping import as_count, budget_for

_PASSES = 4
# The actions of a pass: its probes, one step and its residual.
_LEAST_PASS = 5
# A leaf this much smaller than the largest needs a pass in its own units.
_FAINT = 1 / 32
# A backward error of so many eps is rounding.
_ROUNDING = 8
# Even so, a residual above this share of the right-hand side is that of no solution.
_ROUGHEST = 0.1


class _Pass(NamedTuple):
    u: Any
    residual: Any
    backward: Array
    """The residual, over what the sizes of u move each row by."""
    left: Array
    """The residual over the right-hand side, in the same units."""
    number: Array


def by_factoring(
    may_be_singular: Array,
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
) -> tuple[Vector, Outcome]:
    """Each pass weighs the rows by the last one's u, which resolves small unknowns."""
    rhs = opaque(rhs)
    a, b = dense.matrix_of(matrix, rhs, may_batch=True), dense.flatten(rhs)
    eps = float(jnp.finfo(b.dtype).eps)

    def improve(last: _Pass) -> _Pass:
        size = largest_entry([last.u])
        sizes = jnp.where(
            size > 0, jnp.maximum(vectors.ratio(abs(last.u), size), eps**2), 1
        )
        found = solve_dense(a, last.residual, sizes)
        u = last.u + found.u
        terms = a * u[None]
        residual, responses = b - terms.sum(1), abs(terms).sum(1) + abs(b)
        rows = row_scaling(found.responses, b, sizes)
        backward, left, whole = measures(
            largest=[
                [vectors.ratio(residual, responses)],
                [rows * residual],
                [rows * b],
            ]
        )
        left = vectors.ratio(left, whole)
        # A singular system is no better solved for another weighting of its rows.
        is_over = ~found.is_regular & (left <= cap_of(adjoint, space)) & may_be_singular
        backward = jnp.where(found.is_regular, backward, jnp.where(is_over, 0, 1))
        left = jnp.where(found.is_regular | may_be_singular, left, jnp.inf)
        new = _Pass(u, residual, backward, left, last.number + 1)
        return varying_like(vectors.select(goes_on(last), new, last), (a, b))

    passes = _PASSES if len(b) > 1 else 1
    goes_on = lambda last: (last.backward > _ROUNDING * eps) & (last.number < passes)
    one = jnp.ones((), b.dtype)
    end = varying_like(_Pass(jnp.zeros_like(b), b, one, one, jnp.int32(0)), (a, b))
    if passes == 1:
        end = improve(end)
    else:
        end = lax.while_loop(lambda last: batch_max(goes_on(last)), improve, end)
    norm = euclidean_norm([end.residual])
    is_solved = (end.left <= cap_of(adjoint, space)) | (end.backward <= _ROUNDING * eps)
    return dense.unflatten(end.u, rhs), direct_outcome(is_solved, norm, len(b))


def by_gmres(
    precondition: Operator | None,
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
) -> tuple[Vector, Outcome]:
    """Each pass starts from the true residual, and weighs each leaf by its own size."""
    rhs = opaque(rhs)
    joined = JoinedSpace.around(rhs, "x0")
    inward, outward = Coordinates(joined.to_vector, joined.to_tree)
    packed = lambda apply: lambda v: inward(apply(outward(v)))
    unit = vectors.normaliser(largest_entry(rhs))
    a, b = packed(matrix), inward(vectors.scale(rhs, unit))
    most = (
        budget_for(vectors.count(b)) if adjoint.max_evals is None else adjoint.max_evals
    )
    budget, rtol, cap = as_count(most), rtol_of(adjoint, space), cap_of(adjoint, space)
    eps = space.eps

    def improve(carry: tuple[_Pass, Array, Array]) -> tuple[_Pass, Array, Array]:
        last, is_due, spent = carry
        sizes = inward(_sizes_by_leaf(outward(last.u), eps))
        system, probed = LinearSystem(a, last.residual, sizes), Probed.of(a, sizes)
        rows = list(map(row_scaling, probed.responses, b, sizes))
        measure = lambda v: vectors.norm(vectors.times(rows, v))
        before = vectors.ratio(measure(last.residual), measure(b))
        # The recurrence is trusted for half of the digits at a time.
        forcing = jnp.maximum(vectors.ratio(rtol, before), eps**0.5)
        limit = jnp.where(is_due, budget - spent - 1, 0)
        if precondition is None:
            found = system.iterated_or_factored(probed, forcing, limit)
        else:
            found = system.iterated(probed, forcing, limit, packed(precondition))
        u = vectors.add(last.u, found.u)
        residual = vectors.subtract(b, a(u))
        size = vectors.norm(vectors.over(u, sizes))
        left = vectors.ratio(measure(residual), measure(b))
        new = _Pass(
            u, residual, vectors.ratio(measure(residual), size), left, last.number + 1
        )
        spent = jnp.where(is_due, spent + found.num_actions + 1, spent)
        is_open = (left > rtol) & (left < before / 2)
        if len(rhs) > 1:
            least = jnp.stack(
                [size.min() for size in _sizes_by_leaf(outward(u), eps)]
            ).min()
            is_open |= (last.number == 0) & (least < _FAINT)
        is_open &= is_due & (new.number < 2 * _PASSES) & (spent + _LEAST_PASS < budget)
        kept = vectors.select(
            is_due & (left <= before), new, last._replace(number=new.number)
        )
        return varying_like((kept, is_open, spent), b)

    one, zero = jnp.ones_like(unit), jnp.int32(0)
    first = (
        _Pass(list(map(jnp.zeros_like, b)), b, one, one, zero),
        jnp.array(True),
        zero,
    )
    end, _, spent = lax.while_loop(
        lambda u: batch_max(u[1]), improve, varying_like(first, b)
    )
    is_rounding = (end.backward <= _ROUNDING * eps) & (end.left <= _ROUGHEST)
    is_spent = spent + _LEAST_PASS >= budget
    is_solved = (end.left <= jnp.where(is_spent, rtol, cap)) | is_rounding
    u, norm = end.u, vectors.norm(end.residual)
    if precondition is None and not equilibrated.fits(b) and is_transposable(a, b):
        limits = Tolerances(eps, jnp.maximum(rtol, 4 * eps), cap)
        found = _by_craig(a, b, limits, spent, budget, ~is_solved)
        u = vectors.select(found.is_solved, found.u, u)
        is_solved, spent = is_solved | found.is_solved, found.num_evals
    status = status_of(
        (~is_solved, Status.STALLED),
        (spent + _LEAST_PASS >= budget, Status.MAX_EVALS),
        (is_solved, Status.CONVERGED),
        (~jnp.isfinite(norm), Status.NON_FINITE),
    )
    return outward(vectors.scale(u, 1 / unit)), Outcome(status, norm / unit, spent)


def _by_craig(matrix: Operator, rhs: Vector, *settings: Any) -> Result:
    """A short window fails if eigenvalues surround zero. Craig's method does not."""
    rows = Probed.of(matrix, list(map(jnp.ones_like, rhs))).relaxation(rhs, False)
    scaled, rhs = lambda v: vectors.times(rows, matrix(v)), vectors.times(rows, rhs)
    unit = vectors.normaliser(largest_entry(rhs))
    found = solve_by_craig(scaled, vectors.scale(rhs, unit), *settings)
    return found._replace(u=vectors.scale(found.u, 1 / unit))


def _sizes_by_leaf(u: Vector, eps: float) -> Vector:
    """Give each entry the size of its leaf, beside the largest."""
    sizes = [abs(leaf).max() for leaf in u]
    largest = jnp.stack(sizes).max()
    share = lambda size: jnp.where(
        size > 0, jnp.maximum(vectors.ratio(size, largest), eps), 1
    )
    return [
        jnp.zeros_like(leaf) + share(size) for leaf, size in zip(u, sizes, strict=True)
    ]
