"""Temporary memory of a solve and of its gradient, by the compiler's analysis."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks import gradients, parallel, settings, timing, workloads
from benchmarks.options import Options
from benchmarks.report import Report, Target, table
from jaxaap._methods.default import DEFAULT

Row = dict[str, Any]
_CASES = {
    "stencil 1e5": partial(workloads.stencil, 316, "slow"),
    "stencil 1e6": partial(workloads.stencil, 1000, "slow"),
    "vmap 4096 x 16": partial(workloads.layer, 4096, 16, "slow"),
    "vmap 256 x 256": partial(workloads.layer, 256, 256, "slow"),
}
_RUNS = [*((name, 100) for name in _CASES), ("stencil 1e6", 10_000)]


def _row(run: tuple[str, int]) -> Row:
    name, budget = run
    case = dataclasses.replace(_CASES[name](), budget=budget)
    states = lambda solver: timing.solve_program(solver, case).temporary_states
    differentiated = gradients.Differentiated(settings.DEFAULT)
    return {
        "name": name,
        "budget": budget,
        "window": DEFAULT.window,
        "solve": states(settings.DEFAULT),
        "gradient": None if case.batched else states(differentiated),
        "JAXopt": states(settings.JAXOPT_TUNED),
    }


def measure(options: Options) -> list[Row]:
    runs = sorted(_RUNS)[: 1 if options.quick else None]
    return list(parallel.each(_row, [run for run in runs if options.only in run[0]]))


def _targets(rows: list[Row]) -> Iterator[Target]:
    limit = 2 * rows[0]["window"] + 8
    for kind, label in {"stencil": "one solve", "vmap": "under vmap"}.items():
        if states := [row["solve"] for row in rows if row["name"].startswith(kind)]:
            yield Target(
                f"Temporary memory, {label}",
                f"At most 2 x window + 8 = {limit} states",
                f"{min(states):.1f} to {max(states):.1f} states",
                round(max(states), 1) <= limit,
            )
    if states := [row["gradient"] for row in rows if row["gradient"]]:
        yield Target(
            "Memory of the gradient",
            "The same number of states, to 10%, at any size and budget",
            f"{min(states):.1f} to {max(states):.1f} states",
            max(states) <= 1.1 * min(states),
        )


def report(rows: list[Row]) -> Report:
    header = ("Case", "Budget", "Solve", "With gradient", settings.JAXOPT_TUNED.name)
    keys = ("name", "budget", "solve", "gradient", "JAXopt")
    lines = ([row[key] for key in keys] for row in rows)
    return Report(list(_targets(rows)), [table(header, lines)])
