"""Compile time against JAXopt's, and how often the map is traced."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxaap
from benchmarks import gradients, settings, suite, timing, workloads
from benchmarks.cases import Case
from benchmarks.options import Options
from benchmarks.report import Report, Target, table
from benchmarks.solvers import Jaxaap, Solver

_DEPTHS = (1, 5, 20)


def _compile_seconds(pair: list[Solver], case: Case, rounds: int) -> list[float]:
    def from_cold(solver: Solver) -> float:
        jax.clear_caches()
        return timing.solve_program(solver, case).compile_seconds

    turns = [[from_cold(solver) for solver in pair] for _ in range(rounds)]
    return [min(seconds) for seconds in zip(*turns, strict=True)]


def traces(solver: Solver) -> int:
    """Count the times that Python runs the map while the solve is lowered."""
    calls = []

    def g(x: jax.Array) -> jax.Array:
        calls.append(x)
        return jnp.cos(x)

    jax.jit(lambda x0: solver(g, x0, (), 1e-3, 100)).lower(jnp.zeros(64))
    return len(calls)


def measure(options: Options) -> dict[str, Any]:
    pair = [settings.DEFAULT, settings.JAXOPT_TUNED]
    differentiated = [
        gradients.Differentiated(settings.DEFAULT),
        gradients.Differentiated(settings.JAXOPT_TUNED, "GMRES 20"),
    ]
    programs = {
        "stencil 2.5e5": (pair, workloads.stencil(500, "slow")),
        "EM, a state of three leaves": (
            pair,
            suite.case("em/gaussian-apart", "float64"),
        ),
        "vmap 4096 x 16": (pair, workloads.layer(4096, 16, "slow")),
        "gradient 128 x 256": (
            differentiated,
            workloads.layer(128, 256, "slow", False),
        ),
    }
    names = list(programs)[: 1 if options.quick else None]
    names = [name for name in names if options.only in name]
    if not names:
        return {}
    return {
        "seconds": {
            name: _compile_seconds(*programs[name], options.rounds - 1)
            for name in names
        },
        "default traces": traces(settings.DEFAULT),
        "AAP traces": [
            traces(Jaxaap("AAP", jaxaap.AAP(m, window=2 * m, safeguard=True)))
            for m in _DEPTHS
        ],
    }


def report(results: dict[str, Any]) -> Report:
    lines = [
        (name, *pair, pair[0] / pair[1]) for name, pair in results["seconds"].items()
    ]
    ratios, counts = [line[-1] for line in lines], results["AAP traces"]
    targets = [
        Target(
            "Compile time",
            "At most 1.5 times JAXopt's",
            f"{min(ratios):.2f} to {max(ratios):.2f} times",
            max(ratios) <= 1.5,
        ),
        Target(
            "Traces of the map",
            "The same number for every m",
            f"{results['default traces']} by the default; "
            f"{', '.join(map(str, counts))} at m = {', '.join(map(str, _DEPTHS))}",
            len(set(counts)) == 1,
        ),
    ]
    header = ("Program", "Default (s)", f"{settings.JAXOPT_TUNED.name} (s)", "Ratio")
    return Report(targets, [table(header, lines)])
