"""Compile time: against JAXopt's for one leaf, and a bare loop's for many."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxaap
from benchmarks.measurements.tools import timing
from benchmarks.measurements.tools.options import Options
from benchmarks.problems.case import Case
from benchmarks.problems.timed_workloads import WORKLOADS
from benchmarks.reporting.report import Report, at_most, span, table
from benchmarks.solvers import adjoints, settings
from jaxaap.problems import Problem

Row = dict[str, Any]
Compilers = list[Callable[[], timing.Program]]
JAXOPT, BARE = settings.JAXOPT_TUNED.name, "a bare loop"
_STEPS = 100


def _one_leaf(name: str) -> Compilers:
    solvers = [settings.DEFAULT, settings.JAXOPT_TUNED]
    if WORKLOADS[name].gradient:
        solvers = list(map(adjoints.Differentiated, solvers, (None, "GMRES 20")))
    case = WORKLOADS[name].case()
    return [partial(timing.solve_program, solver, case) for solver in solvers]


def _leafy_case(leaves: int) -> Case:
    def g(x: list[jax.Array], offsets: list[jax.Array]) -> list[jax.Array]:
        return jax.tree.map(lambda x, offset: jnp.tanh(0.9 * x + offset), x, offsets)

    offsets = [np.linspace(0, 1, 2 + index % 15) for index in range(leaves)]
    start = [np.zeros_like(offset) for offset in offsets]
    return Case.of(Problem(g, start, (offsets,)), target=1e-4)


def _solve(leaves: int) -> Compilers:
    case = _leafy_case(leaves)
    ours = partial(timing.solve_program, settings.DEFAULT, case)
    return [ours, partial(timing.bare_program, case, _STEPS)]


def _accelerate(leaves: int) -> Compilers:
    case = _leafy_case(leaves)

    def train(optimizer: Any, x0: Any, args: Any, _: Any) -> Any:
        def step(_: Any, carry: Any) -> Any:
            x, state = carry
            gradient = optax.tree.sub(x, case.g(x, *args))
            updates, state = optimizer.update(gradient, state, x)
            return optax.apply_updates(x, updates), state

        return jax.lax.fori_loop(0, _STEPS, step, (x0, optimizer.init(x0)))[0]

    optimizers = jaxaap.accelerate(optax.sgd(0.5), jaxaap.Auto()), optax.sgd(0.5)
    return [
        partial(timing.compile_program, partial(train, one), case) for one in optimizers
    ]


_ONE_LEAF = ("stencil 2.5e5, slow", "vmap 4096 x 16, slow", "small, sinkhorn/0.05")
_PROGRAMS = {
    **{
        name: (JAXOPT, partial(_one_leaf, name))
        for name in (*_ONE_LEAF, "gradient 128 x 256, slow")
    },
    **{
        f"`{driver}`, {leaves} small leaves": (BARE, partial(build, leaves))
        for driver, build in [("solve", _solve), ("accelerate", _accelerate)]
        for leaves in (60, 120)
    },
}


def _row(name: str, options: Options) -> Row:
    def from_cold(compile_program: Callable[[], timing.Program]) -> float:
        jax.clear_caches()
        return compile_program().compile_seconds

    rival, build = _PROGRAMS[name]
    compilers = build()
    turns = [list(map(from_cold, compilers)) for _ in range(options.rounds // 2)]
    return {"name": name, "rival": rival, "seconds": np.min(turns, axis=0).tolist()}


def measure(options: Options) -> list[Row]:
    quick = {"vmap 4096 x 16, slow", "`accelerate`, 60 small leaves"}
    return [_row(name, options) for name in options.choose(_PROGRAMS, quick)]


def report(rows: list[Row]) -> Report:
    ratio = lambda row: row["seconds"][0] / row["seconds"][1]
    one, many = ([ratio(r) for r in rows if r["rival"] == x] for x in (JAXOPT, BARE))
    lines = [(row["name"], row["seconds"][0], row["rival"], ratio(row)) for row in rows]
    return Report(
        table(("Program", "Compiling (s)", "Compared with", "Ratio"), lines),
        targets=at_most("Compile time / JAXopt's, one leaf", one, 1.5)
        + at_most("Compile time / a bare loop's, many leaves", many, 5),
        findings=[("Compile time, in multiples of JAXopt's", span(one))] if one else [],
    )
