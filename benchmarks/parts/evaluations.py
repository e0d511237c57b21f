"""Problems solved and evaluations needed, on the suite."""

import logging
from functools import partial
from itertools import groupby
from statistics import geometric_mean
from typing import Any

from benchmarks import counting, parallel, settings, suite
from benchmarks.cache import PeerCache
from benchmarks.cases import Case
from benchmarks.options import Options
from benchmarks.report import Report, Target, table
from benchmarks.solvers import Solver

Row = dict[str, Any]

DEFAULT = settings.DEFAULT.name
ITERATION = settings.JAXOPT_ITERATION.name
PER_CASE = "JAXopt Anderson, best setting for each case"
_QUICK = frozenset({"deq/tanh-symmetric", "sinkhorn/0.05", "relaxation/bratu"})
_MUST_MATCH = ("iteration", "picard", "anderson", "aap")
_LOSS = 1.5


def _peers(case: Case, options: Options) -> list[Solver]:
    if options.quick:
        return [
            settings.JAXOPT_ITERATION,
            settings.JAXOPT_DEFAULT,
            settings.JAXOPT_TUNED,
        ]
    if options.rivals_only:
        return [settings.JAXOPT_ITERATION, *settings.JAXOPT_GRID]
    return settings.JAXOPT_GRID + settings.other_peers(case) + settings.textbook()


def _row(case: Case, options: Options) -> Row:
    cache = PeerCache(case)
    outcomes = {DEFAULT: counting.attempt(settings.DEFAULT, case)}
    for peer in _peers(case, options):
        key = counting.cache_key(peer)
        outcomes[peer.name] = cache.get(key, counting.attempt, peer, case)
    counts = {name: outcome["evaluations"] for name, outcome in outcomes.items()}
    solved = [counts[name] for name in _jaxopt_settings(counts) if counts[name]]
    return {
        "problem": case.name,
        "dtype": case.dtype,
        "budget": case.budget,
        "counts": counts | {PER_CASE: min(solved, default=None)},
        "not finite": [name for name in outcomes if not outcomes[name]["finite"]],
    }


def _rows(names: frozenset[str], options: Options) -> list[Row]:
    return [_row(case, options) for case in suite.cases(names)]


def measure(options: Options) -> list[Row]:
    names = frozenset(suite.PROBLEMS) if options.held_out else suite.TUNING
    names = _QUICK if options.quick else names
    wanted = sorted(name for name in names if options.only in name)
    # A family stays together, because its problems share compiled solvers.
    families = [frozenset(group) for _, group in groupby(wanted, suite.family_of)]
    rows = []
    for family in parallel.each(partial(_rows, options=options), families):
        rows += family
        logging.getLogger(__name__).info("%d cases counted", len(rows))
    return rows


def _jaxopt_settings(counts: dict[str, Any]) -> list[str]:
    return [name for name in counts if name.startswith("JAXopt Anderson(")]


def _cost(row: Row, name: str) -> int:
    return row["counts"].get(name) or row["budget"]


def mean_cost(rows: list[Row], name: str) -> float:
    """The geometric mean of the evaluations, where a failure costs the budget."""
    return geometric_mean(_cost(row, name) for row in rows)


def best_settings(rows: list[Row]) -> dict[str, str]:
    """Name each method's best single setting on these cases, the best method first."""
    names = dict.fromkeys(name for row in rows for name in row["counts"])
    best: dict[str, str] = {}
    for name in sorted(names, key=lambda name: mean_cost(rows, name)):
        best.setdefault(settings.method_of(name), name)
    return best


def split(rows: list[Row]) -> dict[str, list[Row]]:
    sets = {"tuning": suite.TUNING, "held out": suite.HELD_OUT}
    groups = {
        label: [row for row in rows if row["problem"] in names]
        for label, names in sets.items()
    }
    return {label: group for label, group in groups.items() if group}


def _rival_solves(row: Row) -> bool:
    return any(
        count and any(word in name.split(" ", 1)[1].lower() for word in _MUST_MATCH)
        for name, count in row["counts"].items()
    )


def _targets(label: str, rows: list[Row]) -> list[Target]:
    required = [row for row in rows if _rival_solves(row)]
    solved = sum(bool(row["counts"][DEFAULT]) for row in required)
    not_finite = sum(DEFAULT in row["not finite"] for row in rows)
    single = best_settings(rows)["JAXopt Anderson"]
    to_single, to_each = (
        mean_cost(rows, DEFAULT) / mean_cost(rows, name) for name in (single, PER_CASE)
    )
    ratios = [_cost(row, DEFAULT) / _cost(row, PER_CASE) for row in rows]
    return [
        Target(
            f"Robustness, {label}",
            "Solves all that Picard or any Anderson setting solves; no NaN",
            f"{solved} of {len(required)}; {not_finite} not finite",
            solved == len(required) and not not_finite,
        ),
        Target(
            f"Evaluations, {label}",
            "At most 0.90 of JAXopt's best single setting",
            f"{to_single:.2f} of {single}; {to_each:.2f} of its best for each case",
            to_single <= 0.9,
        ),
        Target(
            f"Worst case, {label}",
            "At most twice JAXopt's best for that case",
            f"{max(ratios):.2f} times; {sum(ratio > 2 for ratio in ratios)} above 2",
            max(ratios) <= 2,
        ),
    ]


def _solver_table(rows: list[Row]) -> str:
    named = (settings.JAXOPT_DEFAULT.name, settings.JAXOPT_TUNED.name)
    names = dict.fromkeys([*best_settings(rows).values(), *named])
    groups = split(rows)
    header = ["Solver"]
    for label, group in groups.items():
        header += [f"Solved of {len(group)}, {label}", f"Evaluations, {label}"]

    def line(name: str) -> list[Any]:
        cells: list[Any] = [name]
        for group in groups.values():
            solved = sum(bool(row["counts"].get(name)) for row in group)
            cells += [solved, mean_cost(group, name)]
        return [*cells, sum(name in row["not finite"] for row in rows)]

    ranked = sorted(names, key=lambda name: mean_cost(rows, name))
    return table([*header, "Not finite"], map(line, ranked))


def _problem_table(label: str, rows: list[Row]) -> str:
    single = best_settings(rows)["JAXopt Anderson"]
    problems: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        problems.setdefault(row["problem"], []).append(row["counts"])
    lines = [
        [problem]
        + [
            " / ".join(str(counts[name] or "-") for counts in precisions)
            for name in (DEFAULT, single, PER_CASE, ITERATION)
        ]
        for problem, precisions in problems.items()
    ]
    header = (
        f"Problem, {label}",
        "Default",
        single,
        "JAXopt's best",
        "Plain iteration",
    )
    return table(header, lines)


def _losses(rows: list[Row]) -> list[str]:
    lines = []
    for row in rows:
        counts = {name: count for name, count in row["counts"].items() if count}
        winner = min(counts, key=counts.__getitem__, default=None)
        if winner and counts.get(DEFAULT, float("inf")) > _LOSS * counts[winner]:
            case = f"{row['problem']}, {row['dtype']}"
            lines.append((case, counts.get(DEFAULT, "fails"), winner, counts[winner]))
    header = ("Case", "Default's evaluations", "Best solver for it", "Its evaluations")
    return [table(header, lines)] if lines else []


def report(rows: list[Row]) -> Report:
    groups = split(rows).items()
    return Report(
        [target for group in groups for target in _targets(*group)],
        [_solver_table(rows), *(_problem_table(*group) for group in groups)],
        _losses(rows),
    )
