"""Compile programs apart, and time them in turns."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from benchmarks.measurements.tools import equations
from benchmarks.problems.case import Case
from benchmarks.solvers.fixed_point import Scipy, Solver

Run = Callable[[], Any]
SHORTEST_SAMPLE = 0.05
LONGEST_SAMPLING = 1.5


class Program(NamedTuple):
    """A compiled call without arguments. SciPy's has no compiler's figures."""

    run: Run
    compile_seconds: float | None = None
    temporary_states: float | None = None
    equations: int | None = None


def timed(run: Run, clock: Run = time.perf_counter) -> tuple[Any, float]:
    start = clock()
    return run(), clock() - start


def compile_program(function: Callable[..., Any], case: Case) -> Program:
    """Compile function(x0, args, target), from tracing to machine code."""
    with case.precision():
        inputs = jax.device_put((case.x0, case.args, case.target))
        traced, tracing = timed(lambda: jax.jit(function).trace(*inputs))
        compiled, compiling = timed(lambda: traced.lower().compile())
    state = sum(leaf.nbytes for leaf in jax.tree.leaves(case.x0))
    run = case.precision()(lambda: jax.block_until_ready(compiled(*inputs)))
    temporary = compiled.memory_analysis().temp_size_in_bytes
    size = equations.count(traced.jaxpr)
    return Program(run, tracing + compiling, temporary / state, size)


def solve_program(solver: Solver, case: Case) -> Program:
    """Compile the solve, which returns the answer and the evaluations."""

    def solve(x0: Any, args: Any, target: Any) -> Any:
        return solver(case.g, x0, args, target, case.budget)

    if isinstance(solver, Scipy):
        return Program(case.precision()(lambda: solve(case.x0, case.args, case.target)))
    return compile_program(case.lift(solve), case)


def bare_program(case: Case, evaluations: int) -> Program:
    """Compile the map repeated so often, with no test and no history."""

    def repeat(x0: Any, args: Any, _: Any) -> Any:
        return jax.lax.fori_loop(0, evaluations, lambda _, x: case.image(x, args), x0)

    return compile_program(repeat, case)


def race(runs: dict[Any, Run], rounds: int) -> dict[Any, float]:
    """Return each run's least time over `rounds` turns.

    Other work on the machine only ever adds time, so the least is the best estimate.
    A short run is repeated within its turn, and a long one has fewer turns, but at
    least one.
    """
    least = {name: timed(run)[1] for name, run in runs.items()}
    for turn in range(rounds):
        for name, run in runs.items():
            if turn * least[name] < LONGEST_SAMPLING:
                repeats = range(math.ceil(SHORTEST_SAMPLE / least[name]))
                least[name] = min(least[name], *(timed(run)[1] for _ in repeats))
    return least
