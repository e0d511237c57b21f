"""Craig's method: conjugate gradients on A A' w = b, with u = A' w.

It is slow, since it squares the condition number, but it solves a regular system
wherever the eigenvalues lie, and keeps only a few vectors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._jax.batching import while_any
from jaxaap._jax.rewrites import with_fast_convolutions
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import dot
from jaxaap._linalg.vectors import Operator, Vector

_SOLVING, _CHECKING, _SOLVED, _FAILED = range(4)


class Tolerances(NamedTuple):
    eps: float
    rtol: ArrayLike
    """The residual to reach, over the norm of the solution."""
    cap: ArrayLike
    """The most that it and the rounding of u may be, over the right-hand side."""


class Result(NamedTuple):
    u: Vector
    is_solved: Array
    residual_norm: Array
    num_evals: Array


class _State(NamedTuple):
    stage: Array
    target: Vector
    """The right-hand side, and then the solution that is being checked."""
    u: Vector
    direction: Vector
    last_square: Array
    """The last squared residual norm. Infinity makes the next step a restart."""
    residual_norm: Array
    num_evals: Array


def solve_by_craig(
    matrix: Operator,
    rhs: Vector,
    tolerances: Tolerances,
    num_evals: Array,
    max_evals: ArrayLike,
    is_needed: Array,
) -> Result:
    """Solve matrix(u) = rhs, which is near one in size, if that `is_needed`.

    The actions are counted on from `num_evals`.

    On a singular system the method would find a solution with an arbitrary part in the
    null space. So it goes on to solve A v = u, which shows u to lie in the range of A.
    """
    transposed = with_fast_convolutions(jax.linear_transpose(matrix, rhs), rhs)
    eps, rtol, cap = tolerances

    def is_running(state: _State) -> Array:
        return (state.stage < _SOLVED) & (state.num_evals + 2 <= max_evals)

    def advance(_: Array, state: _State) -> _State:
        # The residual is the true one, which costs this method no extra action.
        residual = vectors.subtract(state.target, matrix(state.u))
        square, size, target = (dot(v, v) for v in (residual, state.u, state.target))
        ceiling = cap**2 * target
        is_solving = state.stage == _SOLVING
        passes = (square <= ceiling) & (~is_solving | (square <= rtol**2 * size))
        is_resolved = (eps**2 * size <= ceiling) & jnp.isfinite(square)
        stage = jnp.where(is_resolved, state.stage + passes.astype(jnp.int32), _FAILED)
        stage = jnp.where(is_running(state), stage, state.stage)
        is_found = is_solving & (stage == _CHECKING)

        (descent,) = transposed(residual)
        direction = vectors.add(descent, state.direction, square / state.last_square)
        length = dot(direction, direction)
        step = square / jnp.where(length > 0, length, jnp.inf)
        return _State(
            stage,
            vectors.select(is_found, state.u, state.target),
            vectors.add(state.u, direction, step),
            direction,
            jnp.where(is_found | (square == 0), jnp.inf, square),
            jnp.where(is_found, jnp.sqrt(square), state.residual_norm),
            jnp.where(is_running(state), state.num_evals + 2, state.num_evals),
        )

    stage = jnp.where(is_needed, jnp.int32(_SOLVING), jnp.int32(_FAILED))
    infinity = jnp.array(jnp.inf, rhs[0].dtype)
    start = _State(stage, rhs, rhs, rhs, infinity, infinity, num_evals)
    end = while_any(is_running, advance, start, (rtol, max_evals))
    return Result(end.target, end.stage == _SOLVED, end.residual_norm, end.num_evals)
