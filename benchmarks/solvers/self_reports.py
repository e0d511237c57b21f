"""Solvers that say whether they succeeded, by their library's own test.

The call is solver(g, x0, args, rtol, sizes) -> x, success, evaluations. A peer is told
the `sizes` of the answer's entries, from which its absolute tolerance is taken.
Each is a pytree, so settings that differ only in numbers share a compilation.
"""

from typing import Any

import jax.numpy as jnp
import optimistix
from jax.tree_util import Partial

import jaxaap
from benchmarks.problems.case import BUDGET
from benchmarks.solvers import settings
from benchmarks.solvers.fixed_point import JaxoptAnderson, Map, Solver


def _default(g: Map, x0: Any, args: Any, *_: Any) -> Any:
    solution = jaxaap.solve(g, x0, args)
    return solution.value, solution.success, solution.num_evals


def _jaxopt(solver: Solver, g: Map, x0: Any, args: Any, rtol: Any, sizes: Any) -> Any:
    tolerance = rtol * jnp.linalg.norm(sizes)
    x, state = solver.run(g, x0, args, tolerance, BUDGET)
    return x, state.error <= tolerance, state.iter_num


def _optimistix(g: Map, x0: Any, args: Any, rtol: Any, sizes: Any) -> Any:
    solver = optimistix.FixedPointIteration(rtol, rtol * sizes.min())
    solution = optimistix.fixed_point(
        lambda x, args: g(x, *args), solver, x0, args, max_steps=BUDGET, throw=False
    )
    success = solution.result == optimistix.RESULTS.successful
    return solution.value, success, solution.stats["num_steps"]


_JAXOPT = [
    settings.PLAIN,
    settings.JAXOPT_DEFAULT,
    JaxoptAnderson(5, 1, 1e-30),
    settings.JAXOPT_TUNED,
]
PEERS = {solver.name: Partial(_jaxopt, solver) for solver in _JAXOPT}
PEERS["Optimistix iteration"] = Partial(_optimistix)
DEFAULT = Partial(_default)
