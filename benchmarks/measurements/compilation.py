"""Equations and compile time, beside JAXopt's for a leaf and a bare loop's for many."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix

import jaxaap
from benchmarks.measurements.tools import timing
from benchmarks.measurements.tools.options import Options
from benchmarks.problems.case import Batch, Case
from benchmarks.problems.timed_workloads import WORKLOADS
from benchmarks.reporting.report import Report, Standing, at_most, table
from benchmarks.solvers import adjoints, settings
from benchmarks.solvers.fixed_point import jaxopt
from jaxaap.problems import Problem

Row = dict[str, Any]
Compilers = list[Callable[[], timing.Program]]
JAXOPT, BARE = settings.JAXOPT_TUNED.name, "a bare loop"
NEWTON = "Optimistix Newton"
_STEPS = 100
_WIDTH, _MEMBERS = 72, 32


def _layer(x: jax.Array, weights: jax.Array, bias: jax.Array) -> jax.Array:
    return jnp.tanh(weights @ x + bias)


def _dense_layer(kind: type[Case], gradient: bool, is_root: bool = False) -> Compilers:
    """Each library as a newcomer calls it, with every argument at its default."""
    rng = np.random.default_rng(0)
    weights = 0.4 * rng.normal(size=(_WIDTH, _WIDTH)) / _WIDTH**0.5
    bias = rng.normal(size=(_MEMBERS, _WIDTH) if kind is Batch else _WIDTH)
    case = kind.of(Problem(_layer, np.zeros_like(bias), (weights, bias)))

    def ours(x0: Any, args: Any, _: Any) -> Any:
        return jaxaap.solve(_layer, x0, args).value

    def theirs(x0: Any, args: Any, _: Any) -> Any:
        return jaxopt.AndersonAcceleration(_layer).run(x0, *args).params

    f = lambda x, args: _layer(x, *args) - x

    def our_root(x0: Any, args: Any, _: Any) -> Any:
        return jaxaap.find_root(f, x0, (args,)).value

    def their_root(x0: Any, args: Any, _: Any) -> Any:
        return optimistix.root_find(f, optimistix.Newton(1e-5, 1e-5), x0, args).value

    def differentiated(solve: Callable[..., Any]) -> Callable[..., Any]:
        return jax.grad(lambda *inputs: jnp.sum(solve(*inputs) ** 2), argnums=1)

    programs = map(case.lift, (our_root, their_root) if is_root else (ours, theirs))
    programs = map(differentiated, programs) if gradient else programs
    return [partial(timing.compile_program, program, case) for program in programs]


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
# The kind of case, whether it is differentiated, and the most equations allowed.
_DENSE = {
    f"dense {_WIDTH}, solve": (Case, False, 1500),
    f"dense {_WIDTH}, gradient": (Case, True, 2600),
    f"dense {_WIDTH}, gradient of a vmap": (Batch, True, 3000),
}
_ROOTS = {f"dense {_WIDTH}, root": False, f"dense {_WIDTH}, gradient of a root": True}
_MOST_TIME = 2.5  # In multiples of the peer's.
_PROGRAMS = {
    **{
        name: (settings.JAXOPT_DEFAULT.name, partial(_dense_layer, kind, gradient))
        for name, (kind, gradient, _) in _DENSE.items()
    },
    **{
        name: (NEWTON, partial(_dense_layer, Case, gradient, is_root=True))
        for name, gradient in _ROOTS.items()
    },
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
    def from_cold(compile_program: Callable[[], timing.Program]) -> tuple[float, int]:
        jax.clear_caches()
        program = compile_program()
        return program.compile_seconds, program.equations

    rival, build = _PROGRAMS[name]
    compilers = build()
    turns = [list(map(from_cold, compilers)) for _ in range(options.rounds // 2)]
    seconds, equations = zip(*map(min, zip(*turns, strict=True)), strict=True)
    return {"name": name, "rival": rival, "seconds": seconds, "equations": equations}


def measure(options: Options) -> list[Row]:
    quick = {f"dense {_WIDTH}, solve", "`accelerate`, 60 small leaves"}
    return [_row(name, options) for name in options.choose(_PROGRAMS, quick)]


def report(rows: list[Row]) -> Report:
    ratio = lambda row: row["seconds"][0] / row["seconds"][1]
    dense = [row for row in rows if row["name"] in _DENSE]
    one = [ratio(row) for row in rows if row["rival"] not in (BARE, NEWTON)]
    many = [ratio(row) for row in rows if row["rival"] == BARE]

    targets = []
    for row in dense:
        name = row["name"]
        targets += at_most(f"Equations, {name}", row["equations"][:1], _DENSE[name][-1])
        targets += at_most(f"Compile time / JAXopt's, {name}", [ratio(row)], _MOST_TIME)
    for row in (row for row in rows if row["name"] in _ROOTS):
        name = row["name"]
        targets += at_most(
            f"Compile time / Optimistix's, {name}", [ratio(row)], _MOST_TIME
        )
    others = [ratio(row) for row in rows if row["rival"] == JAXOPT]
    targets += at_most("Compile time / JAXopt's, other programs of one leaf", others, 2)
    targets += at_most("Compile time / a bare loop's, many leaves", many, 8)

    header = ("Program", "Compiling (s)", "Compared with", "Ratio")
    lines = [
        (row["name"], row["seconds"][0], row["rival"], ratio(row), *row["equations"])
        for row in rows
    ]
    details = table((*header, "Our equations", "Its equations"), lines)
    speed = Standing("Speed of compiling", [1 / u for u in one], 1, "JAXopt Anderson")
    chart = {"over JAXopt": one}
    return Report("", [details], targets, chart, [speed] if one else [])
