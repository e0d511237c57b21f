"""Runs of plain steps, with no more work than a norm of the residual for each.

They pass no verdict. They stop wherever there may be one, and leave it to the judge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.sweep import Map, Point, measure
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._tracing import barriers
from jaxaap._tracing.batching import batch_max, is_batched
from jaxaap._tracing.meshes import varying_like

Notes = TypeVar("Notes")

# A tighter budget than this goes whole to the loop that saves evaluations.
AMPLE = 200
# Picard leaves its run after so many steps without a better point.
_PATIENCE = 14


class Reached(NamedTuple):
    """An evaluated point, and the evaluations that have been made so far."""

    point: Point
    aux: Any
    num_evals: Array


def opening(
    g: Map, start: Reached, length: int, tolerance: Array, budget: Array
) -> Reached:
    """Make plain steps as long as they are on course to end within `length`."""
    first = start.point.residual_norm
    pace = (tolerance / first) ** (1 / length)

    def turn(old: Reached, _: None, moves: Array) -> tuple[Reached, None, Array]:
        new = _moved(g, old, old.point.gx, moves)
        norm = new.point.residual_norm
        return new, None, (norm > tolerance) & (norm < pace * old.point.residual_norm)

    is_running = (first > tolerance) & (first < jnp.inf) & (budget >= AMPLE)
    return _run(turn, start, None, is_running)[0]


class Log(NamedTuple):
    """What the judge would have noted of a run."""

    best: Reached
    """The best point before the last. Its size is not kept."""
    travel: Array
    """A bound on how far x has moved."""
    milestone: Array
    """The residual norm when it last halved."""
    travel_since: Array


def picard_run(
    g: Map,
    start: Reached,
    damping: Array,
    tolerance: Callable[[Array], Array],
    budget: Array,
    keeps_image: bool,
) -> tuple[Reached, Log]:
    """Iterate until a point may pass, or the iteration is no longer getting better.

    `tolerance` gives the residual norm that passes at a size of x. Only a judge of
    several leaves needs the best point's image.
    """

    def bare(one: Reached) -> Reached:
        return one if keeps_image else one._replace(point=one.point._replace(gx=[]))

    def goes_on(log: Log, new: Reached) -> Array:
        norm, idle = new.point.residual_norm, new.num_evals - log.best.num_evals
        is_short = (norm > tolerance(start.point.size + log.travel)) & (norm < jnp.inf)
        is_better = norm < log.best.point.residual_norm
        return is_short & (new.num_evals < budget) & (is_better | (idle < _PATIENCE))

    def turn(old: Reached, log: Log, moves: Array) -> tuple[Reached, Log, Array]:
        norm = old.point.residual_norm
        is_best = moves & (norm < log.best.point.residual_norm)
        best = vectors.select(is_best, bare(old), log.best)
        point = barriers.after(best, old.point)
        new = _moved(g, old, vectors.add(point.gx, point.residual, damping - 1), moves)
        length = jnp.where(moves, damping * norm, 0)
        has_halved = new.point.residual_norm <= log.milestone / 2
        log = Log(
            best,
            log.travel + length,
            jnp.where(has_halved, new.point.residual_norm, log.milestone),
            jnp.where(has_halved, 0, log.travel_since + length),
        )
        return new, log, goes_on(log, new)

    zero = jnp.zeros_like(start.point.size)
    log = Log(bare(start), zero, start.point.residual_norm, zero)
    end, log = _run(turn, start, log, goes_on(log, start))
    return end, log._replace(best=_sized(log.best, start))


def _run(
    turn: Callable[[Reached, Notes, Array], tuple[Reached, Notes, Array]],
    start: Reached,
    notes: Notes,
    is_running: Array,
) -> tuple[Reached, Notes]:
    sources = (start, notes, is_running)

    def body(carry: tuple[Reached, Notes, Array]) -> tuple[Reached, Notes, Array]:
        old, notes, is_running = carry
        moves = is_running | ~is_batched(is_running)  # Alone, it need not select.
        new, notes, goes_on = turn(old, notes, moves)
        return varying_like((new, notes, moves & goes_on), sources)

    carry = varying_like(sources, sources)
    end, notes, _ = lax.while_loop(lambda carry: batch_max(carry[2]), body, carry)
    return _sized(end, start), notes


def _moved(g: Map, old: Reached, x: Vector, moves: Array) -> Reached:
    """A member of a batch that has stopped evaluates its last point over and over."""
    x = vectors.select(moves, x, old.point.x)
    gx, aux = g(x)
    norm = vectors.norm(vectors.change(gx, x), old.point.residual_norm)
    num_evals = old.num_evals + moves.astype(jnp.int32)
    return Reached(Point(x, gx, norm, old.point.size), aux, num_evals)


def _sized(reached: Reached, start: Reached) -> Reached:
    point = reached.point
    sized = measure(point.x, point.x, near=start.point)
    norm = jnp.where(jnp.isfinite(sized.size), point.residual_norm, jnp.nan)
    return reached._replace(point=point._replace(residual_norm=norm, size=sized.size))
