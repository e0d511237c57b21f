"""GMRES in two forms.

`gmres_cycle` is one cycle, differentiated as the truncated solve that it is.

`gcr` is the generalised conjugate residual method. Its first `depth` steps are those of
GMRES. After that it drops its oldest direction and does not restart, which loses
nothing on a symmetric matrix. It keeps each direction beside its image, so a
preconditioner need be neither exact nor linear.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres
from jax.typing import ArrayLike

from jaxaap._jax.batching import while_any
from jaxaap._jax.jaxprs import hoist_closure
from jaxaap._jax.linear import forward_only, solve_linear
from jaxaap._jax.meshes import typed_mesh, varying_like
from jaxaap._jax.xla import stored
from jaxaap._linalg import vectors
from jaxaap._linalg.least_squares import least_squares
from jaxaap._linalg.reductions import dot, inner_products, norm_of
from jaxaap._linalg.rounding import BASIS_ROUNDING, SUM_ROUNDING
from jaxaap._linalg.vectors import Operator, Stack, Vector

# After a step that removes less than this fraction, the residual is no new direction.
_STAGNANT = 0.01
# GCR gives up when a whole window of steps leaves this fraction of the residual.
_NO_PROGRESS = 0.999


def gmres_cycle(matrix: Operator, rhs: Vector, m: int, noise: Array) -> Vector:
    """Return the p of least norm(matrix(p) - rhs) in the Krylov space of size m.

    JAX differentiates its GMRES as if it had solved the system. That is kept for a
    cycle that has; any other takes the derivative of its arithmetic.

    Args:
        matrix: A linear map.
        rhs: The right-hand side, at any scale.
        m: The size of the space.
        noise: The rounding error that `rhs` already holds.

    Returns:
        The solution, or zero if a singular matrix breaks GMRES down.
    """
    pure, constants = hoist_closure(matrix, rhs)

    @jax.custom_jvp
    def cycle(constants: list, rhs: Vector, noise: Array) -> Vector:
        return _solve(partial(pure, constants), rhs, m)

    def differentiable_cycle(constants: list, rhs: Vector, noise: Array) -> Vector:
        matrix = partial(pure, constants)
        p = solve_linear(matrix, rhs, partial(_solve, m=m))
        error = norm_of(vectors.subtract(matrix(p), rhs))
        rounding = noise + jnp.finfo(error.dtype).eps * norm_of(rhs)
        model = vectors.select(
            error <= BASIS_ROUNDING * rounding, p, _solve_by_arnoldi(matrix, rhs, m)
        )
        change = vectors.subtract(model, lax.stop_gradient(model))
        return vectors.add(lax.stop_gradient(p), change)

    cycle.defjvp(partial(jax.jvp, differentiable_cycle))
    return cycle(constants, rhs, noise)


def _solve(matrix: Operator, rhs: Vector, m: int) -> Vector:
    # JAX's GMRES cannot be traced on an explicit mesh, nor under `shard_map`.
    if typed_mesh(rhs) is not None:
        return _finite(_solve_by_arnoldi(matrix, rhs, m))
    # It divides by zero on a breakdown, which `checkify` does not see in here.
    return forward_only(lambda b: _finite(_solve_by_jax(matrix, b, m)))(rhs)


def _finite(p: Vector) -> Vector:
    is_finite = jnp.isfinite(norm_of(p))
    return [jnp.where(is_finite, leaf, 0) for leaf in p]


def _solve_by_jax(matrix: Operator, rhs: Vector, m: int) -> Vector:
    # It takes a small right-hand side for zero.
    unit = vectors.normaliser(norm_of(rhs))
    p, _ = gmres(
        forward_only(matrix),
        vectors.scale(rhs, unit),
        tol=BASIS_ROUNDING * jnp.finfo(unit.dtype).eps,
        restart=m,
        maxiter=1,
        solve_method="incremental",
    )
    return vectors.scale(p, 1 / unit)


def _solve_by_arnoldi(matrix: Operator, rhs: Vector, m: int) -> Vector:
    """The same cycle in operations that JAX differentiates and shards."""
    size = min(m, sum(leaf.size for leaf in rhs))
    unit = vectors.normaliser(norm_of(rhs))
    rhs = vectors.scale(rhs, unit)

    def extend(carry: tuple[Stack, Vector], k: Array) -> tuple[Any, Vector]:
        basis, candidate = carry
        v = _new_direction(basis, candidate)
        write = lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, k, 0)
        image = matrix(v)
        return (jax.tree.map(write, basis, v), image), image

    start = varying_like((vectors.zero_stack(rhs, size), rhs), rhs)
    (basis, _), images = lax.scan(extend, start, jnp.arange(size))
    rows = jax.tree.map(lambda u, b: jnp.concatenate([u, b[None]]), images, rhs)
    weights, _ = least_squares(rows, noise=jnp.zeros_like(unit))
    return vectors.combine(weights / unit, basis)


def _new_direction(basis: Stack, candidate: Vector) -> Vector:
    """Return the part of `candidate` outside the basis, normalised, or else zero."""
    v = candidate
    for _ in range(2):  # The second pass removes the rounding of the first.
        overlaps = inner_products(basis, [leaf[None] for leaf in v])[:, 0]
        v = vectors.subtract(v, vectors.combine(overlaps, basis))
    length = norm_of(v)
    is_new = length > BASIS_ROUNDING * jnp.finfo(length.dtype).eps * norm_of(candidate)
    return vectors.scale(v, jnp.where(is_new, 1 / jnp.where(is_new, length, 1), 0))


class Result(NamedTuple):
    u: Vector
    is_solved: Array
    num_actions: Array


class _State(NamedTuple):
    u: Vector
    residual: Vector
    seed: Vector
    """The unit vector that the next direction is made from."""
    ratio: Array
    last_ratio: Array
    """The relative residual norm, now and when the window last wrapped around."""
    num_actions: Array
    goes_on: Array


def gcr(
    matrix: Operator,
    rhs: Vector,
    precondition: Operator,
    depth: int,
    rtol: ArrayLike,
    limit: Array,
) -> Result:
    """Solve matrix(u) = rhs, whose rows are near unit length, in `limit` actions."""
    norm = norm_of(rhs)
    rounding = SUM_ROUNDING * jnp.finfo(norm.dtype).eps

    def step(k: Array, carry: tuple[tuple[Stack, Stack], _State]) -> tuple:
        window, state = carry
        direction = precondition(state.seed)
        pair = direction, matrix(direction)
        direction, image = _orthogonalised(pair, window, jnp.minimum(k, depth))
        length, size = (jnp.sqrt(dot(v, v)) for v in (image, direction))
        is_new = state.goes_on & (length > rounding * size) & (length < jnp.inf)
        unit = lambda v: [jnp.where(is_new, vectors.ratio(u, length), 0) for u in v]
        direction, image = stored((unit(direction), unit(image)))

        step_size = dot(image, state.residual)
        residual = vectors.add(state.residual, image, -step_size)
        ratio = jnp.sqrt(dot(residual, residual))
        wraps = lax.rem(k + 1, jnp.int32(depth)) == 0
        has_stalled = wraps & (ratio > _NO_PROGRESS * state.last_ratio)
        count = state.num_actions + state.goes_on
        is_stagnant = abs(step_size) < _STAGNANT * ratio
        seed = [vectors.ratio(u, ratio) for u in residual]
        state = _State(
            vectors.add(state.u, direction, step_size),
            residual,
            vectors.select(is_stagnant, image, seed),
            ratio,
            jnp.where(wraps, ratio, state.last_ratio),
            count,
            is_new & (ratio > rtol) & ~has_stalled & (count < limit),
        )
        place = lax.rem(k, jnp.int32(depth))
        write = lambda rows, u: lax.dynamic_update_index_in_dim(rows, u, place, 0)
        return jax.tree.map(write, window, (direction, image)), state

    first, one = [vectors.ratio(u, norm) for u in rhs], (norm > 0).astype(norm.dtype)
    zero, rows = list(map(jnp.zeros_like, rhs)), vectors.zero_stack(rhs, depth)
    start = _State(
        zero, first, first, one, one, jnp.int32(0), (one > rtol) & (limit > 0)
    )
    _, end = while_any(lambda carry: carry[1].goes_on, step, ((rows, rows), start))
    return Result(vectors.scale(end.u, norm), end.ratio <= rtol, end.num_actions)


def _orthogonalised(
    pair: tuple[Vector, Vector], window: tuple[Stack, Stack], count: Array
) -> tuple[Vector, Vector]:
    """Take from a direction what makes its image orthogonal to the first `count`."""

    def remove(j: Array, pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        direction, image = ([vectors.at(u, j) for u in rows] for rows in window)
        overlap = -dot(image, pair[1])
        direction = vectors.add(pair[0], direction, overlap)
        return direction, vectors.add(pair[1], image, overlap)

    return lax.fori_loop(jnp.int32(0), count, remove, varying_like(pair, window))
