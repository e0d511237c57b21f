"""Timed runs of every method on one problem."""

import time
from typing import Any, NamedTuple

import jax

import jaxaap
from jaxaap.problems import Problem

HEADER = (
    f"{'method':<22}{'status':<12}{'evaluations':>11}{'residual':>10}"
    f"{'run (ms)':>11}{'compile (ms)':>14}"
)


def methods(m: int) -> dict[str, Any]:
    """The methods to compare, by the name that they have in the table."""
    return {
        "default": None,
        f"AAP({m})": jaxaap.AAP(m),
        f"Anderson({m})": jaxaap.Anderson(m),
        f"RestartedAnderson({m})": jaxaap.RestartedAnderson(m),
        f"NewtonGMRES({m})": jaxaap.NewtonGMRES(m),
        "Picard": jaxaap.Picard(),
        "SQUAREM": jaxaap.SQUAREM(),
        f"Broyden({m})": jaxaap.Broyden(m),
    }


class Run(NamedTuple):
    """One solve, with its times in seconds."""

    solution: Any
    run_time: float
    compile_time: float

    def row(self, name: str) -> str:
        """The line of the table under `HEADER`."""
        solution = self.solution
        return (
            f"{name:<22}{jaxaap.Status(int(solution.status)).name:<12}"
            f"{solution.num_evals:>11}{solution.residual_norm:>10.1e}"
            f"{1e3 * self.run_time:>11.1f}{1e3 * self.compile_time:>14.0f}"
        )


def run(problem: Problem, method: Any, tolerance: float, max_evals: int) -> Run:
    """Compile a solve, then run it once."""

    def solve(x0: Any, args: tuple[Any, ...]) -> Any:
        return jaxaap.solve(
            problem.g, x0, args, method, rtol=0.0, atol=tolerance, max_evals=max_evals
        )

    started = time.perf_counter()
    executable = jax.jit(solve).lower(problem.x0, problem.args).compile()
    compiled = time.perf_counter()
    solution = jax.block_until_ready(executable(problem.x0, problem.args))
    return Run(solution, time.perf_counter() - compiled, compiled - started)
