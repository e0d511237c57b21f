"""Find each peer's fastest settings, so that only those need careful timing."""

import math
from collections.abc import Callable
from typing import Any

import jax

from benchmarks import gradients, settings, timing
from benchmarks.cache import PeerCache
from benchmarks.cases import Case
from benchmarks.solvers import Solver

Check = Callable[[Any], bool]
_PROBE_EVALUATIONS = 20
# Many settings of the grid run close, and one noisy time must not decide among them.
_ANDERSON_PLACES = 3


def checker(case: Case, gradient: bool) -> Check:
    """Return the test of a solver's output: its residual, and any gradient's error."""
    exact = gradients.reference(case) if gradient else None

    def check(output: Any) -> bool:
        return case.is_solved_by(output[0]) and (
            exact is None
            or gradients.relative_error(output[-1], exact) <= gradients.LARGEST_ERROR
        )

    return check


def _seconds(run: Callable[[], Any], check: Check) -> float:
    try:
        output, seconds = timing.timed(run)
    except jax.errors.JaxRuntimeError:  # Optimistix raises when its adjoint fails.
        return math.inf
    if not check(output):
        return math.inf
    repeats = 2 if seconds < 1 else 0
    return min([seconds, *(timing.timed(run)[1] for _ in range(repeats))])


def _screen(solvers: list[Solver], case: Case, check: Check) -> dict[str, float]:
    return {
        solver.name: _seconds(timing.solve_program(solver, case).run, check)
        for solver in solvers
    }


def _screen_jaxopt(case: Case, check: Check) -> dict[str, float]:
    """Time the grid, cutting a setting off at twice the best time so far."""

    @jax.jit
    def solve(solver: Solver, budget: int, *inputs: Any) -> Any:
        return case.over_members(lambda *one: solver(case.g, *one, budget))(*inputs)

    def runner(solver: Solver, budget: int) -> Callable[[], Any]:
        inputs = (solver, budget, case.x0, case.args, case.target)
        return case.precision()(lambda: jax.block_until_ready(solve(*inputs)))

    seconds: dict[str, float] = {}
    for solver in settings.JAXOPT_TIMING_GRID:
        probe = _seconds(runner(solver, _PROBE_EVALUATIONS), lambda _: True)
        best = min(seconds.values(), default=math.inf)
        budget = int(min(case.budget, 2 * best / probe * _PROBE_EVALUATIONS))
        seconds[solver.name] = _seconds(runner(solver, budget), check)
    return seconds


def _best_of_each_method(
    solvers: list[Solver], seconds: dict[str, float]
) -> list[Solver]:
    best, methods = [], []
    for solver in sorted(solvers, key=lambda solver: seconds[solver.name]):
        method = settings.method_of(solver.name)
        places = _ANDERSON_PLACES if method == "JAXopt Anderson" else 1
        if math.isfinite(seconds[solver.name]) and methods.count(method) < places:
            best.append(solver)
            methods.append(method)
    return best


def finalists(case: Case, gradient: bool, reuse: bool) -> list[Solver]:
    """Return the best converging settings of each peer method, fastest first."""
    cache = PeerCache(case, reuse)
    peers, check = settings.other_peers(case), checker(case, gradient=False)
    if gradient:
        peers = [peer for peer in peers if gradients.variants(peer)]
    seconds = cache.get(
        "seconds", lambda: _screen(peers, case, check) | _screen_jaxopt(case, check)
    )
    best = _best_of_each_method(peers + settings.JAXOPT_TIMING_GRID, seconds)
    if not gradient:
        return best
    pairs = [pair for solver in best for pair in gradients.variants(solver)]
    seconds = cache.get(
        "gradient seconds", lambda: _screen(pairs, case, checker(case, gradient=True))
    )
    return _best_of_each_method(pairs, seconds)
