"""Matrix-free solves of a derivative's linear system."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._adjoint.adjoints import Implicit, Report, cap_of, rtol_of, unscaled
from jaxaap._adjoint.direct import PASSES, Refinement
from jaxaap._jax.batching import while_any
from jaxaap._jax.linear import is_transposable
from jaxaap._jax.xla import opaque
from jaxaap._linalg import equilibrated, vectors
from jaxaap._linalg.craig import Result, Tolerances, solve_by_craig
from jaxaap._linalg.equilibrated import LinearSystem
from jaxaap._linalg.probing import Probed, row_scaling
from jaxaap._linalg.reductions import dot, largest_entry, norm_of
from jaxaap._linalg.rounding import MAP_ROUNDING, SUM_ROUNDING
from jaxaap._linalg.space import Space, joining
from jaxaap._linalg.vectors import Operator, Vector
from jaxaap._methods.auto import without_preference
from jaxaap._methods.base import Domain
from jaxaap._solve.result import Status, status_of
from jaxaap._solve.run import run_to_tolerance
from jaxaap._solve.stopping import MAX_EVALS, Criteria, as_count, budget_for

# The default budget of the iteration and of Craig's method together.
_TOTAL_EVALS = 5 * MAX_EVALS

# The actions of a pass: its probes, one step and its residual.
_LEAST_PASS = 5
# A leaf this much smaller than the largest needs a pass in its own units.
_SMALL_LEAF = 1 / 32
# The largest relative residual that a backward error at rounding level excuses.
_LARGEST_RESIDUAL = 0.1


def by_iterating_or_craig(
    adjoint: Implicit, space: Space, matrix: Operator, rhs: Vector
) -> tuple[Vector, Report]:
    """A short history fails if eigenvalues surround zero. Craig's method does not."""
    rhs = opaque(rhs)
    cap, norm = cap_of(adjoint, space), norm_of(rhs)
    unit = vectors.normaliser(norm)
    rhs = vectors.scale(rhs, unit)
    u, report = _iterate(adjoint, space, matrix, rhs, cap * (unit * norm))
    if not is_transposable(matrix, rhs):
        return unscaled(unit, u, report)
    budget = _TOTAL_EVALS if adjoint.max_evals is None else adjoint.max_evals
    rtol = jnp.maximum(rtol_of(adjoint, space), MAP_ROUNDING * space.eps)
    found = solve_by_craig(
        matrix,
        rhs,
        Tolerances(space.eps, rtol, cap),
        report.num_evals,
        as_count(budget),
        is_needed=report.status != Status.CONVERGED.value,
    )
    report = Report(
        jnp.where(found.is_solved, Status.CONVERGED.value, report.status),
        jnp.where(found.is_solved, found.residual_norm, report.residual_norm),
        found.num_evals,
    )
    return unscaled(unit, vectors.select(found.is_solved, found.u, u), report)


def by_iterating(
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
    size: ArrayLike = 0.0,
) -> tuple[Vector, Report]:
    """`rhs` may hold the rounding of a vector of norm `size`, which is not fitted."""
    rhs = opaque(rhs)
    rhs_norm = norm_of(rhs)
    unit = vectors.normaliser(rhs_norm)
    noise = MAP_ROUNDING * space.eps * size * unit
    cap = jnp.maximum(cap_of(adjoint, space) * unit * rhs_norm, noise)
    rhs = vectors.scale(rhs, unit)
    return unscaled(unit, *_iterate(adjoint, space, matrix, rhs, cap, noise))


def _iterate(
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
    cap: Array,
    noise: ArrayLike = 0.0,
) -> tuple[Vector, Report]:
    max_evals = MAX_EVALS if adjoint.max_evals is None else adjoint.max_evals
    solution, *_ = run_to_tolerance(
        lambda u: (vectors.add(vectors.subtract(u, matrix(u)), rhs), None),
        rhs,
        without_preference(adjoint.method),
        Domain(space),
        Criteria(adjoint.rtol, None, max_evals, cap, noise=noise),
        is_linear=True,
    )
    # No more work would help a residual that is down to the rounding of an action.
    rounding = space.eps * jnp.sqrt(dot(solution.value, solution.value))
    is_rounding = solution.residual_norm <= MAP_ROUNDING * rounding
    has_stalled = solution.status == Status.STALLED.value
    is_rounding |= has_stalled & (solution.residual_norm <= cap)
    is_rounding &= rounding <= cap
    status = jnp.where(is_rounding, Status.CONVERGED.value, solution.status)
    return solution.value, Report(status, solution.residual_norm, solution.num_evals)


