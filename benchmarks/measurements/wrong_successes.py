"""How often each solver reports success with another answer than plain iteration's."""

from collections import Counter
from functools import partial
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np

from benchmarks.measurements.tools.options import Options
from benchmarks.measurements.tools.peer_cache import PeerCache
from benchmarks.problems.case import BUDGET, Case
from benchmarks.problems.same_answer import FAMILIES, TOLERANCE, Sample, sample
from benchmarks.reporting.report import Report, Standing, Target, table
from benchmarks.solvers import self_reports, settings

Row = dict[str, Any]
Runs = list[tuple[str, int]]  # The outcome and the evaluations of each draw.

DEFAULT = settings.DEFAULT.name
RIGHT, WRONG, FAILS = OUTCOMES = ("right success", "wrong success", "failure")
DRAWS = 50
_FIRST_SEED = 10_000  # The tests draw from zero on.
# The peers' tolerances, beside the size of the answer.
_RTOLS = {
    "float32": (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-10),
    "float64": (1e-6, 1e-8, 1e-10, 1e-12, 1e-14, 1e-17),
}

_solve = jax.jit(lambda solver, *problem: solver(*problem), static_argnums=1)


def _sizes(drawn: Sample) -> list[np.ndarray]:
    """The limits' sizes. A zero takes the floor's, or else that of the least entry."""
    dtype = drawn.x0.dtype
    sizes = (drawn.allowed / TOLERANCE[dtype.name]).astype(dtype)
    return [np.maximum(size, size[size > 0].min()) for size in sizes]


def runs(solver: Any, g: Any, drawn: Sample, rtols: tuple[float, ...]) -> list[Runs]:
    """Solve each draw alone, at each tolerance, and judge what the solver reports."""
    solve, dtype = partial(_solve, solver, g), drawn.x0.dtype
    problems = list(zip(drawn.x0, _sizes(drawn), *drawn.args, strict=True))

    def at(rtol: Any) -> Runs:
        answers = [solve(x0, tuple(args), rtol, size) for x0, size, *args in problems]
        x, success, counts = map(np.stack, zip(*answers, strict=True))
        outcomes = np.where(success, np.where(drawn.is_right(x), RIGHT, WRONG), FAILS)
        return list(zip(outcomes.tolist(), counts.tolist(), strict=True))

    with jax.enable_x64(dtype == "float64"):
        return [at(dtype.type(rtol)) for rtol in rtols]


def _row(family: str, dtype: str, peers: list[str]) -> Row:
    g, drawn = FAMILIES[family].g, sample(family, dtype, DRAWS, _FIRST_SEED)
    by = {DEFAULT: runs(self_reports.DEFAULT, g, drawn, (0,))}
    judge = drawn.limit, drawn.allowed
    cache = PeerCache(Case(dtype, jax.vmap(g), drawn.x0, drawn.args, judge, BUDGET))
    for name in peers:
        trial = self_reports.PEERS[name], g, drawn, _RTOLS[dtype]
        by[name] = cache.get(f"{name} at {_RTOLS[dtype]}", runs, *trial)
    return {"family": family, "dtype": dtype, "by": by}


def _rows(family: str, quick: bool) -> list[Row]:
    if quick:
        return [_row(family, "float32", [settings.PLAIN.name])]
    return [_row(family, dtype, list(self_reports.PEERS)) for dtype in TOLERANCE]


def measure(options: Options) -> list[Row]:
    families = options.choose(FAMILIES, {"epidemic"})
    return options.gather(partial(_rows, quick=options.quick), families)


def _tally(found: Runs) -> list[int]:
    counts = Counter(outcome for outcome, _ in found)
    return [counts[outcome] for outcome in OUTCOMES]


def _evaluations(found: Runs) -> float:
    return geometric_mean(BUDGET if end == FAILS else count for end, count in found)


def _rank(found: Runs) -> tuple[int, int, float]:
    right, wrong, _ = _tally(found)
    return -right, wrong, _evaluations(found)


def _at_best(rows: list[Row], method: str) -> Runs:
    """Give each family and precision the setting that is right most often on it."""
    tried = lambda row: (
        found
        for name, by_tolerance in row["by"].items()
        if settings.method_of(name) == method
        for found in by_tolerance
    )
    return [run for row in rows for run in min(tried(row), key=_rank)]


def _by_family(rows: list[Row], methods: list[str]) -> str:
    def line(row: Row) -> list[str]:
        cells = (
            "{} / {} / {} ({:.0f})".format(*_tally(found), _evaluations(found))
            for found in map(partial(_at_best, [row]), methods)
        )
        return [f"{row['family']}, {row['dtype']}", *cells]

    return table(("Right / wrong / failed (evaluations)", *methods), map(line, rows))


def report(rows: list[Row]) -> Report:
    methods = list(dict.fromkeys(map(settings.method_of, rows[0]["by"])))
    best = {method: _at_best(rows, method) for method in methods}
    wrong = {method: _tally(found)[1] for method, found in best.items()}
    total, failed = len(best[DEFAULT]), _tally(best[DEFAULT])[2]
    header = (f"Of {total:,} runs", *map(str.capitalize, OUTCOMES), "Evaluations")
    lines = [
        (name, *_tally(found), _evaluations(found)) for name, found in best.items()
    ]
    subject = "Successes with another answer than plain iteration's"
    measured = f"{wrong[DEFAULT]} of {total:,}, and {failed} fail"
    right = {method: _tally(found)[0] for method, found in best.items()}
    peers = sorted(filter(settings.is_accelerated_peer, methods), key=right.get)
    standing = lambda peer: Standing(
        f"Runs with plain iteration's answer in every entry, of {total:,}",
        [right[DEFAULT]],
        right[peer],
        f"{peer}. Wrong successes: {wrong[peer]}, and jaxaap {wrong[DEFAULT]}",
    )
    return Report(
        table(header, lines),
        [_by_family(rows, methods)],
        [Target(subject, "None", measured, not wrong[DEFAULT])],
        standings=list(map(standing, peers[-1:])),
    )
