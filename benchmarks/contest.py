"""The default against its peers and the clock on one case, and the tables of that.

A row has a "name", and under "by" what `run` returns.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import gradients, settings, timing
from benchmarks.cases import Case
from benchmarks.report import table
from benchmarks.solvers import Solver

Row = dict[str, Any]
Prefix = str | tuple[str, ...]

DEFAULT = settings.DEFAULT.name
BARE = "bare map"
LIBRARIES = ("JAXopt", "Optimistix", "SciPy")
TEXTBOOK = tuple(solver.name for solver in settings.textbook())
_FAR_BEHIND = 3


def _verdict(output: Any, case: Case, exact: gradients.Reference | None) -> Row:
    x, count = output[:2]
    entry = {"evaluations": None if count is None else int(np.asarray(count).max())}
    if exact is None:
        return entry | {"solved": case.is_solved_by(x)}
    return entry | {
        "solved": gradients.is_right(output, case, exact),
        "gradient error": gradients.relative_error(output[-1], exact),
    }


def run(case: Case, peers: list[Solver], rounds: int, gradient: bool = False) -> Row:
    """Time and check the default, the peers and the bare map, by name."""
    solvers = [settings.DEFAULT, *peers]
    exact = gradients.reference(case) if gradient else None
    if exact:
        solvers[0] = gradients.Differentiated(settings.DEFAULT)
        solvers = [replace(one, amplification=exact.amplification) for one in solvers]

    programs, first, entries = {}, {}, {}
    for solver in solvers:
        program = programs[solver.name] = timing.solve_program(solver, case)
        output, first[solver.name] = timing.timed(program.run)
        entries[solver.name] = _verdict(output, case, exact)

    count = entries[DEFAULT]["evaluations"]
    bare_program = gradients.bare_program if gradient else timing.bare_program
    programs[BARE] = bare_program(case, count)
    _, first[BARE] = timing.timed(programs[BARE].run)
    entries[BARE] = {"solved": True, "evaluations": count}

    cutoff = max(_FAR_BEHIND * first[DEFAULT], 1.0)
    close = {name: programs[name] for name in programs if first[name] <= cutoff}
    seconds = timing.interleave(close, first, rounds)
    for name, program in programs.items():
        entries[name] |= {
            "seconds": seconds[name],
            "compile seconds": program.compile_seconds,
            "temporary states": program.temporary_states,
        }
    return entries


def seconds(row: Row, prefix: Prefix = "") -> dict[str, float]:
    """The times of the solvers that converged and whose names start so."""
    return {
        name: entry["seconds"]
        for name, entry in row["by"].items()
        if entry["solved"] and name.startswith(prefix)
    }


def fastest(row: Row, rivals: Prefix) -> str | None:
    times = seconds(row, rivals)
    return min(times, key=times.__getitem__, default=None)


def speed_up(row: Row, rivals: Prefix = LIBRARIES) -> float | None:
    """The time of the fastest of the rivals over the default's.

    It is None if no such rival converged, and zero if the default did not.
    """
    times = seconds(row, rivals).values()
    return min(times) / seconds(row).get(DEFAULT, math.inf) if times else None


def summary(rows: list[Row]) -> str:
    rivals = {"it": LIBRARIES, "JAXopt's fastest Anderson": "JAXopt Anderson"}
    if any(fastest(row, TEXTBOOK) for row in rows):
        rivals["our fastest textbook method"] = TEXTBOOK
    header = ["Workload", "Default (ms)", "Fastest from another library"]
    header += [*(f"Speed-up over {label}" for label in rivals), "Default / bare map"]
    lines = [
        [
            row["name"],
            1e3 * row["by"][DEFAULT]["seconds"],
            fastest(row, LIBRARIES),
            *(speed_up(row, prefix) for prefix in rivals.values()),
            row["by"][DEFAULT]["seconds"] / row["by"][BARE]["seconds"],
        ]
        for row in rows
    ]
    return table(header, lines)


def details(row: Row) -> str:
    unit = row["by"][DEFAULT]["seconds"]
    header = [row["name"], "Evaluations", "Time / default's"]
    header += ["Compile (s)", "Temporary states"]
    if has_gradient := "gradient error" in row["by"][DEFAULT]:
        header.append("Gradient's error")

    def line(name: str) -> list[Any]:
        entry = row["by"][name]
        time = entry["seconds"] / unit if entry["solved"] else "fails"
        cells = [name, entry["evaluations"], time]
        cells += [entry["compile seconds"], entry["temporary states"]]
        if has_gradient:
            error = entry.get("gradient error")
            cells.append(None if error is None else f"{error:.0e}")
        return cells

    ranked = sorted(row["by"], key=lambda name: row["by"][name]["seconds"])
    return table(header, map(line, ranked))


def losses(rows: list[Row]) -> list[str]:
    lines = [
        (row["name"], fastest(row, rivals), 1 / ratio if ratio else "fails")
        for row in rows
        for rivals in (LIBRARIES, TEXTBOOK)
        if (ratio := speed_up(row, rivals)) is not None and ratio < 1
    ]
    header = ("Workload", "Faster solver", "Default's time / its time")
    return [table(header, lines)] if lines else []
