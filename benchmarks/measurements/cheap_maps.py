"""Run time and memory on cheap maps, against the fastest setting of any peer."""

import logging
import math
from dataclasses import replace
from functools import partial
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np

from benchmarks.measurements.tools import screening, timing
from benchmarks.measurements.tools.options import Options
from benchmarks.problems.timed_workloads import FRESH, WORKLOADS
from benchmarks.reporting.report import Report, Target, at_most, span, table
from benchmarks.solvers import adjoints, settings
from benchmarks.solvers.fixed_point import Solver

Row = dict[str, Any]

DEFAULT, PLAIN = settings.DEFAULT.name, settings.PLAIN.name
PICARD = settings.NAMED["Picard"]
LIBRARIES = ("JAXopt", "Optimistix", "SciPy")
_QUICK = {"gradient 128 x 256, fast", "scan 5000 x 64, time steps"}


def _peers(name: str, quick: bool) -> list[Solver]:
    case, smaller, gradient = WORKLOADS[name]
    if not quick:
        return screening.finalists((smaller or case)(), gradient)
    plain = settings.PLAIN
    return [adjoints.Differentiated(plain, "BiCGStab") if gradient else plain]


def _row(name: str, options: Options) -> Row:
    logging.getLogger(__name__).info(name)
    case, peers = WORKLOADS[name].case(), _peers(name, options.quick)
    if WORKLOADS[name].gradient:
        exact = adjoints.reference(case)
        check = partial(adjoints.is_right, case=case, exact=exact)
        solvers = [adjoints.Differentiated(settings.DEFAULT), *peers]
        solvers = [replace(one, amplification=exact.amplification) for one in solvers]
    else:
        check = lambda output: case.is_solved_by(output[0])
        solvers = [settings.DEFAULT, *peers, *[PICARD] * (settings.PLAIN in peers)]

    programs = {solver.name: timing.solve_program(solver, case) for solver in solvers}
    by = {}
    for key, (run, compile_seconds, temporary_states) in programs.items():
        output = run()
        by[key] = {
            "solved": check(output),
            "evaluations": None
            if output[1] is None
            else int(np.asarray(output[1]).max()),
            "compile seconds": compile_seconds,
            "temporary states": temporary_states,
        }
    runs = {key: program.run for key, program in programs.items()}
    for key, seconds in timing.race(runs, options.rounds).items():
        by[key]["seconds"] = seconds
    jax.clear_caches()
    return {"name": name, "by": by}


def measure(options: Options) -> list[Row]:
    return [_row(name, options) for name in options.choose(WORKLOADS, _QUICK, FRESH)]


def _seconds(row: Row, name: str) -> float:
    entry = row["by"][name]
    return entry["seconds"] if entry["solved"] else math.inf


def fastest(row: Row, prefix: str | tuple[str, ...] = LIBRARIES) -> str | None:
    """The fastest solver that converged and whose name starts so."""
    names = [name for name in row["by"] if name.startswith(prefix)]
    solved = [name for name in names if row["by"][name]["solved"]]
    return min(solved, key=partial(_seconds, row), default=None)


def speed_up(row: Row, prefix: str | tuple[str, ...] = LIBRARIES) -> float | None:
    """That solver's time over the default's, which is zero if the default fails."""
    rival = fastest(row, prefix)
    return rival and _seconds(row, rival) / _seconds(row, DEFAULT)


def _comparison(ratios: list[float]) -> tuple[str, bool]:
    mean = geometric_mean(ratios) if all(ratios) else 0.0
    slower = sum(ratio < 1 for ratio in ratios)
    text = f"{mean:.2f} in the mean, from {span(ratios)}; "
    text += f"slower on {slower} of {len(ratios)}"
    return text, mean >= 2 and min(ratios) >= 0.8


def _details(row: Row) -> str:
    keys = ("evaluations", "compile seconds", "temporary states")
    lines = [
        (
            name,
            1e3 * entry["seconds"] if entry["solved"] else "fails",
            *map(entry.get, keys),
        )
        for name, entry in sorted(
            row["by"].items(), key=lambda item: item[1]["seconds"]
        )
    ]
    return table((row["name"], "Time (ms)", *map(str.capitalize, keys)), lines)


def report(rows: list[Row]) -> Report:
    label = lambda row: row["name"] + " (fresh)" * (row["name"] in FRESH)
    ratios = {label(row): speed_up(row) for row in rows if fastest(row)}
    targets, findings = [], []
    for kind, is_fresh in [("known", False), ("fresh", True)]:
        if group := [v for k, v in ratios.items() if k.endswith("(fresh)") == is_fresh]:
            subject = f"Speed-up over the fastest peer setting, on {kind} cheap maps"
            text, met = _comparison(group)
            targets.append(Target(subject, "2 in the mean; none below 0.8", text, met))
            findings.append((subject, text))
    picard = [
        _seconds(row, PICARD.name) / _seconds(row, PLAIN)
        for row in rows
        if PICARD.name in row["by"] and row["by"][PLAIN]["solved"]
    ]
    memory = lambda row: row["by"][DEFAULT]["temporary states"]
    batched = [memory(row) for row in rows if row["name"].startswith("vmap")]
    targets += at_most("Time of Picard() / JAXopt's iteration", picard, 1.15)
    targets += at_most("Temporary states under vmap", batched, 32)

    header = ("Workload", "Default (ms)", "Fastest peer", "Speed-up over it")
    header += ("Over plain iteration", "Over JAXopt's Anderson", "Memory (states)")
    lines = [
        (
            label(row),
            1e3 * row["by"][DEFAULT]["seconds"],
            fastest(row) and settings.method_of(fastest(row)),
            *(
                speed_up(row, prefix)
                for prefix in (LIBRARIES, PLAIN, "JAXopt Anderson")
            ),
            memory(row),
        )
        for row in rows
    ]
    details = list(map(_details, rows))
    return Report(table(header, lines), details, targets, findings, ratios)
