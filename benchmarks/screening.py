"""Find each peer's fastest settings, so that only those need careful timing.

The clock here is the process's own processor time. It hardly depends on what else the
machine is doing, so the ranking can be kept from one run to the next.
"""

import dataclasses
import logging
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks import counting, gradients, settings, timing
from benchmarks.cache import PeerCache
from benchmarks.cases import Case
from benchmarks.solvers import JaxoptAnderson, OptimistixIteration, Solver

Check = Callable[[Any], bool]
_PROBE_EVALUATIONS = 30
_CUT_OFF = 1.5
_REPEATS = 2
# Settings of one kind run close, and one noisy time must not decide among them.
_PLACES = {"JAXopt Anderson": 3, "textbook": 2}

# JAX prints a traceback for each adjoint of Optimistix that fails.
logging.getLogger("jax._src.callback").setLevel(logging.CRITICAL)


def _seconds(run: Callable[[], Any], check: Check) -> float:
    try:
        output, seconds = timing.timed(run, time.process_time)
    except jax.errors.JaxRuntimeError:  # Optimistix raises when its adjoint fails.
        return math.inf
    if not check(output):
        return math.inf
    repeats = range(_REPEATS if seconds < 0.5 else 0)
    return min([seconds, *(timing.timed(run, time.process_time)[1] for _ in repeats)])


def _screen(solver: Solver, case: Case, check: Check) -> float:
    return _seconds(timing.solve_program(solver, case).run, check)


def _screen_jaxopt(case: Case, check: Check) -> dict[str, float]:
    """Time the grid, cutting each setting off once it is well behind the best."""

    @jax.jit
    def solve(solver: Solver, budget: int, *inputs: Any) -> Any:
        return case.over_members(lambda *one: solver(case.g, *one, budget))(*inputs)

    def runner(solver: Solver, budget: int, target: Any) -> Callable[[], Any]:
        inputs = (solver, budget, case.x0, case.args, target)
        return case.precision()(lambda: jax.block_until_ready(solve(*inputs)))

    seconds: dict[str, float] = {}
    probes: dict[Any, float] = {}
    for solver in settings.JAXOPT_TIMING_GRID:
        work = _work_of(solver)
        if work not in probes:
            # A large ridge keeps the probe finite, and a zero target keeps it going.
            steady = dataclasses.replace(solver, ridge=1.0)
            probe = runner(steady, _PROBE_EVALUATIONS, 0 * case.target)
            probe()
            probes[work] = timing.timed(probe, time.process_time)[1]
        allowed = _CUT_OFF * min(seconds.values(), default=math.inf)
        budget = int(min(case.budget, allowed / probes[work] * _PROBE_EVALUATIONS))
        seconds[solver.name] = _seconds(runner(solver, budget, case.target), check)
    return seconds


def _work_of(solver: Solver) -> Any:
    """What decides the time of an evaluation; JAXopt's ridge does not."""
    if isinstance(solver, JaxoptAnderson):
        return solver.history, solver.frequency
    return solver.name


def fastest_of_each_kind(seconds: dict[Solver, float]) -> list[Solver]:
    """Keep the fastest converging settings of each kind, all fastest first."""
    chosen: dict[Any, Solver] = {}
    for solver in sorted(seconds, key=seconds.__getitem__):
        kind = settings.kind_of(solver.name)
        taken = sum(settings.kind_of(other.name) == kind for other in chosen.values())
        if math.isfinite(seconds[solver]) and taken < _PLACES.get(kind, 1):
            chosen.setdefault(_work_of(solver), solver)
    return list(chosen.values())


def _screening_budget(case: Case) -> int:
    """Whatever needs twice plain iteration's evaluations cannot be the fastest."""
    x, count = timing.solve_program(settings.JAXOPT_ITERATION, case).run()
    twice = 2 * int(np.asarray(count).max())
    return min(twice, case.budget) if case.is_solved_by(x) else case.budget


def _fastest_adjoint(solver: Solver, case: Case) -> str:
    check = partial(gradients.is_right, case=case, exact=gradients.reference(case))
    return min(
        gradients.ADJOINTS[settings.library_of(solver.name)],
        key=lambda name: _screen(gradients.Differentiated(solver, name), case, check),
    )


def _with_adjoints(solvers: list[Solver], case: Case, cache: PeerCache) -> list[Solver]:
    # The adjoint's work does not depend on the solver that found the fixed point.
    adjoints = {
        settings.library_of(plain.name): cache.get(
            f"adjoint of {plain.name}", _fastest_adjoint, plain, case
        )
        for plain in (settings.JAXOPT_ITERATION, OptimistixIteration())
    }
    return [
        gradients.Differentiated(solver, adjoints.get(settings.library_of(solver.name)))
        for solver in solvers
    ]


def finalists(case: Case, gradient: bool, textbook: bool = True) -> list[Solver]:
    """Return the best converging settings of each kind of peer, fastest first."""
    cache, check = PeerCache(case), lambda output: case.is_solved_by(output[0])
    budget = cache.get("screening budget", _screening_budget, case)
    brief = dataclasses.replace(case, budget=budget)
    peers = [*settings.other_peers(case), settings.SHORT_NEWTON]
    peers += settings.textbook() if textbook else []
    if gradient:
        peers = [peer for peer in peers if settings.library_of(peer.name) != "SciPy"]
    screen = partial(_screen, case=brief, check=check)
    seconds = {
        peer: cache.get(f"seconds of {counting.cache_key(peer)}", screen, peer)
        for peer in peers
    }
    grid = cache.get("seconds of JAXopt's grid", _screen_jaxopt, brief, check)
    seconds |= {peer: grid[peer.name] for peer in settings.JAXOPT_TIMING_GRID}
    best = fastest_of_each_kind(seconds)
    return _with_adjoints(best, case, cache) if gradient else best
