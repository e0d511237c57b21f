"""Problems solved and evaluations needed, on the evaluation suite."""

from collections.abc import Collection
from functools import partial
from itertools import groupby
from statistics import geometric_mean
from typing import Any

from benchmarks.measurements.tools import counting
from benchmarks.measurements.tools.options import Options
from benchmarks.measurements.tools.peer_cache import PeerCache
from benchmarks.problems import evaluation_suite as suite
from benchmarks.problems import stability
from benchmarks.problems.case import REDUCTION, Case
from benchmarks.reporting.report import Report, Standing, Target, at_most, table
from benchmarks.solvers import settings
from benchmarks.solvers.fixed_point import Solver

Row = dict[str, Any]

DEFAULT, FRUGAL = OURS = settings.DEFAULT.name, settings.FRUGAL_NAME
PER_CASE = "Best JAXopt or SciPy setting for each case"
_QUICK = {"sinkhorn/0.05"}
_HARD = ("value-iteration/", "mean-field/ising-ordered")


def _peers(name: str, case: Case, quick: bool) -> list[Solver]:
    if quick:
        return [settings.PLAIN, settings.JAXOPT_TUNED, settings.SCIPY_ANDERSON[20]]
    peers = [settings.PLAIN, *settings.JAXOPT_GRID, *settings.SCIPY_GRID]
    if name in suite.FRESH:
        return peers
    return [*peers, *settings.optimistix(case), *settings.NAMED.values()]


def _peer_counts(name: str, case: Case, quick: bool) -> dict[str, int | None]:
    cache = PeerCache(case)
    count = lambda peer: {"evaluations": counting.attempt(peer, case)[1]}
    return {
        peer.name: cache.get(peer.name, count, peer)["evaluations"]
        for peer in _peers(name, case, quick)
    }


def _row(name: str, dtype: str, quick: bool) -> Row:
    case = suite.case(name, dtype)
    counts, repelled = _peer_counts(name, case, quick), []
    for solver in (settings.DEFAULT, settings.frugal()):
        x, counts[solver.name] = counting.attempt(solver, case)
        answer = case.g, stability.flat(x), case.x0, case.args
        if counts[solver.name] and stability.examine(*answer)[1]:
            repelled.append(solver.name)
    row = {"problem": name, "dtype": dtype, "budget": case.budget}
    return row | {"counts": counts, "repelled": repelled}


def _rows(names: list[str], quick: bool) -> list[Row]:
    return [_row(name, dtype, quick) for name in names for dtype in REDUCTION]


def measure(options: Options) -> list[Row]:
    names = options.choose(sorted(suite.PROBLEMS), _QUICK, suite.FRESH)
    # A family stays together, because its problems share compiled solvers.
    families = [
        list(group)
        for family, group in groupby(names, suite.family_of)
        if family != "logistic" or suite.has_data()
    ]
    return options.gather(partial(_rows, quick=options.quick), families)


def _best_peer(row: Row, libraries: Collection[str] = ("JAXopt", "SciPy")) -> str:
    names = (name for name in row["counts"] if settings.library_of(name) in libraries)
    return min(names, key=partial(_cost, row))


def _count(row: Row, name: str) -> int | None:
    return row["counts"].get(_best_peer(row) if name == PER_CASE else name)


def _cost(row: Row, name: str) -> int:
    return _count(row, name) or row["budget"]


def mean_cost(rows: list[Row], name: str) -> float:
    """The geometric mean of the evaluations, where a failure costs the budget."""
    return geometric_mean(_cost(row, name) for row in rows)


def _ratio(rows: list[Row], name: str, rival: str) -> float:
    return mean_cost(rows, name) / mean_cost(rows, rival)


def _best_settings(rows: list[Row]) -> list[str]:
    """Name each method's best single setting on these cases, the best method first."""
    names = dict.fromkeys(name for row in rows for name in row["counts"])
    best: dict[str, str] = {}
    for name in sorted(names, key=partial(mean_cost, rows)):
        best.setdefault(settings.method_of(name), name)
    return list(best.values())


def strongest_peer(rows: list[Row]) -> str:
    """The single setting of another library with the least mean on these cases."""
    return next(name for name in _best_settings(rows) if not name.startswith("jaxaap"))


