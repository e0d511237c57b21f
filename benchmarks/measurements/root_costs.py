"""What a root costs beside Optimistix: in batches, and in a stiff integration."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.integrate import solve_ivp

import jaxaap
from benchmarks.measurements.tools import timing
from benchmarks.measurements.tools.options import Options
from benchmarks.problems import timed_workloads
from benchmarks.problems.case import Case
from benchmarks.reporting.report import Figure
from benchmarks.solvers.call_counter import CallCounter
from jaxaap.interop.optimistix import RootFinder

_END = 1e5
_TOLERANCES = (1e-4, 1e-6, 1e-8)


def _batch_ratio(case: Case, options: Options) -> float:
    """Both stop at the case's target. Optimistix may stop sooner if it still passes."""
    f = lambda x, args: case.g(x, *args) - x

    def ours(x0: Any, args: Any, target: Any) -> Any:
        return jaxaap.find_root(f, x0, (args,), rtol=0, atol=target).value

    def theirs(slack: float, x0: Any, args: Any, target: Any) -> Any:
        solver = optimistix.Newton(0.0, slack * target)
        return optimistix.root_find(
            f, solver, x0, args, max_steps=30, throw=False
        ).value

    solvers = {0: ours} | {slack: partial(theirs, slack) for slack in (1, 30, 1000)}
    runs = {
        k: timing.compile_program(case.lift(u), case).run for k, u in solvers.items()
    }
    runs = {key: run for key, run in runs.items() if case.is_solved_by(run())}
    seconds = timing.race(runs, options.rounds)
    return seconds.pop(0, np.inf) / min(seconds.values())


def batches(options: Options) -> Iterator[Figure]:
    cases = {
        "200,000 Kepler equations": timed_workloads.kepler(200_000),
        "4,096 systems of 10": timed_workloads.layer(4096, 10, "slow"),
    }
    for name, case in cases.items():
        what = f"Time of `find_root` / Optimistix's Newton, `vmap` over {name}"
        yield what, _batch_ratio(case, options), 1


def _robertson(y: Any) -> list[Any]:
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def _integrate(finder: Callable[..., Any], rtol: float) -> tuple[int, np.ndarray]:
    counter = CallCounter(lambda y: jnp.stack(_robertson(y)))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: counter(y)),
        diffrax.Kvaerno5(root_finder=diffrax.with_stepsize_controller_tols(finder)()),
        *(0.0, _END, 1e-4, jnp.array([1.0, 0, 0])),
        stepsize_controller=diffrax.PIDController(rtol, 1e-4 * rtol),
        max_steps=100_000,
    )
    end = np.asarray(solution.ys[0])
    return counter.count, end


def stiff_reaction(options: Options) -> Iterator[Figure]:
    tight = {"method": "Radau", "rtol": 1e-12, "atol": 1e-18}
    exact = solve_ivp(lambda t, y: _robertson(y), (0, _END), [1, 0, 0], **tight).y[
        :, -1
    ]
    with jax.enable_x64():
        runs = [
            [_integrate(finder, rtol) for rtol in _TOLERANCES]
            for finder in (RootFinder, optimistix.Chord)
        ]
    figures = [[(n, abs(y / exact - 1).max()) for n, y in run] for run in runs]
    calls, error = np.exp(np.log(np.divide(*figures)).mean(0))
    what = "Robertson's reactions in `Kvaerno5`, `RootFinder` / `optimistix.Chord`"
    yield f"{what}: calls", float(calls), 1.5
    yield f"{what}: error", float(error), 2
