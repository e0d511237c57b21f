"""Which fixed point each solver ends at, on maps that have several."""

from collections import Counter
from functools import partial
from statistics import geometric_mean
from typing import Any

from benchmarks.measurements.tools import counting
from benchmarks.measurements.tools.options import Options
from benchmarks.measurements.tools.peer_cache import PeerCache
from benchmarks.problems import several_fixed_points as maps
from benchmarks.problems.case import BUDGET, Case
from benchmarks.reporting.report import Report, Standing, Target, table
from benchmarks.solvers import settings
from benchmarks.solvers.fixed_point import JaxoptAnderson, Solver

Row = dict[str, Any]
DEFAULT = settings.DEFAULT.name
TOLERANCE = {"float32": 1e-5, "float64": 1e-9}
ENDINGS = (
    "plain iteration's point",
    "another stable point",
    "repelling point",
    "fails",
)
_PEERS = [
    settings.PLAIN,
    settings.NAMED["SQUAREM"],
    settings.JAXOPT_DEFAULT,
    *(
        JaxoptAnderson(history, frequency, ridge)
        for history in (5, 20)
        for frequency in (1, 3)
        for ridge in (1e-12, 1e-30)
    ),
    settings.SCIPY_ANDERSON[5],
    settings.SCIPY_ANDERSON[20],
    settings.SCIPY_BROYDEN,
]


def _ending(solver: Solver, case: Case, family: str, seed: int) -> Row:
    x, count = counting.attempt(solver, case)
    verdict = maps.judge(family, seed, x) if count else None
    if not (verdict and verdict.is_fixed):
        return {"ending": "fails", "evaluations": None}
    index = 2 if verdict.repels else 0 if verdict.is_plain_limit else 1
    return {"ending": ENDINGS[index], "evaluations": count}


def _rows(family: str, ours: list[Solver], peers: list[Solver]) -> list[Row]:
    rows = []
    for dtype, tolerance in TOLERANCE.items():
        for seed in maps.SEEDS:
            target = tolerance * maps.size_of(family, seed)
            case = Case.of(maps.FAMILIES[family](seed), dtype, target=target)
            run, cache = (case, family, seed), PeerCache(case)
            by = {solver.name: _ending(solver, *run) for solver in ours}
            by |= {one.name: cache.get(one.name, _ending, one, *run) for one in peers}
            rows.append({"family": family, "dtype": dtype, "seed": seed, "by": by})
    return rows


def measure(options: Options) -> list[Row]:
    families = options.choose(sorted(maps.FAMILIES), {"epidemic"}, maps.HELD_OUT)
    peers = [settings.JAXOPT_DEFAULT] if options.quick else _PEERS
    return options.gather(
        partial(_rows, ours=[settings.DEFAULT], peers=peers), families
    )


def _tally(rows: list[Row], name: str) -> list[int]:
    counts = Counter(row["by"][name]["ending"] for row in rows)
    return [counts[ending] for ending in ENDINGS]


def _wrong(rows: list[Row], name: str) -> int:
    return sum(_tally(rows, name)[2:])


def _solver_table(rows: list[Row], names: list[str]) -> str:
    def line(name: str) -> list[Any]:
        counts = (row["by"][name]["evaluations"] or BUDGET for row in rows)
        return [name, *_tally(rows, name), geometric_mean(counts)]

    header = (f"Of {len(rows)} runs", *map(str.capitalize, ENDINGS), "Evaluations")
    return table(header, map(line, names))


def _target(label: str, rows: list[Row]) -> Target:
    *_, repelling, failed = _tally(rows, DEFAULT)
    return Target(
        f"Which fixed point, {label}",
        "At most 1% repel or fail",
        f"{repelling} repel and {failed} fail, of {len(rows)}",
        repelling + failed <= 0.01 * len(rows),
    )


def _standing(rows: list[Row]) -> Standing:
    same = lambda name: _tally(rows, name)[0]
    peer = max(filter(settings.is_accelerated_peer, rows[0]["by"]), key=same)
    measure = f"Runs that end at plain iteration's fixed point, of {len(rows)}"
    return Standing(measure, [same(DEFAULT)], same(peer), settings.method_of(peer))


def report(rows: list[Row]) -> Report:
    ranked = sorted(rows[0]["by"], key=partial(_wrong, rows))
    best: dict[str, str] = {}
    for name in (DEFAULT, *ranked):
        best.setdefault(settings.method_of(name), name)
    families: dict[str, list[Row]] = {}
    sets: dict[str, list[Row]] = {}
    for row in rows:
        label = "held out" if row["family"] in maps.HELD_OUT else "tuning"
        families.setdefault(f"{row['family']} ({label})", []).append(row)
        sets.setdefault(label, []).append(row)
    by_family = [
        (family, *("{2} / {3}".format(*_tally(group, name)) for name in best.values()))
        for family, group in families.items()
    ]
    return Report(
        _solver_table(rows, list(best.values())),
        [_solver_table(rows, ranked), table(("Repel / fail", *best), by_family)],
        [_target(*group) for group in sets.items()],
        {
            method: dict(zip(ENDINGS, _tally(rows, name), strict=True))
            for method, name in best.items()
        },
        [_standing(rows)],
    )
