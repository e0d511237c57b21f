"""Find the peers' fastest settings, so that only those need careful timing.

The clock here is the process's own processor time. It hardly depends on what else the
machine is doing, so the ranking can be kept from one run to the next.
"""

import dataclasses
import logging
import math
import time
from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

import jax
import numpy as np

from benchmarks.measurements.tools import timing
from benchmarks.measurements.tools.peer_cache import PeerCache
from benchmarks.problems.case import Case
from benchmarks.solvers import adjoints, settings
from benchmarks.solvers.fixed_point import JaxoptAnderson, Solver

_CUT_OFF = 2
_ANDERSON_PLACES = 3  # Its settings run close, and one noisy time must not decide.

# JAX prints a traceback for each adjoint of Optimistix that fails.
logging.getLogger("jax._src.callback").setLevel(logging.CRITICAL)


def _trial(run: timing.Run, check: Callable[[Any], bool]) -> tuple[float, float]:
    """Return the seconds to succeed, which may be infinite, and for one evaluation."""
    output, seconds = timing.timed(run, time.process_time)
    if is_solved := check(output):
        # The shorter a run, the noisier its time and the cheaper a repeat.
        for _ in range(
            30 if seconds < 0.005 else 2 if seconds < 0.05 else seconds < 0.5
        ):
            seconds = min(seconds, timing.timed(run, time.process_time)[1])
    evaluations = 1 if output[1] is None else int(np.asarray(output[1]).max())
    return seconds if is_solved else math.inf, seconds / evaluations


def _screen_grid(case: Case, best: float, rate: float) -> dict[str, float]:
    """Time JAXopt's grid, giving a setting the evaluations that twice the best buys.

    They are priced at the least `rate` seen with its history or, for a history's first
    setting, with the next shorter one. So the price errs in the setting's favour.
    """

    @jax.jit
    def solve(solver: Solver, budget: int, *inputs: Any) -> Any:
        one = lambda *problem: solver(case.g, *problem, budget)
        return case.lift(one)(*inputs)

    def run(solver: Solver, budget: int) -> Any:
        inputs = case.x0, case.args, case.target
        return jax.block_until_ready(solve(solver, budget, *inputs))

    seconds = {}
    for history, solvers in groupby(settings.JAXOPT_TIMING_GRID, lambda s: s.history):
        rates: list[float] = []
        for solver in solvers:
            rate = min(rates, default=rate)
            budget = int(min(case.budget, _CUT_OFF * best / rate))
            if budget > history:  # Or else it never mixes.
                if not rates:
                    run(solver, 1)  # To compile.
                trial = partial(run, solver, budget), partial(_solves, case)
                seconds[solver.name], new_rate = _trial(*trial)
                best = min(best, seconds[solver.name])
                rates.append(new_rate)
    return seconds


def _solves(case: Case, output: Any) -> bool:
    return case.is_solved_by(output[0])


def _peers(case: Case) -> list[Solver]:
    scipy = [*settings.SCIPY_ANDERSON.values(), settings.SCIPY_BROYDEN]
    return settings.optimistix(case, (5, 10, 20)) + (scipy if case.is_single else [])


def _screen(case: Case) -> dict[str, float]:
    trial = lambda solver, case: _trial(
        timing.solve_program(solver, case).run, partial(_solves, case)
    )
    plain, rate = trial(settings.PLAIN, case)
    # Whatever needs twice plain iteration's evaluations cannot be the fastest.
    budget = round(min(case.budget, 2 * plain / rate))
    brief = dataclasses.replace(case, budget=budget)
    with case.precision():
        seconds = {settings.PLAIN.name: plain} | _screen_grid(brief, plain, rate)
    return seconds | {peer.name: trial(peer, brief)[0] for peer in _peers(brief)}


def shortlist(seconds: dict[Solver, float]) -> list[Solver]:
    """Keep plain iteration, and each method's best if within twice the fastest."""
    chosen: dict[Any, Solver] = {}
    limit = _CUT_OFF * min(seconds.values())
    for solver in sorted(seconds, key=seconds.__getitem__):
        is_close = seconds[solver] <= limit or solver == settings.PLAIN
        if not (is_close and math.isfinite(seconds[solver])):
            continue
        if not isinstance(solver, JaxoptAnderson):
            chosen.setdefault(settings.method_of(solver.name), solver)
        elif sum(isinstance(key, tuple) for key in chosen) < _ANDERSON_PLACES:
            chosen.setdefault((solver.history, solver.frequency), solver)
    return list(chosen.values())


def _fastest_adjoint(solver: Solver, case: Case) -> str:
    check = partial(adjoints.is_right, case=case, exact=adjoints.reference(case))

    def seconds(adjoint: str) -> float:
        program = timing.solve_program(adjoints.Differentiated(solver, adjoint), case)
        try:
            return _trial(program.run, check)[0]
        except jax.errors.JaxRuntimeError:  # Optimistix raises when its adjoint fails.
            return math.inf

    return min(adjoints.ADJOINTS[settings.library_of(solver.name)], key=seconds)


def finalists(case: Case, gradient: bool, without: str | None = None) -> list[Solver]:
    """Return the peers that are worth timing, fastest first, `without` one method."""
    cache = PeerCache(case)
    seconds = cache.get("screening", _screen, case)
    peers = [settings.PLAIN, *settings.JAXOPT_TIMING_GRID, *_peers(case)]
    peers = [peer for peer in peers if settings.method_of(peer.name) != without]
    if gradient:
        peers = [peer for peer in peers if settings.library_of(peer.name) != "SciPy"]
    best = shortlist({peer: seconds.get(peer.name, math.inf) for peer in peers})
    if not gradient:
        return best
    # The adjoint's work does not depend on the solver that found the fixed point.
    key = lambda peer: f"adjoint of {settings.library_of(peer.name)}"
    return [
        adjoints.Differentiated(
            peer, cache.get(key(peer), _fastest_adjoint, peer, case)
        )
        for peer in best
    ]
