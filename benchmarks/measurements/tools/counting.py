"""Count the evaluations that one solver needs on one case."""

import functools
from typing import Any

import jax

from benchmarks.problems.case import Case
from benchmarks.solvers.call_counter import CallCounter
from benchmarks.solvers.fixed_point import Answer, OptimistixNewton, Scipy, Solver


def _solve(solver: Solver, *problem: Any) -> Answer:
    return solver(*problem)


_solve_compiled = jax.jit(_solve, static_argnums=(1, 5))
_counted = functools.cache(CallCounter)  # One for each map, or each would compile anew.


def attempt(solver: Solver, case: Case) -> tuple[Any, int | None]:
    """Return the answer and its evaluations, or None for them if it fails the check."""
    solve = _solve if isinstance(solver, Scipy) else _solve_compiled
    g = case.g
    if isinstance(solver, OptimistixNewton):
        g = _counted(g)
        g.count = 0
    with case.precision():
        x, count = jax.block_until_ready(
            solve(solver, g, case.x0, case.args, case.target, case.budget)
        )
    count = g.count if count is None else int(count)
    return x, count if count <= case.budget and case.is_solved_by(x) else None
