"""Run time on cheap maps, against the fastest peer setting that converges."""

import logging
from functools import partial
from statistics import geometric_mean

import jax

from benchmarks import contest, gradients, parallel, screening, settings
from benchmarks.contest import LIBRARIES, TEXTBOOK, Prefix, Row, fastest, speed_up
from benchmarks.options import Options
from benchmarks.report import Report, Target
from benchmarks.solvers import Solver
from benchmarks.workloads import COURANT, WORKLOADS, Workload

_QUICK = ("stencil 2.5e5, slow", "vmap 256 x 256, slow", "gradient 128 x 256, slow")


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


def _row(workload: Workload, options: Options) -> Row:
    logging.getLogger(__name__).info(workload.name)
    peers = _peers(workload, options)
    by = contest.run(workload.case(), peers, options.rounds, workload.gradient)
    jax.clear_caches()
    return {"name": workload.name, "contraction": workload.contraction, "by": by}


def measure(options: Options) -> list[Row]:
    wanted = [
        workload
        for workload in WORKLOADS
        if options.only in workload.name
        and (workload.name in _QUICK or not options.quick)
    ]
    if not options.quick:
        # Fill the cache on all cores first, so that nothing runs beside the timing.
        screened = [workload for workload in wanted if not workload.smaller]
        for _ in parallel.each(partial(_peers, options=options), screened):
            logging.getLogger(__name__).info("a workload is screened")
    return [_row(workload, options) for workload in wanted]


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


def report(rows: list[Row]) -> Report:
    tables = [contest.summary(rows), *map(contest.details, rows)]
    return Report(_targets(rows), tables, contest.losses(rows))
