"""One cycle of GMRES, differentiated as what it is: a truncated solve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from jaxaap._jax.closures import hoist_closure
from jaxaap._jax.linear_solves import forward_only, solve_linear
from jaxaap._jax.meshes import typed_mesh, varying_like
from jaxaap._linalg import vectors
from jaxaap._linalg.least_squares import least_squares
from jaxaap._linalg.vectors import Stack, Vector

Operator = Callable[[Vector], Vector]

# Rounding in a matrix action, in units of eps.
_ROUNDING = 16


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
        left = vectors.norm(vectors.subtract(matrix(p), rhs))
        rounding = noise + jnp.finfo(left.dtype).eps * vectors.norm(rhs)
        model = vectors.select(
            left <= _ROUNDING * rounding, p, _solve_by_arnoldi(matrix, rhs, m)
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
    is_finite = jnp.isfinite(vectors.norm(p))
    return [jnp.where(is_finite, leaf, 0) for leaf in p]


def _solve_by_jax(matrix: Operator, rhs: Vector, m: int) -> Vector:
    # It takes a small right-hand side for zero.
    unit = vectors.normaliser(vectors.norm(rhs))
    p, _ = gmres(
        forward_only(matrix),
        vectors.scale(rhs, unit),
        tol=_ROUNDING * jnp.finfo(unit.dtype).eps,
        restart=m,
        maxiter=1,
        solve_method="incremental",
    )
    return vectors.scale(p, 1 / unit)


def _solve_by_arnoldi(matrix: Operator, rhs: Vector, m: int) -> Vector:
    """The same cycle in operations that JAX differentiates and shards."""
    size = min(m, sum(leaf.size for leaf in rhs))
    unit = vectors.normaliser(vectors.norm(rhs))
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
        overlaps = vectors.inner_products(basis, [leaf[None] for leaf in v])[:, 0]
        v = vectors.subtract(v, vectors.combine(overlaps, basis))
    length = vectors.norm(v)
    is_new = length > _ROUNDING * jnp.finfo(length.dtype).eps * vectors.norm(candidate)
    return vectors.scale(v, jnp.where(is_new, 1 / jnp.where(is_new, length, 1), 0))
