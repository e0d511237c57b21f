"""The cost of an evaluation when the unknowns or the batch grow tenfold."""

import logging
from typing import Any

import numpy as np

from benchmarks import settings, timing, workloads
from benchmarks.cases import Case
from benchmarks.options import Options
from benchmarks.report import Report, Target, table

Row = dict[str, Any]
_ALLOWANCE = 1.5


def _row(name: str, cases: list[Case], options: Options) -> Row:
    logging.getLogger(__name__).info(name)
    programs, counts, solved = {}, [], True
    for size, case in enumerate(cases):
        solve = programs["default", size] = timing.solve_program(settings.DEFAULT, case)
        x, count = solve.run()
        counts.append(int(np.asarray(count).max()))
        solved &= case.is_solved_by(x)
        programs["bare", size] = timing.bare_program(case, counts[-1])
    seconds = timing.race(programs, options.rounds - 1)
    growth = {
        kind: (seconds[kind, 1] / counts[1]) / (seconds[kind, 0] / counts[0])
        for kind in ("default", "bare")
    }
    small, large = (
        programs["default", size].temporary_states * case.state_bytes
        for size, case in enumerate(cases)
    )
    return {
        "name": name,
        "solved": solved,
        "counts": counts,
        "memory": large / small,
    } | growth


def measure(options: Options) -> list[Row]:
    sides, batches = (
        ((200, 632), (256, 2560)) if options.quick else ((1000, 3162), (4096, 40960))
    )
    stencils = [workloads.stencil(side, "fast") for side in sides]
    layers = [workloads.layer(batch, 16, "fast") for batch in batches]
    groups = {
        "stencil, side {} to {}".format(*sides): stencils,
        "vmap, {} to {} x 16".format(*batches): layers,
    }
    return [
        _row(name, groups[name], options) for name in groups if options.only in name
    ]


def report(rows: list[Row]) -> Report:
    target = Target(
        "Growth with ten times the size",
        f"At most {_ALLOWANCE} times the greater of 10 and the bare map's growth",
        "; ".join(f"{row['default']:.1f} (bare {row['bare']:.1f})" for row in rows),
        all(
            row["solved"] and row["default"] <= _ALLOWANCE * max(10, row["bare"])
            for row in rows
        ),
    )
    lines = [
        (
            row["name"],
            "{} to {}".format(*row["counts"]) if row["solved"] else "fails",
            row["default"],
            row["bare"],
            row["memory"],
        )
        for row in rows
    ]
    header = ("Growth", "Evaluations", "Time per evaluation", "Bare map's", "Memory")
    return Report([target], [table(header, lines)])
