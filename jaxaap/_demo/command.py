"""From options to a printed table and a saved plot."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxaap
from jaxaap import plot, problems
from jaxaap._demo import comparison, limits
from jaxaap._demo.options import parse
from jaxaap._extras import import_extra

_REMEDIES = {
    "bratu": "Raise --max-evals, and keep --reaction below 6.8.",
    "h-equation": "Raise --max-evals, and keep --albedo at most 1.",
    "logistic": "Scale the features with --prepare, lower --step-size "
    "or raise --max-evals.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if a method converged, 1 if none did, and 2 for bad input."""
    options = parse(arguments)
    with jax.enable_x64():
        try:
            # A plot that cannot be saved should say so before the long part.
            axes = _axes_for(options.plot) if options.plot else None
            title, problem = _build(options)
            initial = _initial_residual(problem, options.reduction)
        except (MemoryError, ModuleNotFoundError, OSError, ValueError) as error:
            return _complain(error)

        runs = _compare(title, problem, initial, options)
        if axes is not None:
            _draw(axes, title, problem, runs, options.m)
            try:
                axes.figure.savefig(options.plot, dpi=150)
            except OSError as error:
                return _complain(error)
            print(f"\nSaved {options.plot}")

    if any(run.solution.success for run in runs.values()):
        return 0
    print(f"No method converged. {_REMEDIES[options.problem]}", file=sys.stderr)
    return 1


def _build(options: argparse.Namespace) -> tuple[str, problems.Problem]:
    if options.problem == "bratu":
        n, reaction = options.n, options.reaction
        limits.check_unknowns(n * n, options.m, f"--n {n}")
        title = f"Bratu problem, {n} x {n} grid, reaction {reaction:g}"
        return title, problems.bratu(n, reaction)
    if options.problem == "h-equation":
        limits.check_dense_matrix(options.n, f"--n {options.n}")
        limits.check_unknowns(options.n, options.m, f"--n {options.n}")
        title = f"H-equation, {options.n} nodes, albedo {options.albedo:g}"
        return title, problems.h_equation(options.n, options.albedo)
    features, labels = problems.read_libsvm(options.file, prepare=options.prepare)
    cause = f"{options.file}: the largest feature index"
    limits.check_unknowns(features.shape[1], options.m, cause)
    limits.check_features(features, options.file)
    title = (
        f"Logistic regression, {options.file.name}, "
        f"{features.shape[0]:,} x {features.shape[1]:,}, mu {options.mu:g}"
    )
    return title, problems.logistic_regression(
        features, labels, options.mu, options.step_size
    )


def _initial_residual(problem: problems.Problem, reduction: float) -> float:
    """Return its norm. The goal is a share of it, and all points meet one of inf."""
    g, x0, args = problem
    with np.errstate(over="ignore"):
        norm = float(np.hypot.reduce(np.ravel(jax.jit(g)(x0, *args) - x0), initial=0))
    if not math.isfinite(reduction * norm):
        raise ValueError(
            f"the goal, {reduction:g} times a first residual of {norm:g}, is not a "
            f"number within float64's limit of {sys.float_info.max:.1e}."
        )
    return norm


def _compare(
    title: str, problem: problems.Problem, initial: float, options: argparse.Namespace
) -> dict[str, comparison.Run]:
    tolerance = options.reduction * initial
    print(title)
    print(f"The residual starts at {initial:.6g}; the goal is {tolerance:.1e}.\n")
    print(comparison.HEADER, flush=True)
    runs = {}
    for name, method in comparison.methods(options.m).items():
        runs[name] = comparison.run(problem, method, tolerance, options.max_evals)
        print(runs[name].row(name), flush=True)
    return runs


def _axes_for(path: Path) -> Any:
    figures = import_extra("matplotlib.figure", "plot")
    figure = figures.Figure(figsize=(8, 4.5), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"{path}: --plot needs a name such as plot.png or plot.pdf.")
    if not path.parent.is_dir():
        raise ValueError(f"{path}: there is no folder {path.parent}.")
    return figure.subplots()


def _draw(
    axes: Any,
    title: str,
    problem: problems.Problem,
    runs: dict[str, comparison.Run],
    m: int,
) -> None:
    # `solve` keeps no history, so the steps are taken again, and one more for the
    # residual of the last point.
    traces = {
        name: jaxaap.iterate(
            *problem, method, num_steps=int(runs[name].solution.num_steps) + 1
        )
        for name, method in comparison.methods(m).items()
    }
    plot.convergence(traces, ax=axes).set_title(title, fontsize="medium")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def _complain(error: Exception) -> int:
    is_file_error = isinstance(error, OSError) and error.filename
    message = f"{error.filename}: {error.strerror}." if is_file_error else error  # type: ignore[attr-defined]
    print(f"error: {message}", file=sys.stderr)
    return 2
