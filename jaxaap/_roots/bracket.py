"""One unknown between two points at which f has opposite signs.

Chandrupatla's method interpolates where three points show that to be safe, and bisects
elsewhere. If it is slow, every other step halves the count of floats in the bracket,
so that a bracket of any width closes within some 150 evaluations.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.batching import where_due, while_any
from jaxaap._jax.xla import by_bits, where
from jaxaap._linalg import vectors
from jaxaap._linalg.space import PyTree, as_floating
from jaxaap._roots.acceptance import Acceptance
from jaxaap._roots.system import Evaluation
from jaxaap._solve.messages import show_figures
from jaxaap._solve.result import (
    RUNNING,
    Found,
    History,
    Solution,
    Status,
    empty_history,
    recorded,
    status_of,
)

# After so many evaluations, every other step bisects the floats in the bracket.
_PATIENCE = 14
# The largest relative width of a final bracket. A wider one could hide a pole.
_LOOSEST = 1e-3
# Towards a root, a step leaves at most this fraction of f at the end that it moves.
_REDUCTION = 0.9
# Rounding in f may be this many times the least value that was seen.
_SCATTER = 1e3


def as_bracket(bracket: Any, x0: PyTree) -> tuple[Array, Array]:
    """Check a bracket, and return its ends as scalars of the dtype of `x0`."""
    leaves = [leaf for leaf in jax.tree.leaves(x0) if leaf.size]
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("A bracket needs a real unknown, but x0 is complex.")
    if vectors.count(leaves) != 1:
        raise ValueError(
            f"A bracket is for one unknown, but x0 has {vectors.count(leaves)}. Use "
            "jax.vmap for many equations of one unknown, or project for bounds."
        )
    is_pair = isinstance(bracket, tuple | list) or np.ndim(bracket) > 0
    ends = [jax.tree.leaves(end) for end in bracket] if is_pair else []
    if [[np.size(u) for u in end] for end in ends] != [[1], [1]]:
        raise ValueError(f"bracket must be two numbers, (low, high), not {bracket!r}.")
    (low,), (high,) = as_floating(ends, "bracket")
    if jnp.iscomplexobj(low) or jnp.iscomplexobj(high):
        raise TypeError(f"The ends of a bracket must be real, not {bracket!r}.")
    dtype = leaves[0].dtype
    return low.astype(dtype).reshape(()), high.astype(dtype).reshape(())


class _End(NamedTuple):
    x: Array
    f: Array
    aux: Any


class _State(NamedTuple):
    new: _End
    other: _End
    """The end of the other sign."""
    old: _End
    """The end that `new` has replaced."""
    least: Array
    peak: Array
    """The least and the largest finite size of f so far."""
    status: Array
    num_evals: Array
    history: History | None = None


@dataclass(frozen=True)
class Bracket:
    acceptance: Acceptance
    """Its start is the first end."""
    high: Array
    hint: Array
    max_evals: Array

    def run(self) -> Found:
        first = self._end(self.acceptance.start)
        size, count = abs(first.f), jnp.int32(1)
        status = status_of(
            (count >= self.max_evals, Status.MAX_EVALS),
            (jnp.isnan(first.f + self.high), Status.NON_FINITE),
            (self._passes(first), Status.CONVERGED),
        )
        start = _State(
            first, first, first._replace(aux=None), size, _finite(size), status, count
        )
        length = self.acceptance.task.request.history
        start = start._replace(history=empty_history(length, size.dtype))
        goes_on = lambda state: state.status == RUNNING
        step = lambda _, u: self._shown(vectors.select(goes_on(u), self._step(u), u))
        end = while_any(goes_on, step, self._shown(start), self.high)
        best = self._best(end)
        x = self.acceptance.system.packed.outward(self._vector(best.x))
        steps = jnp.maximum(end.num_evals - 2, 0)
        solution = Solution(x, end.status, abs(best.f), end.num_evals, steps, best.aux)
        return Found(solution, solution.success, jnp.array(True), end.history)

    def _step(self, state: _State) -> _State:
        new, other, _, least, peak, _, count, history = state
        x, system = self._vector(self._next(state)), self.acceptance.system
        # Outside a branch, JAX 0.10 computes f anew for each reader, and with another
        # rounding. An f near zero then shows both signs.
        evaluate = lambda: self._end(system.evaluate(x))
        point = where_due(state.status == RUNNING, evaluate, new)
        has_crossed = (point.f > 0) != (new.f > 0)
        old, other = vectors.select(
            has_crossed | (count == 1), (other, new), (new, other)
        )
        size = abs(point.f)
        least, peak = jnp.fmin(least, size), jnp.maximum(peak, _finite(size))
        state = _State(
            point, other, old._replace(aux=None), least, peak, count, count + 1, history
        )

        middle = self._rounded(point.x / 2 + other.x / 2)
        is_closed = (middle == point.x) | (middle == other.x)
        is_narrow = (abs(point.x - other.x) <= self._tolerance(state)) & (count > 1)
        is_root = (is_narrow | is_closed) & self._tends_to_zero(state)
        is_root &= (self.acceptance.rtol > 0) & (self.acceptance.task.stop is None)
        has_one_sign = (count == 1) & ~has_crossed
        status = status_of(
            (state.num_evals >= self.max_evals, Status.MAX_EVALS),
            (is_closed, Status.STALLED),
            (is_root, Status.CONVERGED),
            (has_one_sign, Status.STALLED),
            (jnp.isnan(point.f), Status.NON_FINITE),
            (self._passes(point), Status.CONVERGED),
        )
        # A point that has passed is the answer, whatever the other end is.
        other = vectors.select(self._passes(point), point, other)
        return state._replace(other=other, status=status)

    def _next(self, state: _State) -> Array:
        (a, fa, _), (b, fb, _), (c, fc, _) = state[:3]
        is_known = jnp.isfinite(abs(fa) + abs(fb) + abs(fc))
        fa, fb, fc = (where(is_known, f, 1) for f in (fa, fb, fc))
        place, height = _quotient(a - b, c - b), _quotient(fa - fb, fc - fb)
        is_safe = (height**2 < place) & ((1 - height) ** 2 < 1 - place)
        # The inverse parabola through the three points, at zero.
        near = _quotient(fa, fb - fa) * _quotient(fc, fb - fc)
        far = _quotient(fa, fc - fa) * _quotient(fb, fc - fb)
        x = a + near * (b - a) + far * (c - a)
        low, high = jnp.minimum(a, b), jnp.maximum(a, b)
        margin = self._tolerance(state) / 2
        x = where(is_known & is_safe, jnp.clip(x, low + margin, high - margin), low)

        count = state.num_evals
        x = where(
            (count > _PATIENCE) & (count & 1 == 1), by_bits(_middle_float, a, b), x
        )
        x = self._rounded(where(count == 2, self.hint, x))
        x = where((low < x) & (x < high), x, a / 2 + b / 2)
        return where(count == 1, self.high, x)

    def _tends_to_zero(self, state: _State) -> Array:
        """At a pole f grows as the bracket closes, and at a jump it stays."""
        level = jnp.maximum(abs(state.new.f), abs(state.other.f))
        has_fallen = abs(state.new.f) <= _REDUCTION * abs(state.old.f)
        has_fallen |= state.num_evals == 2
        is_small = level <= self.acceptance.system.eps ** (1 / 3) * state.peak
        is_rounding = is_small & (level <= _SCATTER * state.least)
        return (has_fallen | is_rounding) & jnp.isfinite(level)

    def _tolerance(self, state: _State) -> Array:
        return jnp.minimum(self.acceptance.rtol, _LOOSEST) * abs(self._best(state).x)

    def _passes(self, end: _End) -> Array:
        point = Evaluation(self._vector(end.x), self._vector(end.f), end.aux)
        is_exact = (end.f == 0) & (self.acceptance.task.stop is None)
        return is_exact | self.acceptance.passes_outright(point, abs(end.f))

    def _best(self, state: _State) -> _End:
        is_newer = abs(state.new.f) <= abs(state.other.f)
        return vectors.select(is_newer, state.new, state.other)

    def _rounded(self, x: Array) -> Array:
        return self.acceptance.system.domain.feasible(self._vector(x))[0].reshape(())

    def _vector(self, x: Array) -> list[Array]:
        return [x.reshape(self.acceptance.start.x[0].shape)]

    def _end(self, point: Evaluation) -> _End:
        return _End(point.x[0].reshape(()), point.f[0].reshape(()), point.aux)

    def _shown(self, state: _State) -> _State:
        norm = abs(self._best(state).f)
        if self.acceptance.task.request.progress:
            show_figures(state.num_evals, norm, state.status)
        return state._replace(history=recorded(state.history, norm, state.num_evals))


def _finite(size: Array) -> Array:
    return where(jnp.isfinite(size), size, 0)


def _quotient(a: Array, b: Array) -> Array:
    return a / where(b == 0, 1, b)


def _middle_float(a: Array, b: Array) -> Array:
    """Return the float that has as many others between it and each of the two."""
    word = np.dtype(f"int{8 * a.dtype.itemsize}")
    rank = lambda u: jnp.sign(u).astype(word) * lax.bitcast_convert_type(abs(u), word)
    middle = (rank(a) >> 1) + (rank(b) >> 1)
    magnitude = lax.bitcast_convert_type(abs(middle), a.dtype)
    return jnp.sign(middle).astype(a.dtype) * magnitude
