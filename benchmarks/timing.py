"""Compile programs apart, and time them in turns."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax

from benchmarks.cases import Case
from benchmarks.solvers import Scipy, Solver

SHORTEST_SAMPLE = 0.05
LONGEST_SAMPLING = 3.0


class Program(NamedTuple):
    """A compiled call without arguments. SciPy's has no compiler's figures."""

    run: Callable[[], Any]
    compile_seconds: float | None = None
    temporary_states: float | None = None


def compile_program(function: Callable[..., Any], case: Case) -> Program:
    """Compile function(x0, args, target), from tracing to machine code."""
    inputs = (case.x0, case.args, case.target)
    with case.precision():
        inputs = jax.device_put(inputs)
        start = time.perf_counter()
        compiled = jax.jit(function).lower(*inputs).compile()
        seconds = time.perf_counter() - start
    temporary = compiled.memory_analysis().temp_size_in_bytes

    def run() -> Any:
        with case.precision():
            return jax.block_until_ready(compiled(*inputs))

    return Program(run, seconds, temporary / case.state_bytes)


def solve_program(solver: Solver, case: Case) -> Program:
    """Compile the solve, which returns the answer and the evaluations."""

    def solve(x0: Any, args: Any, target: Any) -> Any:
        return solver(case.g, x0, args, target, case.budget)

    if isinstance(solver, Scipy):
        return Program(case.precision()(lambda: solve(case.x0, case.args, case.target)))
    return compile_program(case.over_members(solve), case)


def bare_program(case: Case, evaluations: int) -> Program:
    """Compile the map repeated so often, with no test and no history."""

    def repeat(x0: Any, args: Any, _: Any) -> Any:
        return lax.fori_loop(0, evaluations, lambda _, x: case.g(x, *args), x0)

    return compile_program(case.over_members(repeat), case)


def timed(
    run: Callable[[], Any], clock: Callable[[], float] = time.perf_counter
) -> tuple[Any, float]:
    start = clock()
    return run(), clock() - start


def interleave(
    programs: dict[Any, Program], first: dict[Any, float], rounds: int
) -> dict[Any, float]:
    """Return each program's least time over `rounds` turns and its `first` run.

    Other work on the machine only ever adds time, so the least is the best estimate.
    A short program runs several times in its turn. A long one has fewer turns, but
    at least one.
    """
    least = dict(first)
    for turn in range(rounds):
        for name, program in programs.items():
            if turn * least[name] < LONGEST_SAMPLING:
                repeats = math.ceil(SHORTEST_SAMPLE / least[name])
                times = (timed(program.run)[1] for _ in range(repeats))
                least[name] = min(least[name], *times)
    return least


def race(programs: dict[Any, Program], rounds: int) -> dict[Any, float]:
    """Interleave programs that have not been timed yet."""
    first = {name: timed(program.run)[1] for name, program in programs.items()}
    return interleave(programs, first, rounds)
