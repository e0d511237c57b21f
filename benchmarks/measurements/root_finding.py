"""Systems solved and evaluations needed, on the 23 classic systems f(x) = 0."""

from functools import partial
from statistics import median
from typing import Any

import jax
import numpy as np

from benchmarks.measurements.tools.options import Options
from benchmarks.measurements.tools.peer_cache import PeerCache
from benchmarks.problems.case import BUDGET, Case
from benchmarks.problems.classic_systems import SYSTEMS
from benchmarks.reporting.report import Report, Standing, Target, table
from benchmarks.solvers.root_finders import OURS, PEERS

Row = dict[str, Any]
TARGET = 1e-7
STARTS = ("standard start", "ten times as far")
_GOALS = dict.fromkeys(OURS, 22)


def _count(solver: Any, f: Any, x0: np.ndarray) -> int | None:
    x, count = solver(f, x0, TARGET, BUDGET)
    is_root = np.linalg.norm(jax.jit(f)(x)) <= 1.01 * TARGET  # Less rounding.
    return int(count) if is_root and count <= BUDGET else None


@jax.enable_x64()
def _system_rows(name: str, ours: dict[str, Any], peers: dict[str, Any]) -> list[Row]:
    f, x0, _ = SYSTEMS[name]
    # More, Garbow and Hillstrom move a start at zero to ten in each unknown.
    far = 10 * (x0 if x0.any() else np.ones_like(x0))
    rows = []
    for label, start in zip(STARTS, (x0, far), strict=True):
        cache = PeerCache(Case("float64", f, start, (), TARGET, BUDGET))
        by = {key: _count(solver, f, start) for key, solver in ours.items()}
        by |= {key: cache.get(key, _count, one, f, start) for key, one in peers.items()}
        rows.append({"system": name, "start": label, "by": by})
    return rows


def _rows(name: str, quick: bool) -> list[Row]:
    return _system_rows(name, OURS, dict(list(PEERS.items())[: 3 if quick else None]))


def measure(options: Options) -> list[Row]:
    names = options.choose(SYSTEMS, {"boggs"})
    return options.gather(partial(_rows, quick=options.quick), names)


def report(rows: list[Row]) -> Report:
    names, total = list(rows[0]["by"]), len(rows) // len(STARTS)
    groups = [[row for row in rows if row["start"] == start] for start in STARTS]
    counts = lambda group, name: [row["by"][name] for row in group if row["by"][name]]
    solved = {name: len(counts(groups[0], name)) for name in names}

    header, lines = ["Solver"], [[name] for name in names]
    for start, group in zip(STARTS, groups, strict=True):
        header += [f"Solved of {total}, {start}", "Median evaluations"]
        for line in lines:
            found = counts(group, line[0])
            line += [len(found), f"{median(found):g}" if found else None]
    by_system = [
        [near["system"]]
        + [f"{near['by'][name] or '-'} / {far['by'][name] or '-'}" for name in names]
        for near, far in zip(*groups, strict=True)
    ]
    targets = [
        Target(
            f"Classic systems, {name}",
            f"At least {goal} of {len(SYSTEMS)}",
            f"{solved[name]} of {total}",
            total - solved[name] <= len(SYSTEMS) - goal,
        )
        for name, goal in _GOALS.items()
    ]
    ours, peer = names[0], max((u for u in names if u in PEERS), key=solved.get)
    measure = f"Classic systems that `find_root` solves, of {total}"
    return Report(
        table(header, lines),
        [table(("Standard / far start", *names), by_system)],
        targets,
        standings=[Standing(measure, [solved[ours]], solved[peer], peer)],
    )
