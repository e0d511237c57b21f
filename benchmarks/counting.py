"""Count the evaluations that one solver needs on one case."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cases import Case
from benchmarks.solvers import Answer, Jaxaap, OptimistixNewton, Scipy, Solver
from benchmarks.tally import Tally


def _solve(solver: Solver, *problem: Any) -> Answer:
    return solver(*problem)


_solve_compiled = jax.jit(_solve, static_argnums=(1, 5))
_tally_of = functools.cache(Tally)  # One for each map, or each would compile anew.


def attempt(solver: Solver, case: Case) -> dict[str, Any]:
    """Solve once; "evaluations" is None unless the answer passes the case's check."""
    solve = _solve if isinstance(solver, Scipy) else _solve_compiled
    g = case.g
    if isinstance(solver, OptimistixNewton):
        g = _tally_of(g)
        g.count = 0
    with case.precision():
        x, count = jax.block_until_ready(
            solve(solver, g, case.x0, case.args, case.target, case.budget)
        )
    count = g.count if count is None else int(count)
    return {
        "evaluations": count if count <= case.budget and case.is_solved_by(x) else None,
        "finite": all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(x)),
    }


@functools.cache
def cache_key(solver: Solver) -> str:
    """Name the solver and, if it is ours, the program that it stands for today."""
    if not isinstance(solver, Jaxaap):
        return solver.name
    lowered = _solve_compiled.lower(solver, jnp.cos, jnp.zeros(64), (), 1e-3, 100)
    return f"{solver.name} {hashlib.sha256(lowered.as_text().encode()).hexdigest()[:8]}"
