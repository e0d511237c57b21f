"""`python -m jaxaap`: compare the methods on one problem."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from jaxaap._demo import axes_for, build, compare, draw, initial_residual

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
            axes = axes_for(options.plot) if options.plot else None
            title, problem = build(options)
            initial = initial_residual(problem, options.reduction)
        except (MemoryError, ModuleNotFoundError, OSError, ValueError) as error:
            return _complain(error)

        runs = compare(title, problem, initial, options)
        if axes is not None:
            draw(axes, title, runs)
            try:
                axes.figure.savefig(options.plot, dpi=150)
            except OSError as error:
                return _complain(error)
            print(f"\nSaved {options.plot}")

    if any(run.solution.success for run in runs.values()):
        return 0
    print(f"No method converged. {_REMEDIES[options.problem]}", file=sys.stderr)
    return 1


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Read the options. With no problem named, the problem is `bratu`."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    names_nothing = not arguments or arguments[0].startswith("-")
    if names_nothing and arguments[:1] not in (["-h"], ["--help"]):
        arguments.insert(0, "bratu")
    return _parser().parse_args(arguments)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxaap",
        description="Compare the fixed-point methods on one problem, in float64.",
        epilog="Add --help after a problem to see its options.",
    )
    problems = parser.add_subparsers(dest="problem", required=True)

    bratu = problems.add_parser("bratu", help="the 2-D Bratu problem (the default)")
    _add_number(bratu, "--n", _count, 32, "interior grid points on a side")
    _add_number(bratu, "--reaction", _nonnegative, 6.0, "lambda, up to about 6.81")
    _add_shared(bratu, max_evals=20_000)

    h_equation = problems.add_parser("h-equation", help="Chandrasekhar's H-equation")
    _add_number(h_equation, "--n", _count, 500, "quadrature nodes")
    _add_number(h_equation, "--albedo", _nonnegative, 0.99, "c, up to 1")
    _add_shared(h_equation, max_evals=1000)

    logistic = problems.add_parser("logistic", help="logistic regression on a file")
    logistic.add_argument(
        "file", type=Path, help="two-class LIBSVM data: plain, bzip2, gzip or xz"
    )
    logistic.add_argument(
        "--prepare",
        action="store_true",
        help="as in the paper, drop empty rows and scale each column to [0, 1]",
    )
    _add_number(logistic, "--mu", _nonnegative, 0.01, "weight of the regulariser")
    _add_number(logistic, "--step-size", _positive, 1.0, "step of gradient descent")
    _add_shared(logistic, max_evals=300)
    return parser


def _add_shared(parser: argparse.ArgumentParser, max_evals: int) -> None:
    _add_number(parser, "--m", _count, 5, "history size of the textbook methods")
    _add_number(parser, "--reduction", _positive, 1e-8, "residual reduction to reach")
    _add_number(parser, "--max-evals", _count, max_evals, "budget of each method")
    parser.add_argument(
        "--plot", type=Path, metavar="IMAGE", help="save a convergence plot"
    )


def _add_number(
    parser: argparse.ArgumentParser,
    flag: str,
    kind: Callable[[str], float],
    default: float,
    meaning: str,
) -> None:
    help_text = f"{meaning} (default: {default:g})"
    parser.add_argument(flag, type=kind, default=default, help=help_text)


def _number(
    kind: type, accepts: Callable[[float], bool], expected: str
) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if accepts(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return convert


_count = _number(int, lambda n: 0 < n < 2**31, "a whole number from 1 to 2147483647")
_positive = _number(float, lambda x: 0 < x < math.inf, "a positive number")
_nonnegative = _number(float, lambda x: 0 <= x < math.inf, "zero or a positive number")


def _complain(error: Exception) -> int:
    is_file_error = isinstance(error, OSError) and error.filename
    message = f"{error.filename}: {error.strerror}." if is_file_error else error  # type: ignore[attr-defined]
    print(f"error: {message}", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())
