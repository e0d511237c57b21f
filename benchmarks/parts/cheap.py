"""Run time on cheap maps, against the fastest peer setting that converges."""

import logging
import math
from statistics import geometric_mean
from typing import Any

import numpy as np

from benchmarks import gradients, screening, settings, timing
from benchmarks.options import Options
from benchmarks.report import Report, Target, table
from benchmarks.solvers import Solver
from benchmarks.workloads import WORKLOADS, Workload

Row = dict[str, Any]

DEFAULT = settings.DEFAULT.name
BARE = "bare map"
_QUICK = ("stencil 2.5e5, slow", "vmap 256 x 256, slow", "gradient 128 x 256, slow")
_OUTSIDE = ("JAXopt", "Optimistix", "SciPy")
_FAR_BEHIND = 4


def _is_plain(solver: Solver) -> bool:
    return solver.name.startswith(settings.JAXOPT_ITERATION.name)


def _solvers(workload: Workload, options: Options) -> list[Solver]:
    ours = [settings.DEFAULT]
    if options.quick:
        peers = [settings.JAXOPT_ITERATION, settings.JAXOPT_TUNED]
        if workload.gradient:
            peers = [gradients.Differentiated(peer, "BiCGStab") for peer in peers]
    else:
        screened = (workload.smaller or workload.build)(workload.contraction)
        peers = screening.finalists(screened, workload.gradient, options.reuse)
        if options.rivals_only:
            peers = peers[:1] + [peer for peer in peers[1:] if _is_plain(peer)]
        elif workload.smaller:
            peers = [peer for peer in peers if "SciPy" not in peer.name]
        elif workload.contraction == "slow" and not workload.gradient:
            peers += settings.textbook()
    return [
        *(map(gradients.Differentiated, ours) if workload.gradient else ours),
        *peers,
    ]


def _row(workload: Workload, options: Options) -> Row:
    case = workload.case()
    check = screening.checker(case, workload.gradient)
    programs, first, entries = {}, {}, {}
    for solver in _solvers(workload, options):
        program = programs[solver.name] = timing.solve_program(solver, case)
        output, first[solver.name] = timing.timed(program.run)
        count = None if output[1] is None else int(np.max(output[1]))
        entries[solver.name] = {"solved": check(output), "evaluations": count}

    count = entries[DEFAULT]["evaluations"]
    programs[BARE] = (gradients if workload.gradient else timing).bare_program(
        case, count
    )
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


def seconds(row: Row, prefix: str | tuple[str, ...] = "") -> dict[str, float]:
    """The times of the solvers that converged and whose names start so."""
    return {
        name: entry["seconds"]
        for name, entry in row["by"].items()
        if entry["solved"] and name.startswith(prefix)
    }


def fastest_peer(row: Row) -> str | None:
    times = seconds(row, _OUTSIDE)
    return min(times, key=times.__getitem__, default=None)


def speed_up(row: Row, method: str = "") -> float | None:
    """The time of the method, or else of the fastest peer, over the default's.

    It is None if no such rival converged, and zero if the default did not.
    """
    rivals = seconds(row, method or _OUTSIDE).values()
    return min(rivals) / seconds(row).get(DEFAULT, math.inf) if rivals else None


def _target(contraction: str, rows: list[Row]) -> Target:
    ratios = [speed_up(row) for row in rows if fastest_peer(row)]
    mean = geometric_mean(ratios) if all(ratios) else 0.0
    return Target(
        f"Run time, cheap maps with {contraction} contraction",
        "At least twice as fast as the fastest peer; slower on none",
        f"{mean:.2f} times as fast; from {min(ratios):.2f} to {max(ratios):.2f}",
        mean >= 2 and min(ratios) >= 1,
    )


def _summary(row: Row) -> list[Any]:
    ours = row["by"][DEFAULT]["seconds"]
    return [
        row["name"],
        1e3 * ours,
        fastest_peer(row),
        speed_up(row),
        speed_up(row, "JAXopt Anderson"),
        ours / row["by"][BARE]["seconds"],
    ]


def _details(row: Row) -> str:
    unit = row["by"][DEFAULT]["seconds"]
    lines = [
        [
            name,
            entry["evaluations"],
            entry["seconds"] / unit if entry["solved"] else "fails",
            entry["compile seconds"],
            entry["temporary states"],
        ]
        for name, entry in sorted(
            row["by"].items(), key=lambda item: item[1]["seconds"]
        )
    ]
    header = ("Evaluations", "Time / default's", "Compile (s)", "Temporary states")
    return table((row["name"], *header), lines)


def _losses(rows: list[Row]) -> list[str]:
    losses = []
    for row in rows:
        times = {name: time for name, time in seconds(row).items() if name != BARE}
        winner = min(times, key=times.__getitem__, default=DEFAULT)
        if DEFAULT not in times:
            losses.append(f"{row['name']}: the default fails.")
        elif winner != DEFAULT:
            rivals = dict.fromkeys([winner, fastest_peer(row) or winner])
            behind = [
                f"{times[DEFAULT] / times[name]:.2f} times as long as {name}"
                for name in rivals
                if times[name] < times[DEFAULT]
            ]
            losses.append(f"{row['name']}: the default takes {' and '.join(behind)}.")
    return losses


def report(rows: list[Row]) -> Report:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row["contraction"], []).append(row)
    header = (
        "Workload",
        "Default (ms)",
        "Fastest peer",
        "Speed-up over it",
        "Over JAXopt's fastest Anderson",
        "Default / bare map",
    )
    return Report(
        [_target(*group) for group in groups.items()],
        [table(header, map(_summary, rows)), *map(_details, rows)],
        _losses(rows),
    )