def by_gmres(
    precondition: Operator | None,
    adjoint: Implicit,
    space: Space,
    matrix: Operator,
    rhs: Vector,
) -> tuple[Vector, Report]:
    """Iterative refinement by GMRES, for equations in any units or a `linear_solve`.

    Each pass starts from the true residual, and weighs each leaf by its own size.
    """
    rhs = opaque(rhs)
    inward, outward = joining(rhs)
    packed = lambda apply: lambda v: inward(apply(outward(v)))
    unit = vectors.normaliser(largest_entry(rhs))
    a, b = packed(matrix), inward(vectors.scale(rhs, unit))
    most = (
        budget_for(vectors.count(b)) if adjoint.max_evals is None else adjoint.max_evals
    )
    budget, rtol, cap = as_count(most), rtol_of(adjoint, space), cap_of(adjoint, space)
    eps = space.eps

    def improve(
        _: Array, carry: tuple[Refinement, Array, Array]
    ) -> tuple[Refinement, Array, Array]:
        last, is_due, spent = carry
        sizes = inward(_sizes_by_leaf(outward(last.u), eps))
        system, probed = LinearSystem(a, last.residual, sizes), Probed.of(a, sizes)
        rows = list(map(row_scaling, probed.responses, b, sizes))
        measure = lambda v: norm_of(vectors.times(rows, v))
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
        size = norm_of(vectors.over(u, sizes))
        relative = vectors.ratio(measure(residual), measure(b))
        new = Refinement(
            u,
            residual,
            vectors.ratio(measure(residual), size),
            relative,
            last.number + 1,
        )
        spent = jnp.where(is_due, spent + found.num_actions + 1, spent)
        is_open = (relative > rtol) & (relative < before / 2)
        if len(rhs) > 1:
            least = reduce(jnp.minimum, map(jnp.min, _sizes_by_leaf(outward(u), eps)))
            is_open |= (last.number == 0) & (least < _SMALL_LEAF)
        is_open &= is_due & (new.number < 2 * PASSES) & (spent + _LEAST_PASS < budget)
        kept = vectors.select(
            is_due & (relative <= before), new, last._replace(number=new.number)
        )
        return kept, is_open, spent

    one, zero = jnp.ones_like(unit), jnp.int32(0)
    first = Refinement(list(map(jnp.zeros_like, b)), b, one, one, zero)
    end, _, spent = while_any(lambda u: u[1], improve, (first, jnp.array(True), zero))
    is_rounding = (end.backward <= SUM_ROUNDING * eps) & (
        end.relative <= _LARGEST_RESIDUAL
    )
    is_at_budget = spent + _LEAST_PASS >= budget
    is_solved = (end.relative <= jnp.where(is_at_budget, rtol, cap)) | is_rounding
    u, norm = end.u, norm_of(end.residual)
    if precondition is None and not equilibrated.fits(b) and is_transposable(a, b):
        limits = Tolerances(eps, jnp.maximum(rtol, MAP_ROUNDING * eps), cap)
        found = _by_craig(a, b, limits, spent, budget, ~is_solved)
        u = vectors.select(found.is_solved, found.u, u)
        is_solved, spent = is_solved | found.is_solved, found.num_evals
    status = status_of(
        (~is_solved, Status.STALLED),
        (spent + _LEAST_PASS >= budget, Status.MAX_EVALS),
        (is_solved, Status.CONVERGED),
        (~jnp.isfinite(norm), Status.NON_FINITE),
    )
    return outward(vectors.scale(u, 1 / unit)), Report(status, norm / unit, spent)


def _by_craig(matrix: Operator, rhs: Vector, *settings: Any) -> Result:
    """Run Craig's method on equilibrated rows."""
    rows = Probed.of(matrix, list(map(jnp.ones_like, rhs))).relaxation(rhs, False)
    scaled, rhs = lambda v: vectors.times(rows, matrix(v)), vectors.times(rows, rhs)
    unit = vectors.normaliser(largest_entry(rhs))
    found = solve_by_craig(scaled, vectors.scale(rhs, unit), *settings)
    return found._replace(u=vectors.scale(found.u, 1 / unit))


def _sizes_by_leaf(u: Vector, eps: float) -> Vector:
    """Give each entry the size of its leaf, beside the largest."""
    sizes = [abs(leaf).max() for leaf in u]
    largest = jnp.stack(sizes).max()
    scaled = lambda size: jnp.where(
        size > 0, jnp.maximum(vectors.ratio(size, largest), eps), 1
    )
    return [
        jnp.zeros_like(leaf) + scaled(size) for leaf, size in zip(u, sizes, strict=True)
    ]
