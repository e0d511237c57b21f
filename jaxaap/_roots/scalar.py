"""The first steps for one unknown, with the least that has to be carried.

Such equations come in huge batches, where every carried number costs a pass over the
batch. Most end here, and the rest go on in the full search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._jax.barriers import stored
from jaxaap._jax.batching import batch_max
from jaxaap._jax.meshes import varying_like
from jaxaap._jax.stragglers import for_stragglers, where_due
from jaxaap._linalg import vectors
from jaxaap._roots.acceptance import Acceptance
from jaxaap._roots.system import Evaluation
from jaxaap._solve.status import RUNNING, Found, Solution, Status

_TURNS = 12

# Goes on from a point, after so many evaluations and steps.
Search = Callable[[Evaluation, Array, Array], Found]


class _State(NamedTuple):
    point: Evaluation
    step: Array
    """Zero once the point has passed, and infinite if there is no slope to follow."""
    num_turns: Array


def open_with_steps(acceptance: Acceptance, search: Search, max_evals: Array) -> Found:
    """Make Newton's steps, each halved until f falls. Leave the rest to `search`."""
    system, start = acceptance.system, acceptance.start
    turn_cost = 1 + system.cost_of(1)
    number = lambda vector: vector[0].reshape(())

    def is_open(state: _State) -> Array:
        is_paid = (state.num_turns + 2) * turn_cost <= max_evals
        return (state.step != 0) & (state.step != jnp.inf) & is_paid

    def correction(point: Evaluation, is_first: bool) -> Array:
        ones = [jnp.ones_like(point.x[0])]
        slope, f = stored((number(system.slopes(point, ones)(ones)), number(point.f)))
        is_steep = (slope != 0) & jnp.isfinite(slope + f)
        step = jnp.where(is_steep, -f / jnp.where(is_steep, slope, 1), jnp.inf)
        passes = acceptance.passes_alone(point, step, is_first)
        return jnp.where(passes, 0, jnp.where(step == 0, jnp.inf, step))

    def turn(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        (point, step, num_turns), count = carry
        moves = is_open(carry[0])
        moved = [point.x[0] + jnp.where(moves, step, 0)]
        trial = stored(system.evaluate(moved))
        following = stored(correction(trial, is_first=False))
        helps = (abs(number(trial.f)) < abs(number(point.f))) & (following != jnp.inf)
        helps = stored(moves & (helps | (following == 0)))
        point, step = vectors.select(helps, (trial, following), (point, step / 2))
        state = _State(point, step, num_turns + moves)
        return varying_like(state, start.x), count + 1

    # A start that is exact, or not finite, needs no slope.
    f0 = number(start.f)
    is_exact = (f0 == 0) & (acceptance.task.stop is None)
    has_slope = jnp.isfinite(f0) & ~is_exact & (turn_cost <= max_evals)
    step = jnp.where(is_exact, 0, jnp.full_like(f0, jnp.inf))
    step = where_due(has_slope, lambda: correction(start, is_first=True), step)
    first = _State(start, step, jnp.int32(0))
    (point, step, num_turns), _ = lax.while_loop(
        lambda carry: (carry[1] < _TURNS) & batch_max(is_open(carry[0])),
        turn,
        (varying_like(first, start.x), jnp.int32(0)),
    )
    num_evals = 1 + num_turns + (num_turns + has_slope) * system.cost_of(1)
    status = jnp.where(step == 0, Status.CONVERGED.value, RUNNING).astype(jnp.int32)
    x, norm = system.packed.outward(point.x), acceptance.residual_norm(point.f)
    ended = Solution(x, status, norm, num_evals, num_turns, point.aux), step == 0

    def finish(given: Any, ended: tuple[Solution, Array]) -> tuple[Solution, Array]:
        return vectors.select(ended[1], ended, search(*given)[:2])

    ended = for_stragglers(finish, (point, num_evals, num_turns), ended, step != 0)
    return Found(*ended, jnp.array(True))
