"""Temporary memory of a solve and of its gradient, by the compiler's analysis."""

import dataclasses
import itertools
from typing import Any

from benchmarks import gradients, parallel, settings, timing, workloads
from benchmarks.options import Options
from benchmarks.report import Report, Target, table
from jaxaap._methods.default import DEFAULT

Row = dict[str, Any]
_SIDES = {"1e5": 316, "1e6": 1000}
_BUDGETS = (100, 10_000)


def _row(size: tuple[str, int]) -> Row:
    unknowns, budget = size
    case = workloads.stencil(_SIDES[unknowns], "slow")
    case = dataclasses.replace(case, budget=budget)
    solvers = {
        "solve": settings.DEFAULT,
        "gradient": gradients.Differentiated(settings.DEFAULT),
        "JAXopt": settings.JAXOPT_TUNED,
    }
    return {"unknowns": unknowns, "budget": budget, "window": DEFAULT.window} | {
        key: timing.solve_program(solver, case).temporary_states
        for key, solver in solvers.items()
    }


def measure(options: Options) -> list[Row]:
    sizes = list(itertools.product(_SIDES, _BUDGETS))[: 1 if options.quick else None]
    return list(parallel.each(_row, [one for one in sizes if options.only in one[0]]))


def report(rows: list[Row]) -> Report:
    limit = 2 * rows[0]["window"] + 8
    most = max(row["solve"] for row in rows)
    low, high = (extreme(row["gradient"] for row in rows) for extreme in (min, max))
    targets = [
        Target(
            "Temporary memory",
            f"At most 2 x window + 8 = {limit} states",
            f"{most:.1f} states",
            round(most, 1) <= limit,
        ),
        Target(
            "Memory of the gradient",
            "The same number of states, to 10%, at any size and budget",
            f"{low:.1f} to {high:.1f} states",
            high <= 1.1 * low,
        ),
    ]
    header = (
        "Unknowns",
        "Budget",
        "Solve",
        "With gradient",
        settings.JAXOPT_TUNED.name,
    )
    keys = ("unknowns", "budget", "solve", "gradient", "JAXopt")
    return Report(
        targets, [table(header, ([row[key] for key in keys] for row in rows))]
    )
