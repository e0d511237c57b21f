"""The first steps for one unknown, with the least that has to be carried.

Such equations come in huge batches, where every carried number costs a pass over the
batch. Most end here, and the rest go on in the full search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._jax.batching import for_stragglers, where_due, while_any
from jaxaap._jax.xla import stored
from jaxaap._linalg import vectors
from jaxaap._roots.acceptance import Acceptance
from jaxaap._roots.system import Evaluation
from jaxaap._solve.result import RUNNING, Found, Solution, Status

# Newton's method needs more steps only from afar, or at a multiple root.
_MOST_STEPS = 12

# Goes on from a point, after so many evaluations and steps.
Continuation = Callable[[Evaluation, Array, Array], Found]


class _State(NamedTuple):
    point: Evaluation
    step: Array
    """Zero once the point has passed, and infinite if there is no slope to follow."""
    num_steps: Array


def open_with_steps(
    acceptance: Acceptance, search: Continuation, max_evals: Array
) -> Found:
    """Make Newton's steps, each halved until f falls. Leave the rest to `search`."""
    system, start = acceptance.system, acceptance.start
    step_cost = 1 + system.cost_of(1)
    number = lambda vector: vector[0].reshape(())

    def is_open(state: _State) -> Array:
        has_budget = (state.num_steps + 2) * step_cost <= max_evals
        has_budget &= state.num_steps < _MOST_STEPS
        return (state.step != 0) & (state.step != jnp.inf) & has_budget

    def correction(point: Evaluation, is_first: bool) -> Array:
        ones = [jnp.ones_like(point.x[0])]
        slope, f = stored((number(system.slopes(point, ones)(ones)), number(point.f)))
        is_regular = (slope != 0) & jnp.isfinite(slope + f)
        step = jnp.where(is_regular, -f / jnp.where(is_regular, slope, 1), jnp.inf)
        passes = acceptance.passes_alone(point, step, is_first)
        return jnp.where(passes, 0, jnp.where(step == 0, jnp.inf, step))

    def advance(_: Array, state: _State) -> _State:
        (point, step, num_steps), moves = state, is_open(state)
        moved = [point.x[0] + jnp.where(moves, step, 0)]
        trial = stored(system.evaluate(moved))
        following = stored(correction(trial, is_first=False))
        is_accepted = (abs(number(trial.f)) < abs(number(point.f))) & (
            following != jnp.inf
        )
        is_accepted = stored(moves & (is_accepted | (following == 0)))
        point, step = vectors.select(is_accepted, (trial, following), (point, step / 2))
        return _State(point, step, num_steps + moves)

    # A start that is exact, or not finite, needs no slope.
    f0 = number(start.f)
    is_exact = (f0 == 0) & (acceptance.task.stop is None)
    has_slope = jnp.isfinite(f0) & ~is_exact & (step_cost <= max_evals)
    step = jnp.where(is_exact, 0, jnp.full_like(f0, jnp.inf))
    step = where_due(has_slope, lambda: correction(start, is_first=True), step)
    first = _State(start, step, jnp.int32(0))
    point, step, num_steps = while_any(is_open, advance, first)
    num_evals = 1 + num_steps + (num_steps + has_slope) * system.cost_of(1)
    status = jnp.where(step == 0, Status.CONVERGED.value, RUNNING).astype(jnp.int32)
    x, norm = system.packed.outward(point.x), acceptance.residual_norm(point.f)
    ended = Solution(x, status, norm, num_evals, num_steps, point.aux), step == 0

    def finish(ended: tuple[Solution, Array]) -> tuple[Solution, Array]:
        return vectors.select(ended[1], ended, search(point, num_evals, num_steps)[:2])

    ended = for_stragglers(finish, ended, step != 0)
    return Found(*ended, jnp.array(True))
