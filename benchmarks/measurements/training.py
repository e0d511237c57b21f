"""Training steps through an equilibrium layer, against JAXopt at equal accuracy."""

import bisect
import logging
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.measurements.tools import timing
from benchmarks.measurements.tools.options import Options
from benchmarks.problems import equilibrium_models as models
from benchmarks.reporting.report import Report, Standing, Target, span, table
from benchmarks.solvers import layers
from benchmarks.solvers.layers import Jaxopt, Limits, Ours

Row = dict[str, Any]

_SHORT, _AMPLE = 30, 300
# The weights, and our budgets. On fast ones a longer budget changes nothing.
_BUDGETS = {"fast": (_SHORT,), "slow": (_SHORT, _AMPLE)}
_LEAST_SPEED_UP = {"fast": 0.9, "slow": 1.2}
_CASES = {
    f"{name}, {kind}": (name, kind) for name in models.MODELS for kind in _BUDGETS
}
_UNTUNED = Jaxopt(is_tuned=False)
# The tolerances that a peer may choose from, loosest first.
_LADDER = [models.TOLERANCE * 2 ** (k / 2) for k in range(6, -10, -1)]


class _Step(NamedTuple):
    """A compiled step. A run makes one on each batch, from the same weights."""

    run: Callable[[float, int], list[Any]]
    error: Callable[[float, int], float]
    temporary_states: float


def compile_step(snapshot: models.Snapshot, layer: Ours | Jaxopt) -> _Step:
    model, weights, batches, references = snapshot
    fixed = jax.device_put((weights, models.OPTIMIZER.init(weights)))

    @cache
    def inputs(rtol: float, budget: int) -> list[Any]:
        limits = [Limits(rtol, budget, *map(float, u[1:3])) for u in references]
        return jax.device_put(list(zip(batches, limits, strict=True)))

    step = jax.jit(partial(layers.training_step, model, layer))
    compiled = step.lower(*fixed, *inputs(1.0, 1)[0]).compile()

    def run(rtol: float, budget: int) -> list[Any]:
        steps = inputs(rtol, budget)
        return [jax.block_until_ready(compiled(*fixed, *one))[2] for one in steps]

    state = model.injection(weights, batches[0][0]).nbytes
    error = cache(lambda *limits: snapshot.error_of(run(*limits)))
    return _Step(run, error, compiled.memory_analysis().temp_size_in_bytes / state)


def _loosest(step: _Step, error: float) -> float | None:
    """Return the loosest tolerance that is as accurate, in an ample budget."""
    suffices = lambda rtol: step.error(rtol, _AMPLE) <= error
    return [*_LADDER, None][bisect.bisect(_LADDER, False, key=suffices)]


def _finalists(step_of: Callable[[Jaxopt], _Step], error: float) -> list[Jaxopt]:
    """The two solves are independent, so each is screened beside plain iteration."""

    def seconds(peer: Jaxopt) -> float:
        # At one tolerance for all, a sloppy solver would seem fast.
        rtol = _loosest(step_of(peer), error)
        run = partial(step_of(peer).run, rtol, _AMPLE)
        return min(timing.timed(run)[1] for _ in range(2)) if rtol else math.inf

    best = lambda peers: sorted(peers, key=seconds)[:2]
    forward = best(Jaxopt(forward=name) for name in layers.FORWARD)
    backward = best(Jaxopt(backward=name) for name in layers.BACKWARD)
    return [Jaxopt(u.forward, v.backward) for u in forward for v in backward]