def _split(rows: list[Row], sets: dict[str, Collection[str]]) -> dict[str, list[Row]]:
    groups = {
        label: [row for row in rows if row["problem"] in names]
        for label, names in sets.items()
    }
    return {label: group for label, group in groups.items() if group}


def _targets(rows: list[Row], groups: dict[str, list[Row]]) -> list[Target]:
    targets = []
    for label, group in groups.items():
        for name in OURS:
            failed = sum(not _count(row, name) for row in group)
            repelled = sum(name in row["repelled"] for row in group)
            found = f"{failed} fail and {repelled} repel, of {len(group)}"
            met = not failed + repelled
            targets.append(
                Target(f"{name}, {label}", "None fails or repels", found, met)
            )
        subject = f"Evaluations, {label}: {{}} / {{}}"
        for name, rival in [(DEFAULT, strongest_peer(group)), (FRUGAL, PER_CASE)]:
            targets += at_most(
                subject.format(name, rival), [_ratio(group, name, rival)], 1
            )
    for prefix in _HARD:
        ratios = [
            _ratio([row], DEFAULT, _best_peer(row, ("JAXopt", "SciPy", "Optimistix")))
            for row in rows
            if row["problem"].startswith(prefix)
        ]
        targets += at_most(f"Default / best peer, {prefix.strip('/')}", ratios, 2)
    return targets


def _solver_table(groups: dict[str, list[Row]], names: list[str]) -> str:
    header, lines = ["Solver"], [[name] for name in names]
    for label, group in groups.items():
        header += [f"Solved of {len(group)} {label}", "Evaluations"]
        for line in lines:
            solved = sum(bool(_count(row, line[0])) for row in group)
            has_run = line[0] == PER_CASE or line[0] in group[0]["counts"]
            line += [solved, mean_cost(group, line[0])] if has_run else [None, None]
    return table(header, lines)


def _case_table(label: str, rows: list[Row]) -> str:
    rival = strongest_peer(rows)
    lines = [
        [
            f"{row['problem']}, {row['dtype']}",
            *(
                f"{_count(row, name) or '-'}{' (repels)' * (name in row['repelled'])}"
                for name in (*OURS, rival, settings.PLAIN.name, PER_CASE)
            ),
            _best_peer(row),
        ]
        for row in rows
    ]
    header = (f"Case, {label}", "Default", '`goal="evaluations"`', rival)
    return table((*header, "Plain iteration", "Best peer", "Its setting"), lines)


def _standings(rows: list[Row]) -> list[Standing]:
    rival = strongest_peer(rows)
    peer = f"{settings.method_of(rival)}, at its best single setting"
    default, frugal = ([_ratio(rows, rival, name)] for name in OURS)
    return [
        Standing(f"Speed in evaluations, mean of {len(rows)} cases", default, 1, peer),
        Standing('The same, with `Auto(goal="evaluations")`', frugal, 1, "Likewise"),
    ]


def report(rows: list[Row]) -> Report:
    groups = _split(rows, {"known": suite.KNOWN, "fresh": suite.FRESH})
    rivals = {label: strongest_peer(group) for label, group in groups.items()}
    ranked = _best_settings(next(iter(groups.values())))
    peers = [name for name in ranked if not name.startswith("jaxaap")]
    peers = [name for name in peers if name != "Optimistix iteration"]
    shown = list(dict.fromkeys([*OURS, PER_CASE, *rivals.values(), *peers]))
    every = list(
        dict.fromkeys([PER_CASE, *ranked, *shown, settings.JAXOPT_DEFAULT.name])
    )
    savings, over_plain = {}, {}
    for label, group in groups.items():
        for family, cases in groupby(
            group, lambda row: suite.family_of(row["problem"])
        ):
            name = family + " (fresh)" * (label == "fresh")
            cases = list(cases)
            savings[name] = _ratio(cases, rivals[label], DEFAULT)
            over_plain[name] = _ratio(cases, settings.PLAIN.name, DEFAULT)
    return Report(
        _solver_table(groups, shown),
        [
            _solver_table(groups, every),
            *(_case_table(*group) for group in groups.items()),
        ],
        _targets(rows, groups),
        {
            "rivals": list(map(settings.method_of, rivals.values())),
            "by family": savings,
            "over plain iteration": over_plain,
            "over a tuned peer": _ratio(rows, DEFAULT, PER_CASE),
        },
        _standings(next(iter(groups.values()))),
    )
