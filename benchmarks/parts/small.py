"""Run time on single small problems, where the cost of a loop turn shows."""

import logging

from benchmarks import contest, screening, suite
from benchmarks.options import Options
from benchmarks.report import Report

_PROBLEMS = (
    "em/gaussian-apart",
    "h-equation/0.99",
    "relaxation/bratu",
    "sinkhorn/0.05",
)


def _row(name: str, options: Options) -> contest.Row:
    logging.getLogger(__name__).info(name)
    case = suite.case(name, "float64")
    peers = screening.finalists(case, gradient=False, textbook=False)
    return {
        "name": f"{name}, {case.unknowns} unknowns",
        "by": contest.run(case, peers, options.rounds),
    }


def measure(options: Options) -> list[contest.Row]:
    names = () if options.quick else _PROBLEMS
    return [_row(name, options) for name in names if options.only in name]


def report(rows: list[contest.Row]) -> Report:
    return Report([], [contest.summary(rows)], contest.losses(rows))
