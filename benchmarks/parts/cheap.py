"""Run time on cheap maps, against the fastest peer setting that converges."""

import logging
import math
from dataclasses import replace
from statistics import geometric_mean
from typing import Any

import numpy as np

from benchmarks import gradients, screening, settings, timing
from benchmarks.cases import Case
from benchmarks.options import Options
from benchmarks.report import Report, Target, table
from benchmarks.solvers import Solver
from benchmarks.workloads import COURANT, WORKLOADS, Workload

Row = dict[str, Any]
Prefix = str | tuple[str, ...]

DEFAULT = settings.DEFAULT.name
BARE = "bare map"
_QUICK = ("stencil 2.5e5, slow", "vmap 256 x 256, slow", "gradient 128 x 256, slow")
LIBRARIES = ("JAXopt", "Optimistix", "SciPy")
TEXTBOOK = tuple(solver.name for solver in settings.textbook())
_FAR_BEHIND = 3


def _is_plain(solver: Solver) -> bool:
    return settings.method_of(solver.name).endswith("iteration")


def _peers(workload: Workload, options: Options) -> list[Solver]:
    if options.quick:
        peers = [settings.JAXOPT_ITERATION, settings.JAXOPT_TUNED]
        if workload.gradient:
            return [gradients.Differentiated(peer, "BiCGStab") for peer in peers]
        return peers
    screened = (workload.smaller or workload.build)(workload.contraction)
    peers = screening.finalists(screened, workload.gradient, not options.rivals_only)
    if options.rivals_only:
        return peers[:1] + [peer for peer in peers[1:] if _is_plain(peer)]
    if workload.smaller:
        return [peer for peer in peers if settings.library_of(peer.name) != "SciPy"]
    return peers


def _verdict(output: Any, case: Case, exact: gradients.Reference | None) -> Row:
    x, count = output[:2]
    entry = {"evaluations": None if count is None else int(np.max(count))}
    if exact is None:
        return entry | {"solved": case.is_solved_by(x)}
    return entry | {
        "solved": gradients.is_right(output, case, exact),
        "gradient error": gradients.relative_error(output[-1], exact),
    }


def _row(workload: Workload, options: Options) -> Row:
    case = workload.case()
    solvers = [settings.DEFAULT, *_peers(workload, options)]
    exact = gradients.reference(case) if workload.gradient else None
    if exact:
        solvers[0] = gradients.Differentiated(settings.DEFAULT)
        solvers = [replace(one, amplification=exact.amplification) for one in solvers]

    programs, first, entries = {}, {}, {}
    for solver in solvers:
        program = programs[solver.name] = timing.solve_program(solver, case)
        output, first[solver.name] = timing.timed(program.run)
        entries[solver.name] = _verdict(output, case, exact)

    count = entries[DEFAULT]["evaluations"]
    bare_program = gradients.bare_program if workload.gradient else timing.bare_program
    programs[BARE] = bare_program(case, count)
    _, first[BARE] = timing.timed(programs[BARE].run)
    entries[BARE] = {"solved": True, "evaluations": count}

    cutoff = max(_FAR_BEHIND * first[DEFAULT], 1.0)
    close = {name: programs[name] for name in programs if first[name] <= cutoff}
    seconds = timing.interleave(close, first, options.rounds)
    for name, program in programs.items():
        entries[name] |= {
            "seconds": seconds[name],
            "compile seconds": program.compile_seconds,
            "temporary states": program.temporary_states,
        }
    return {"name": workload.name, "contraction": workload.contraction, "by": entries}


def measure(options: Options) -> list[Row]:
    rows = []
    for workload in WORKLOADS:
        if options.only in workload.name and (
            workload.name in _QUICK or not options.quick
        ):
            logging.getLogger(__name__).info(workload.name)
            rows.append(_row(workload, options))
    return rows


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


def _comparison(rows: list[Row], rivals: Prefix) -> tuple[str, bool]:
    ratios = [speed_up(row, rivals) for row in rows if fastest(row, rivals)]
    if not ratios:
        return "no peer converges", False
    mean = geometric_mean(ratios) if all(ratios) else 0.0
    slower = sum(ratio < 1 for ratio in ratios)
    return (
        f"{mean:.2f} times as fast, from {min(ratios):.2f} to {max(ratios):.2f}; "
        f"slower on {slower} of {len(ratios)}",
        mean >= 2 and not slower,
    )


def _targets(rows: list[Row]) -> list[Target]:
    goal = "At least twice as fast as the fastest peer; slower on none"
    groups = {"against other libraries": (rows, LIBRARIES)}
    for contraction in COURANT:
        group = [row for row in rows if row["contraction"] == contraction]
        if 0 < len(group) < len(rows):
            groups[f"{contraction} contraction only"] = (group, LIBRARIES)
    if any(fastest(row, TEXTBOOK) for row in rows):
        groups["against our textbook methods too"] = (rows, LIBRARIES + TEXTBOOK)
    return [
        Target(f"Run time on cheap maps, {label}", goal, *_comparison(*group))
        for label, group in groups.items()
    ]


def _summary(row: Row) -> list[Any]:
    ours = row["by"][DEFAULT]["seconds"]
    return [
        row["name"],
        1e3 * ours,
        fastest(row, LIBRARIES),
        speed_up(row),
        speed_up(row, "JAXopt Anderson"),
        speed_up(row, TEXTBOOK),
        ours / row["by"][BARE]["seconds"],
    ]


def _details(row: Row) -> str:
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


def _losses(rows: list[Row]) -> list[str]:
    lines = [
        (row["name"], fastest(row, rivals), 1 / ratio if ratio else "fails")
        for row in rows
        for rivals in (LIBRARIES, TEXTBOOK)
        if (ratio := speed_up(row, rivals)) is not None and ratio < 1
    ]
    header = ("Workload", "Faster solver", "Default's time / its time")
    return [table(header, lines)] if lines else []


def report(rows: list[Row]) -> Report:
    header = (
        "Workload",
        "Default (ms)",
        "Fastest from another library",
        "Speed-up over it",
        "Over JAXopt's fastest Anderson",
        "Over our fastest textbook method",
        "Default / bare map",
    )
    return Report(
        _targets(rows),
        [table(header, map(_summary, rows)), *map(_details, rows)],
        _losses(rows),
    )
