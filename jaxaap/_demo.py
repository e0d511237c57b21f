"""Timed runs of every method on one problem, as a table and a plot."""

import argparse
import math
import os
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxaap
from jaxaap import plot, problems
from jaxaap._checks import import_extra
from jaxaap.problems import Problem

HEADER = (
    f"{'method':<22}{'status':<12}{'evaluations':>11}{'residual':>10}"
    f"{'run (ms)':>11}{'compile (ms)':>14}"
)

# Margins and norms square the features, and float64 ends at 1.8e308.
_LARGEST_FEATURE = 1e150
_ASSUMED_MEMORY = 16 * 2**30
# The most points on a curve of the plot.
_POINTS = 200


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


def run(problem: Problem, method: Any, **options: Any) -> Run:
    """Compile a solve, then run it once."""

    def solve(x0: Any, args: tuple[Any, ...]) -> Any:
        return jaxaap.solve(problem.g, x0, args, method, rtol=0.0, **options)

    started = time.perf_counter()
    executable = jax.jit(solve).lower(problem.x0, problem.args).compile()
    compiled = time.perf_counter()
    solution = jax.block_until_ready(executable(problem.x0, problem.args))
    return Run(solution, time.perf_counter() - compiled, compiled - started)


def build(options: argparse.Namespace) -> tuple[str, Problem]:
    if options.problem == "bratu":
        n, reaction = options.n, options.reaction
        check_unknowns(n * n, options.m, f"--n {n}")
        title = f"Bratu problem, {n} x {n} grid, reaction {reaction:g}"
        return title, problems.bratu(n, reaction)
    if options.problem == "h-equation":
        check_dense_matrix(options.n, f"--n {options.n}")
        check_unknowns(options.n, options.m, f"--n {options.n}")
        title = f"H-equation, {options.n} nodes, albedo {options.albedo:g}"
        return title, problems.h_equation(options.n, options.albedo)
    features, labels = problems.read_libsvm(options.file, prepare=options.prepare)
    cause = f"{options.file}: the largest feature index"
    check_unknowns(features.shape[1], options.m, cause)
    check_features(features, options.file)
    title = (
        f"Logistic regression, {options.file.name}, "
        f"{features.shape[0]:,} x {features.shape[1]:,}, mu {options.mu:g}"
    )
    return title, problems.logistic_regression(
        features, labels, options.mu, options.step_size
    )


def initial_residual(problem: Problem, reduction: float) -> float:
    """Return its norm. The goal is a multiple of it, and must be finite."""
    g, x0, args = problem
    with np.errstate(over="ignore"):
        norm = float(np.hypot.reduce(np.ravel(jax.jit(g)(x0, *args) - x0), initial=0))
    if not math.isfinite(reduction * norm):
        raise ValueError(
            f"the goal, {reduction:g} times a first residual of {norm:g}, is not a "
            f"number within float64's limit of {sys.float_info.max:.1e}."
        )
    return norm


def compare(
    title: str, problem: Problem, initial: float, options: argparse.Namespace
) -> dict[str, Run]:
    tolerance = options.reduction * initial
    print(title)
    print(f"The residual starts at {initial:.6g}; the goal is {tolerance:.1e}.\n")
    print(HEADER, flush=True)
    runs, limits = {}, {"atol": tolerance, "max_evals": options.max_evals}
    for name, method in methods(options.m).items():
        runs[name] = run(problem, method, history=options.plot and _POINTS, **limits)
        print(runs[name].row(name), flush=True)
    return runs


def axes_for(path: Path) -> Any:
    figures = import_extra("matplotlib.figure", "plot")
    figure = figures.Figure(figsize=(8, 4.5), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"{path}: --plot needs a name such as plot.png or plot.pdf.")
    if not path.parent.is_dir():
        raise ValueError(f"{path}: there is no folder {path.parent}.")
    return figure.subplots()


def draw(axes: Any, title: str, runs: dict[str, Run]) -> None:
    solutions = {name: run.solution for name, run in runs.items()}
    plot.convergence(solutions, ax=axes).set_title(title, fontsize="medium")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def check_unknowns(count: int, m: int, cause: str) -> None:
    """Require room for the methods' histories and small systems."""
    limit = (_capacity() - 8 * m * m) // (8 * m + 64)
    if count > limit:
        raise ValueError(
            f"{cause} makes {count:,} unknowns, but with --m {m} this machine's memory "
            f"sets a limit of {max(limit, 0):,}."
        )


def check_dense_matrix(n: int, cause: str) -> None:
    limit = int((_capacity() / 4) ** 0.5)
    if n > limit:
        raise ValueError(
            f"{cause} makes a matrix of {n:,} rows and columns, but this machine's "
            f"memory sets a limit of {limit:,}."
        )


def check_features(features: Any, file: os.PathLike) -> None:
    largest = abs(features.data).max(initial=0)
    if largest > _LARGEST_FEATURE:
        raise ValueError(
            f"{file}: a feature of size {largest:g} overflows float64 when it is "
            f"squared; the limit is {_LARGEST_FEATURE:g}. Scale it with --prepare."
        )


def _capacity() -> int:
    """The number of float64 values that the memory holds."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 8
    except (AttributeError, ValueError):  # Windows does not tell.
        return _ASSUMED_MEMORY // 8
