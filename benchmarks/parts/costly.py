"""Run time on costly maps, against the evaluations alone."""

import logging
from typing import Any

from benchmarks import settings, suite, timing
from benchmarks.cases import make_case
from benchmarks.options import Options
from benchmarks.report import Report, Target, table

Row = dict[str, Any]
_MU = 1e-2


def _row(data_set: str, options: Options) -> Row:
    logging.getLogger(__name__).info(data_set)
    problem = suite.logistic(data_set, _MU)
    case = make_case(data_set, problem, "float64", suite.REAL_DATA_BUDGET)
    solve = timing.solve_program(settings.DEFAULT, case)
    x, count = solve.run()
    once = timing.bare_program(case, 1)
    programs = {
        "default": solve,
        "loop": timing.bare_program(case, int(count)),
        # XLA can make a loop around one large product slower than separate calls.
        "calls": timing.Program(lambda: [once.run() for _ in range(int(count))]),
    }
    # Telling 5% from nothing takes more rounds than the other parts need.
    seconds = timing.race(programs, 3 * options.rounds)
    return {
        "name": data_set,
        "solved": case.is_solved_by(x),
        "evaluations": int(count),
        "default": seconds["default"],
        "bare": min(seconds["loop"], seconds["calls"]),
    }


def measure(options: Options) -> list[Row]:
    names = ("w8a",) if options.quick else ("w8a", "covtype")
    wanted = [name for name in names if options.only in name and suite.has_data()]
    return [_row(name, options) for name in wanted]


def report(rows: list[Row]) -> Report:
    ratios = {row["name"]: row["default"] / row["bare"] for row in rows}
    target = Target(
        "Run time, costly maps",
        "At most 1.05 times the evaluations alone",
        ", ".join(f"{ratio:.2f} on {name}" for name, ratio in ratios.items()),
        max(ratios.values()) <= 1.05 and all(row["solved"] for row in rows),
    )
    lines = [
        (
            row["name"],
            row["evaluations"] if row["solved"] else "fails",
            1e3 * row["bare"] / row["evaluations"],
            ratios[row["name"]],
        )
        for row in rows
    ]
    header = ("Data", "Evaluations", "One evaluation (ms)", "Default / bare map")
    return Report([target], [table(header, lines)])
