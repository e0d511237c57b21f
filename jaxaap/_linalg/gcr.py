"""GMRES in the form of generalised conjugate residuals.

The first `depth` steps are those of GMRES. After that it drops its oldest direction
and does not restart, which loses nothing on a symmetric matrix. It keeps each direction
beside its image, so a preconditioner need be neither exact nor linear.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._jax.barriers import stored
from jaxaap._jax.batching import batch_max
from jaxaap._jax.meshes import varying_like
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Stack, Vector

Operator = Callable[[Vector], Vector]

# Rounding in a matrix action, in units of eps.
_ROUNDING = 8
# After a step that removes less than this share, the residual is no new direction.
_STAGNANT = 0.01
# It gives up when a whole window of steps leaves this share of the residual.
_VAIN = 0.999


class Result(NamedTuple):
    u: Vector
    is_solved: Array
    num_actions: Array


class _State(NamedTuple):
    u: Vector
    residual: Vector
    seed: Vector
    """The unit vector that the next direction is made from."""
    left: Array
    mark: Array
    """What was left when the window last came round."""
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
    norm = vectors.norm(rhs)
    rounding = _ROUNDING * jnp.finfo(norm.dtype).eps

    def turn(carry: tuple[Array, tuple[Stack, Stack], _State]) -> tuple:
        k, window, state = carry
        direction = precondition(state.seed)
        pair = _orthogonalised(
            (direction, matrix(direction)), window, jnp.minimum(k, depth)
        )
        image, direction = pair[1], pair[0]
        squares = vectors.dots([(image, image), (direction, direction)])
        length, reach = map(jnp.sqrt, squares)
        is_new = state.goes_on & (length > rounding * reach) & (length < jnp.inf)
        unit = lambda v: [jnp.where(is_new, vectors.ratio(u, length), 0) for u in v]
        direction, image = stored((unit(direction), unit(image)))

        share = vectors.dot(image, state.residual)
        residual = vectors.add(state.residual, image, -share)
        left = jnp.sqrt(vectors.dot(residual, residual))
        is_round = lax.rem(k + 1, jnp.int32(depth)) == 0
        is_vain = is_round & (left > _VAIN * state.mark)
        count = state.num_actions + state.goes_on
        is_stagnant = abs(share) < _STAGNANT * left
        state = _State(
            vectors.add(state.u, direction, share),
            residual,
            vectors.select(
                is_stagnant, image, [vectors.ratio(u, left) for u in residual]
            ),
            left,
            jnp.where(is_round, left, state.mark),
            count,
            is_new & (left > rtol) & ~is_vain & (count < limit),
        )
        place = lax.rem(k, jnp.int32(depth))
        write = lambda rows, u: lax.dynamic_update_index_in_dim(rows, u, place, 0)
        window = jax.tree.map(write, window, (direction, image))
        return k + 1, *varying_like((window, state), rhs)

    first, one = [vectors.ratio(u, norm) for u in rhs], (norm > 0).astype(norm.dtype)
    zero, rows = list(map(jnp.zeros_like, rhs)), vectors.zero_stack(rhs, depth)
    start = _State(
        zero, first, first, one, one, jnp.int32(0), (one > rtol) & (limit > 0)
    )
    *_, end = lax.while_loop(
        lambda carry: batch_max(carry[2].goes_on),
        turn,
        (jnp.int32(0), *varying_like(((rows, rows), start), rhs)),
    )
    return Result(vectors.scale(end.u, norm), end.left <= rtol, end.num_actions)


def _orthogonalised(
    pair: tuple[Vector, Vector], window: tuple[Stack, Stack], count: Array
) -> tuple[Vector, Vector]:
    """Take from a direction what makes its image orthogonal to the first `count`."""

    def remove(j: Array, pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        direction, image = ([vectors.at(u, j) for u in rows] for rows in window)
        overlap = -vectors.dot(image, pair[1])
        return vectors.add(pair[0], direction, overlap), vectors.add(
            pair[1], image, overlap
        )

    return lax.fori_loop(jnp.int32(0), count, remove, varying_like(pair, window))
