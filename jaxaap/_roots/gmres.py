"""A cycle of GMRES that stops as soon as it may, and counts what it spends."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Stack, Vector
from jaxaap._tracing.batching import batch_max
from jaxaap._tracing.meshes import varying_like

# Rounding in a matrix action, in units of eps.
_ROUNDING = 4


class _Cycle(NamedTuple):
    basis: Stack
    rotation: Array
    """The Q' of the Hessenberg matrix's factors QR."""
    inverse: Array
    """The inverse of R."""
    num_actions: Array
    goes_on: Array


def gmres(
    matrix: Callable[[Vector], Vector], rhs: Vector, m: int, rtol: float, budget: Array
) -> tuple[Vector, Array]:
    """Return p with matrix(p) near rhs, and the actions made, at most `budget`."""
    norm = vectors.norm(rhs)
    places, rounding = np.arange(m + 1), _ROUNDING * jnp.finfo(norm.dtype).eps

    def extend(carry: tuple[Array, _Cycle]) -> tuple[Array, _Cycle]:
        k, (basis, rotation, inverse, num_actions, goes_on) = carry
        image = matrix(vectors.take(basis, k))
        noise = rounding * vectors.norm(image)
        rest, column = _orthogonalise(image, basis)
        below = vectors.norm(rest)
        column = (rotation * column[None]).sum(1)
        diagonal = jnp.hypot(column[k], below)
        is_kept = goes_on & (diagonal > noise)

        cosine, sine = column[k] / diagonal, below / diagonal
        upper, lower = rotation[k], rotation[k + 1]
        rotated = rotation.at[k].set(cosine * upper + sine * lower)
        rotated = rotated.at[k + 1].set(cosine * lower - sine * upper)
        new = jnp.where(places == k, 1, -(inverse * column[None]).sum(1)) / diagonal
        row = [jnp.where(is_kept & (below > noise), u / below, 0) for u in rest]
        num_actions += goes_on
        is_short = (jnp.abs(rotated[k + 1, 0]) > rtol) & (below > noise)
        cycle = _Cycle(
            [rows.at[k + 1].set(u) for rows, u in zip(basis, row, strict=True)],
            jnp.where(is_kept, rotated, rotation),
            inverse.at[:, k].set(jnp.where(is_kept, new, 0)),
            num_actions,
            is_kept & is_short & (num_actions < jnp.minimum(budget, m)),
        )
        return k + 1, varying_like(cycle, rhs)

    first = vectors.scale(rhs, vectors.reciprocal(norm))
    identity = jnp.eye(m + 1, dtype=norm.dtype)
    basis = vectors.prepend(first, vectors.zero_stack(first, m))
    start = _Cycle(
        basis, identity, 0 * identity, jnp.int32(0), (budget > 0) & (norm > 0)
    )
    _, cycle = lax.while_loop(
        lambda carry: batch_max(carry[1].goes_on),
        extend,
        (jnp.int32(0), varying_like(start, rhs)),
    )
    weights = norm * (cycle.inverse * cycle.rotation[None, :, 0]).sum(1)
    return _combine(weights, cycle.basis), cycle.num_actions


def _orthogonalise(v: Vector, basis: Stack) -> tuple[Vector, Array]:
    """Return the part of v outside the basis, and its coordinates inside."""
    passes = []
    for _ in range(2):  # The second pass removes the rounding of the first.
        passes.append(vectors.inner_products(basis, [u[None] for u in v])[:, 0])
        v = vectors.subtract(v, _combine(passes[-1], basis))
    return v, passes[0] + passes[1]


def _combine(weights: Array, basis: Stack) -> Vector:
    return vectors.take(vectors.transform(weights[None], basis), 0)