def _rows(case: str, options: Options) -> list[Row]:
    logging.getLogger(__name__).info(case)
    name, kind = _CASES[case]
    snapshot = models.snapshot(name, is_trained=kind == "slow")
    step_of = cache(partial(compile_step, snapshot))
    errors = {u: step_of(Ours()).error(models.TOLERANCE, u) for u in _BUDGETS[kind]}
    peers = [] if options.quick else _finalists(step_of, min(errors.values()))
    rows = []
    for budget, error in errors.items():
        limits = {Ours(): (models.TOLERANCE, budget)} | {
            peer: (rtol, _AMPLE)
            for peer in [_UNTUNED, Jaxopt(), *peers]
            if (rtol := _loosest(step_of(peer), error))
        }
        runs = {one: partial(step_of(one).run, *limits[one]) for one in limits}
        by = {
            one.name: {
                "seconds": seconds / len(snapshot.batches),
                "tolerance": limits[one][0],
                "error": step_of(one).error(*limits[one]),
                "temporary states": step_of(one).temporary_states,
            }
            for one, seconds in timing.race(runs, 2 * options.rounds).items()
        }
        rows.append({"name": case, "kind": kind, "budget": budget, "by": by})
    jax.clear_caches()
    return rows


def measure(options: Options) -> list[Row]:
    cases = options.choose(_CASES, {"dense, fast"})
    return [row for case in cases for row in _rows(case, options)]


def _fastest(row: Row) -> str | None:
    peers = row["by"].keys() - {Ours().name}
    return min(peers, key=lambda name: row["by"][name]["seconds"], default=None)


def _speed_up(row: Row, peer: str | None) -> float:
    """A peer that is never as accurate takes for ever."""
    theirs = row["by"].get(peer, {"seconds": math.inf})
    return theirs["seconds"] / row["by"][Ours().name]["seconds"]


def _label(row: Row) -> str:
    return f"{row['name']}, budget {row['budget']}"


def _details(row: Row) -> str:
    header = (
        _label(row),
        "Step (ms)",
        "Tolerance",
        "Gradient's error",
        "Memory (states)",
    )
    lines = [
        (name, 1e3 * seconds, f"{tolerance:.1e}", f"{error:.1e}", states)
        for name, entry in row["by"].items()
        for seconds, tolerance, error, states in [entry.values()]
    ]
    return table(header, sorted(lines, key=lambda line: line[1]))


def _standings(rows: list[Row]) -> list[Standing]:
    of = lambda model: [row for row in rows if _CASES[row["name"]][0] == model]
    tuned = lambda model: [_speed_up(row, _fastest(row)) for row in of(model)]
    as_written = [_speed_up(row, _UNTUNED.name) for row in of("convolutional")]
    lines = [
        (
            "Speed of a dense DEQ's training step",
            tuned("dense"),
            "JAXopt, tuned to an equally accurate gradient",
        ),
        (
            "Speed of a convolutional one",
            tuned("convolutional"),
            "Likewise, with a hand-written transpose",
        ),
        ("The same, with the cell as jaxaap gets it", as_written, "JAXopt iteration"),
    ]
    return [Standing(what, ratios, 1, peer) for what, ratios, peer in lines if ratios]


def report(rows: list[Row]) -> Report:
    ratios = {_label(row): _speed_up(row, _fastest(row)) for row in rows}
    targets = []
    for kind, least in _LEAST_SPEED_UP.items():
        if group := [ratios[_label(row)] for row in rows if row["kind"] == kind]:
            subject = f"Speed-up of a DEQ's training step over JAXopt, {kind} weights"
            met = bool(np.min(group) >= least)
            targets.append(Target(subject, f"At least {least:g}", span(group), met))
    header = ("Layer and weights", "Default (ms)", "Gradient's error", "Fastest peer")
    header += (
        "Speed-up over it",
        "Over plain iteration, as written",
        "Memory (states)",
    )
    lines = [
        (
            _label(row),
            1e3 * ours["seconds"],
            f"{ours['error']:.1e}",
            _fastest(row),
            ratios[_label(row)],
            _speed_up(row, _UNTUNED.name),
            ours["temporary states"],
        )
        for row in rows
        for ours in [row["by"][Ours().name]]
    ]
    details = [table(header, lines), *map(_details, rows)]
    return Report("", details, targets, ratios, _standings(rows))
