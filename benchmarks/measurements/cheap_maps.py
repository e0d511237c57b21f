"""Run time and memory on cheap maps, against a bare loop and the fastest peer."""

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
from benchmarks.problems.timed_workloads import FRESH, KNOWN, WORKLOADS
from benchmarks.reporting.report import Report, Standing, Target, at_most, span, table
from benchmarks.solvers import adjoints, settings
from benchmarks.solvers.fixed_point import Solver

Row = dict[str, Any]

DEFAULT, PLAIN = settings.DEFAULT.name, settings.PLAIN.name
PICARD = settings.NAMED["Picard"]
BARE = settings.BARE.name
RIVALS = (BARE, "JAXopt", "Optimistix", "SciPy")
_BARE_LOOP = "A bare loop of `x = g(x)`"
_QUICK = {"gradient 128 x 256, fast", "scan 5000 x 64, time steps"}
_OVER_FASTEST, _OVER_BARE, _MOST_STATES = 1.3, 2.4, 24
_WELL_BEHIND = 0.8  # Of the bare loop's speed, which under a tenth may fall below.


def _peers(name: str, quick: bool) -> list[Solver]:
    case, smaller, gradient, no_rival = WORKLOADS[name]
    if quick:
        plain = settings.PLAIN
        return [adjoints.Differentiated(plain, "BiCGStab") if gradient else plain]
    finalists = partial(screening.finalists, (smaller or case)(), gradient)
    # A method that is no rival must not push the rivals off the shortlist.
    rivals = finalists(without=no_rival) if no_rival else []
    return list(dict.fromkeys([*finalists(), *rivals]))


def _row(name: str, options: Options) -> Row:
    logging.getLogger(__name__).info(name)
    case, peers = WORKLOADS[name].case(), _peers(name, options.quick)
    always = settings.DEFAULT, settings.BARE
    if WORKLOADS[name].gradient:
        exact = adjoints.reference(case)
        check = partial(adjoints.is_right, case=case, exact=exact)
        solvers = [*map(adjoints.Differentiated, always), *peers]
        solvers = [replace(one, amplification=exact.amplification) for one in solvers]
    else:
        check = lambda output: case.is_solved_by(output[0])
        solvers = [*always, *peers, *[PICARD] * (settings.PLAIN in peers)]

    programs = {solver.name: timing.solve_program(solver, case) for solver in solvers}
    by = {}
    for key, (run, compile_seconds, temporary_states, _) in programs.items():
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


def fastest(row: Row, prefix: str | tuple[str, ...] = RIVALS) -> str | None:
    """The fastest rival that converged and whose name starts so."""
    no_rival = WORKLOADS[row["name"]].no_rival
    names = [
        name
        for name in row["by"]
        if name.startswith(prefix) and settings.method_of(name) != no_rival
    ]
    solved = [name for name in names if row["by"][name]["solved"]]
    return min(solved, key=partial(_seconds, row), default=None)


def speed_up(row: Row, prefix: str | tuple[str, ...] = RIVALS) -> float | None:
    """That solver's time over the default's, which is zero if the default fails."""
    rival = fastest(row, prefix)
    return rival and _seconds(row, rival) / _seconds(row, DEFAULT)


def _mean(ratios: list[float]) -> float:
    return geometric_mean(ratios) if all(ratios) else 0.0


def _mean_target(subject: str, ratios: list[float], least: float) -> Target:
    mean = _mean(ratios)
    slower = sum(ratio < 1 for ratio in ratios)
    text = f"{mean:.2f} in the mean, from {span(ratios)}; "
    text += f"slower on {slower} of {len(ratios)}"
    return Target(subject, f"At least {least} in the mean", text, mean >= least)


def _over_bare_loop(row: Row) -> float:
    """A bare loop that runs out of budget is charged only the time that it ran."""
    return row["by"][BARE]["seconds"] / _seconds(row, DEFAULT)


def _speed_targets(rows: list[Row], kind: str) -> list[Target]:
    maps, bare = f"{kind} cheap maps", list(map(_over_bare_loop, rows))
    best = [speed_up(row) for row in rows if fastest(row)]
    behind = sum(ratio < _WELL_BEHIND for ratio in bare)
    return [
        _mean_target(f"Speed-up over the fastest peer, on {maps}", best, _OVER_FASTEST),
        _mean_target(f"Speed-up over a bare loop, on {maps}", bare, _OVER_BARE),
        Target(
            f"Share of {maps} below {_WELL_BEHIND} of a bare loop's speed",
            "Under a tenth",
            f"{behind} of {len(bare)}",
            10 * behind < len(bare),
        ),
    ]


def _standings(rows: list[Row], kind: str) -> list[Standing]:
    maps = f"{len(rows)} cheap maps" + ", held out" * (kind == "fresh")
    bare = list(map(_over_bare_loop, rows))
    best = [speed_up(row) for row in rows if fastest(row)]
    rival = "The fastest peer on each map"
    return [
        Standing(f"Speed on {maps}, from {span(bare)}", [_mean(bare)], 1, _BARE_LOOP),
        Standing(f"The same, from {span(best)}", [_mean(best)], 1, rival),
    ]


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
    ratios = {row["name"]: speed_up(row) for row in rows if fastest(row)}
    targets, standings = [], []
    for kind, names in [("known", KNOWN), ("fresh", FRESH)]:
        if group := [row for row in rows if row["name"] in names]:
            targets += _speed_targets(group, kind)
            standings += _standings(group, kind)
    picard = [
        _seconds(row, PICARD.name) / _seconds(row, PLAIN)
        for row in rows
        if PICARD.name in row["by"] and row["by"][PLAIN]["solved"]
    ]
    memory = lambda row: row["by"][DEFAULT]["temporary states"]
    states = [
        memory(row)
        for row in rows
        if row["name"] in KNOWN and row["name"].startswith(("stencil", "vmap"))
    ]
    targets += at_most("Time of Picard() / JAXopt's iteration", picard, 1.15)
    if states:
        subject = "Temporary memory on the known stencils and batches, in states"
        targets += at_most(subject, states, _MOST_STATES)

    header = ("Workload", "Default (ms)", "Fastest peer", "Speed-up over it")
    header += ("Over a bare loop", "Over JAXopt's Anderson", "Memory (states)")
    lines = [
        (
            row["name"],
            1e3 * row["by"][DEFAULT]["seconds"],
            fastest(row) and settings.method_of(fastest(row)),
            speed_up(row),
            _over_bare_loop(row),
            speed_up(row, "JAXopt Anderson"),
            memory(row),
        )
        for row in rows
    ]
    details = [table(header, lines), *map(_details, rows)]
    return Report("", details, targets, ratios, standings)
