"""What jaxaap adds: to a costly map, by an option, on the host, with an idle device."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxaap
from benchmarks.measurements import root_costs
from benchmarks.measurements.tools import timing
from benchmarks.measurements.tools.options import SPAWN, Options
from benchmarks.problems import evaluation_suite, suite_maps, timed_workloads
from benchmarks.problems.case import Batch
from benchmarks.reporting.report import Figure, Report, at_most, table
from benchmarks.solvers import settings

_COMPILED = "/jax/core/compile/backend_compile_duration"
_UPDATES = 30
_BATCH = (4096, 16)
_SMALL_BUDGET = 60


def _costly_map(options: Options) -> Iterator[Figure]:
    if not evaluation_suite.has_data():
        return
    case = evaluation_suite.case("logistic/w8a-1e-2", "float64")
    solve, once = (
        timing.solve_program(settings.DEFAULT, case),
        timing.bare_program(case, 1),
    )
    x, count = solve.run()
    runs = {
        "solve": solve.run,
        "loop": timing.bare_program(case, int(count)).run,
        # XLA can make a loop around one large product slower than separate calls.
        "calls": lambda: [once.run() for _ in range(int(count))],
    }
    # Telling 5% from nothing takes more rounds than the other parts need.
    seconds = timing.race(runs, 3 * options.rounds)
    ratio = seconds.pop("solve") / min(seconds.values())
    what = "Time of logistic regression on w8a / time of its evaluations alone"
    yield what, ratio if case.is_solved_by(x) else np.inf, 1.05


def _budget_and_stop(options: Options) -> Iterator[Figure]:
    # It contracts by half at least, so the small budget is ample for every member.
    case = Batch.of(suite_maps.deq("tanh", True, 0.5, _BATCH))

    def program(keywords: Callable[[Any], dict[str, Any]]) -> timing.Run:
        def solve(x0: Any, args: Any, target: Any) -> Any:
            return jaxaap.solve(case.g, x0, args, **keywords(target)).value

        return timing.compile_program(case.lift(solve), case).run

    def tolerance(target: Any) -> dict[str, Any]:
        return {"rtol": 0, "atol": target}

    def budget(target: Any) -> dict[str, Any]:
        return tolerance(target) | {"max_evals": _SMALL_BUDGET}

    def stop(target: Any) -> dict[str, Any]:
        return {"stop": lambda x, residual, aux: jnp.linalg.norm(residual) <= target}

    labels = {budget: f"`max_evals={_SMALL_BUDGET}`", stop: "a `stop`"}
    runs = {keywords: program(keywords) for keywords in (tolerance, *labels)}
    solved = {keywords: case.is_solved_by(run()) for keywords, run in runs.items()}
    seconds = timing.race(runs, options.rounds)
    for keywords, label in labels.items():
        ratio = seconds[keywords] / seconds[tolerance]
        what = f"Time of a batch of fast contractions with {label} / without"
        yield what, ratio if solved[keywords] and solved[tolerance] else np.inf, 2


def _host_loop(update: Any, x: np.ndarray, state: Any) -> None:
    rates = np.linspace(0.5, 0.99, len(x), dtype=x.dtype)
    for _ in range(_UPDATES):
        x, state = update(x, rates * x + 1, state)
        x = np.asarray(x)


def _mixer_loop(start: np.ndarray) -> timing.Run:
    method = jaxaap.Auto()
    update, state = (
        partial(jaxaap.mixer_update, method),
        jaxaap.mixer_init(method, start),
    )
    _host_loop(update, start, state)  # To compile.
    return partial(_host_loop, update, start, state)


def _mixer(options: Options) -> Iterator[Figure]:
    start, events = np.zeros(24, "float32"), []
    _mixer_loop(start[1:])  # What every size shares is not counted.
    listen = lambda event, *_, **__: events.append(event)
    jax.monitoring.register_event_duration_secs_listener(listen)
    runs = {"mixer": _mixer_loop(start)}
    jax.monitoring.unregister_event_duration_listener(listen)
    one_call = jax.jit(lambda x, gx, state: ((x + gx) / 2, state))
    runs["call"] = partial(_host_loop, one_call, start, None)
    seconds = timing.race(runs, options.rounds)
    what = f"`mixer_update` from NumPy, {len(start)} unknowns"
    yield f"{what}: time in jitted calls", seconds["mixer"] / seconds["call"], 8
    yield f"{what}: compilations for a new size", events.count(_COMPILED), 2


def _eager_call(options: Options) -> Iterator[Figure]:
    weights, start = jnp.eye(8) / 2, jnp.zeros(8)

    def call() -> Any:
        g = lambda x: jnp.tanh(weights @ x + 1)
        return jaxaap.solve(g, start).value.block_until_ready()

    call()  # To compile.
    seconds = timing.race({"call": call}, options.rounds)["call"]
    yield "Milliseconds for an eager `solve` of a new small `lambda`", 1e3 * seconds, 5


def _set_devices(count: int) -> None:
    jax.config.update("jax_num_cpu_devices", count)


@cache
def _stencil_runs() -> dict[str, timing.Run]:
    case = timed_workloads.stencil(500, "slow")
    problem = case.g, case.x0, case.args, case.target, case.budget
    return {
        "called directly": lambda: jax.block_until_ready(settings.DEFAULT(*problem)),
        "under `jit`": timing.solve_program(settings.DEFAULT, case).run,
    }


def _time_stencil() -> dict[str, float]:
    return timing.race(_stencil_runs(), rounds=2)


def _idle_device(options: Options) -> Iterator[Figure]:
    # A process's devices are fixed when it starts, so two processes take turns.
    process = lambda devices: ProcessPoolExecutor(1, SPAWN, _set_devices, (devices,))
    with process(1) as one, process(2) as two:
        turns = [
            [pool.submit(_time_stencil).result() for pool in (one, two)]
            for _ in range(options.rounds)
        ]
    for how in turns[0][0]:
        alone, beside = np.min(
            [[times[how] for times in turn] for turn in turns], axis=0
        )
        # A tenth is the noise between processes.
        what = f"Time of an unsharded stencil with two devices / with one, {how}"
        yield what, float(beside / alone), 1.1


_MEASURES = {
    "costly": _costly_map,
    "options": _budget_and_stop,
    "mixer": _mixer,
    "eager": _eager_call,
    "roots": root_costs.batches,
    "stiff": root_costs.stiff_reaction,
    "devices": _idle_device,
}


def measure(options: Options) -> list[Figure]:
    names = options.choose(_MEASURES, {"mixer"})
    return [figure for name in names for figure in _MEASURES[name](options)]


def report(figures: list[Figure]) -> Report:
    targets = [at_most(what, [value], limit)[0] for what, value, limit in figures]
    return Report(
        table(("What", "Measured"), (row[:2] for row in figures)), (), targets
    )
