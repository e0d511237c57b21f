"""A bare loop of plain steps, for as long as it should end a solve sooner than mixing.

It ends the solve only where the test on the norm, or on each entry, passes outright.
Infinities, extreme scales and stalls are left to the main loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap import Map, Point, measure
from jaxaap._jax.batching import if_any, in_loop, while_any
from jaxaap._jax.xla import may_skip, stored, where
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import dot
from jaxaap._linalg.rounding import default_rtol
from jaxaap._linalg.vectors import Vector
from jaxaap._solve.entries import Entries, check_entries, goal
from jaxaap._solve.result import History, Status, recorded, status_of
from jaxaap._solve.stopping import First, Outcome, StoppingTest

# With no tolerance, the entries are tested from this multiple of their goal on.
_NEAR = 16
# The most steps, in horizons. A rate that keeps slowing always predicts too few.
_HORIZONS = 3


class _State(NamedTuple):
    point: Point
    aux: Any
    num_evals: Array
    goes_on: Array
    passes: Array
    history: History | None


def open_plainly(
    g: Map,
    x0: Vector,
    test: StoppingTest,
    horizon: int,
    reads: Any,
    history: History | None,
) -> tuple[Outcome, Vector, First]:
    """Return the outcome, which may still be running, its image and the first norms."""
    gx, aux = g(x0)
    start = measure(x0, gx)
    zero = jnp.zeros_like(start.size)
    first, eps = First(zero, zero).or_of(start), test.eps
    most = jnp.minimum(test.max_evals, _HORIZONS * horizon)

    unit = vectors.normaliser(start.size + start.residual_norm)

    def measured(x: Vector, gx: Vector) -> Point:
        """Take the norms in one pass. A square that underflows counts as too large."""
        scaled = [vectors.scale(v, unit) for v in (vectors.subtract(gx, x), x)]
        squares, extent = (dot(v, v) for v in scaled)
        hidden = jnp.finfo(unit.dtype).tiny * vectors.count(x)
        squares = where(extent < jnp.inf, squares + hidden, jnp.nan)
        return Point(x, gx, jnp.sqrt(squares) / unit, jnp.sqrt(extent) / unit)

    def limit(point: Point) -> Array:
        if test.tests_entries:
            return _NEAR * goal(eps) * point.size
        return jnp.minimum(test.limit(first, point.size), test.criteria.cap)

    def passes(point: Point, aux: Any) -> Array:
        is_small = point.residual_norm <= limit(point)
        is_small &= eps * point.size <= test.criteria.cap
        if test.stop is not None:
            is_small |= test.stop(point, aux) & jnp.isfinite(point.residual_norm)
        return is_small

    def two_steps(state: _State, moves: Array) -> _State:
        x = stored(vectors.select(moves, g(state.point.gx)[0], state.point.x))
        gx, aux = g(x)
        count = where(moves, state.num_evals + 2, state.num_evals)
        point = measured(x, gx)
        norms = vectors.select(moves, point[2:4], state.point[2:4])
        point, history = Point(x, gx, *norms), recorded(state.history, norms[0], count)
        return state._replace(point=point, aux=aux, num_evals=count, history=history)

    def approach(_: Array, before: _State) -> _State:
        state = two_steps(before, in_loop(before.goes_on))
        norm, is_done = state.point.residual_norm, passes(state.point, state.aux)
        rate = vectors.ratio(norm, before.point.residual_norm)
        # A short budget is kept for mixing, unless the end is near.
        near = lax.integer_pow(rate, horizon // 10)
        reduction = where(
            test.max_evals - state.num_evals < horizon, near, lax.integer_pow(near, 5)
        )
        target = (
            default_rtol(eps) * state.point.size if test.stop else limit(state.point)
        )
        goes_on = before.goes_on & ~is_done & (norm * reduction <= target) & (rate < 1)
        return state._replace(
            goes_on=goes_on & (state.num_evals + 2 <= most), passes=is_done
        )

    is_done = passes(start, aux)
    goes_on = ~is_done & jnp.isfinite(start.residual_norm) & (most > 2)
    history = recorded(history, start.residual_norm, jnp.int32(1))
    state = _State(start, aux, jnp.int32(1), goes_on, is_done, history)
    state = while_any(lambda state: state.goes_on, approach, state, reads)

    def refine(_: Array, carry: tuple[_State, Entries]) -> tuple[_State, Entries]:
        state, entries = carry
        is_small = state.point.residual_norm <= default_rtol(eps) * state.point.size
        entries, result = check_entries(
            entries, state.point, is_small, first[0], state.num_evals, eps
        )
        is_done = where(state.goes_on, result.is_accurate, state.passes)
        goes_on = state.goes_on & is_small & ~is_done & (state.num_evals + 2 <= end)
        state = state._replace(goes_on=goes_on, passes=is_done)
        advance = lambda state: two_steps(state, state.goes_on)
        return if_any(advance, state, may_skip(goes_on)), entries

    if test.tests_entries:
        end = jnp.minimum(test.max_evals - 1, state.num_evals + horizon)
        entries = Entries.start(x0)
        peaks = list(map(jnp.fmax, entries.peaks, map(abs, start.residual)))
        carry = state._replace(goes_on=state.passes), entries._replace(peaks=peaks)
        state, _ = while_any(lambda carry: carry[0].goes_on, refine, carry, reads)

    has_improved = state.passes | (state.point.residual_norm < start.residual_norm)
    point, aux = vectors.select(has_improved, (state.point, state.aux), (start, aux))
    status = status_of(
        (state.num_evals >= test.max_evals, Status.MAX_EVALS),
        (~jnp.isfinite(start.residual_norm), Status.NON_FINITE),
        (state.passes, Status.CONVERGED),
    )
    norms = point.residual_norm, point.size
    outcome = Outcome(point.x, aux, *norms, status, state.num_evals, state.history)
    return outcome, point.gx, first
