"""Solvers of f(x) = 0 behind one call: solver(f, x0, target, budget) -> x, evaluations.

An evaluation is a call of f or a Jacobian action, so a dense Jacobian costs one for
each unknown. Each peer is stopped at its first point that meets the target.
"""

import contextlib
import functools
from typing import Any

import equinox
import jax
import numpy as np
import optimistix
import scipy.optimize

import jaxaap
from benchmarks.solvers.fixed_point import Answer, Map, Watched


@functools.partial(jax.jit, static_argnums=(0, 3))
def find_root(f: Map, x0: Any, target: float, budget: int) -> Answer:
    solution = jaxaap.find_root(f, x0, rtol=0, atol=target, max_evals=budget)
    return solution.value, solution.num_evals


def _minpack(method: str, f: Map, x0: Any, target: float, budget: int) -> Answer:
    watched = Watched(jax.jit(f), x0, target, budget)
    limit = {"maxfev" if method == "hybr" else "maxiter": budget}
    with contextlib.suppress(Watched.Stop):
        # SciPy calls f at the start thrice, to check shapes, and is charged once.
        first = watched(x0)
        residual = lambda x: first if np.array_equal(x, x0) else watched(x)
        scipy.optimize.root(residual, x0, method=method, tol=0, options=limit)
    return watched.last, watched.count


@equinox.filter_jit
def _step(solver: Any, f: Map, x: Any, state: Any) -> Any:
    fn = lambda x, _: (f(x), None)
    if state is None:
        shape = jax.eval_shape(f, x)
        return x, solver.init(fn, x, None, {}, shape, None, frozenset())
    return solver.step(fn, x, None, {}, state, frozenset())[:2]


def _optimistix(kind: type, f: Map, x0: Any, target: float, budget: int) -> Answer:
    """Charge one call for a step, and a Jacobian only for a step that moves."""
    solver, residual = kind(0.0, 0.0), jax.jit(f)
    x, state = _step(solver, f, jax.numpy.asarray(x0), None)
    # A Newton step returns a point at which f is yet to be called.
    count = int(kind is optimistix.Newton)
    while count < budget and target < np.linalg.norm(residual(x)) < np.inf:
        previous, (x, state) = x, _step(solver, f, x, state)
        count += 1 + (0 if np.array_equal(x, previous) else len(x))
    return x, count


OURS = {"jaxaap find_root": find_root}
PEERS = {
    **{f"SciPy {name}": functools.partial(_minpack, name) for name in ("hybr", "lm")},
    **{
        f"Optimistix {name}": functools.partial(_optimistix, getattr(optimistix, name))
        for name in ("Newton", "Dogleg", "LevenbergMarquardt")
    },
}
