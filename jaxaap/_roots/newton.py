"""Damped Newton on equilibrated equations."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._jax.batching import where_due, while_any
from jaxaap._jax.xla import stored, where
from jaxaap._linalg import equilibrated, vectors
from jaxaap._linalg.equilibrated import Answer
from jaxaap._linalg.probing import row_scaling
from jaxaap._linalg.vectors import Vector
from jaxaap._roots.acceptance import Acceptance, Errors
from jaxaap._roots.attempts import (
    DAMPED,
    REFINING,
    RIDGED,
    SECANT,
    WHOLE,
    Attempt,
    along_flow,
    is_increasing,
)
from jaxaap._roots.corrections import Corrector, StepOptions
from jaxaap._roots.decision import Decision, Search, StepTests, decide
from jaxaap._roots.line_search import Line, Move, line_search, next_stretch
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

# The ridge of Levenberg and Marquardt, on equilibrated rows.
_RIDGE = 1e-3
# No unknown moves by more than this many times its size, but in a first, damped trial
# or a `WHOLE` attempt. In a flow it moves by no more than its size.
_FARTHEST = 10.0


class _State(NamedTuple):
    point: Evaluation
    best: Evaluation
    """The root or, until there is one, the tested point of least residual."""
    stretch: Vector
    """The lengthening of each equation's step; see `line_search`."""
    search: Search
    history: History | None


@dataclass(frozen=True)
class Newton:
    acceptance: Acceptance
    corrector: Corrector
    max_evals: Array

    def run(self, point: Evaluation, num_evals: Array, num_steps: Array) -> Found:
        """Go on from `point`. The solution's value is a vector."""
        state = self._first_state(point, num_evals, num_steps)
        goes_on = lambda state: state.search.status == RUNNING
        step = lambda _, state: self._shown(self._step(state))
        return self._found(while_any(goes_on, step, self._shown(state)))

    def test_start(self) -> Found:
        state = self._first_state(self.acceptance.start, jnp.int32(1), jnp.int32(0))
        return self._found(self._shown(state))

    def _found(self, state: _State) -> Found:
        best, search = state.best, state.search
        x = self.acceptance.system.packed.outward(best.x)
        counts = search.num_evals, search.num_steps
        solution = Solution(x, search.status, search.best_norm, *counts, best.aux)
        is_at_rounding = (
            search.status == Status.STALLED.value
        ) & search.best_is_rounding
        return Found(
            solution, solution.success | is_at_rounding, jnp.array(True), state.history
        )

    def _first_state(
        self, point: Evaluation, num_evals: Array, num_steps: Array
    ) -> _State:
        acceptance = self.acceptance
        norm = acceptance.residual_norm(point.f)
        is_exact = (norm == 0) & (num_steps == 0) & (acceptance.task.stop is None)
        status = status_of(
            (self._is_spent(num_evals), Status.MAX_EVALS),
            (is_exact | acceptance.passes_outright(point, norm), Status.CONVERGED),
            (~jnp.isfinite(norm + acceptance.start_size), Status.NON_FINITE),
        )
        search = Search.begin(status, norm, num_evals, num_steps)
        history = empty_history(acceptance.task.request.history, norm.dtype)
        if history is not None:  # Another method may have led to the point.
            first = acceptance.residual_norm(acceptance.start.f)
            history = recorded(recorded(history, first, jnp.int32(1)), norm, num_evals)
        return _State(point, point, list(map(jnp.ones_like, point.f)), search, history)

    def _step(self, state: _State) -> _State:
        """Find the correction, test the point by it, and step."""
        acceptance, (point, best, stretch, search, history) = self.acceptance, state
        system, attempt = acceptance.system, search.attempt
        is_running, is_refining = search.status == RUNNING, attempt.kind == REFINING

        least = stored(acceptance.least_size(point.x))
        sizes = acceptance.sizes(point.x, least, is_refining)
        step = self.corrector(point, sizes, self._options(search, stretch))
        weights = list(map(row_scaling, step.responses, point.f, sizes))
        errors = acceptance.measure(
            point, step, weights, sizes, least, search.hiding_size
        )
        # A secant or a flow's matrix may be far steeper than f, or hide a singularity.
        is_exact = (attempt.kind != SECANT) & (attempt.direction == 0)
        errors = errors._replace(needs_confirming=errors.needs_confirming | ~is_exact)
        step = step._replace(is_regular=step.is_regular & is_exact)
        spent = search.num_evals + system.cost_of(step.num_actions)

        has_converged = acceptance.has_converged(errors, step, attempt.error)
        has_converged = stored(has_converged & ~is_refining)
        is_flat = errors.has_underflowed & ~is_refining
        is_certain = has_converged & ~errors.needs_confirming & ~errors.is_inconsistent
        is_done = is_certain & (errors.fine_error <= acceptance.rtol)
        is_done = where(is_refining, acceptance.is_refined(errors, step), is_done)
        budget = where(is_running & ~is_done & ~is_flat, self.max_evals - spent, 0)
        line = self._line(point, step, weights, sizes, stretch, errors, attempt)
        length = attempt.first_length(errors.error)
        move = line_search(system, point, line, length, budget)
        spent += move.cost

        following = attempt.after(_progress(attempt, errors, move), errors.error)
        is_exhausted = ~move.has_moved | following.has_stagnated
        # A flow that has only overshot is on its way back.
        is_rising = (attempt.direction != 0) & (following.reduction >= 1)
        is_exhausted |= errors.has_diverged & is_rising
        is_noisy = is_exhausted & ~has_converged & acceptance.may_be_noise(errors, step)
        needs_check = (
            ((has_converged & ~is_certain) | is_noisy) & ~is_refining & ~is_flat
        )
        needs_check &= is_running & (spent < self.max_evals)
        needs_check, is_noisy = stored((needs_check, is_noisy))
        confirm = lambda: acceptance.confirms(point, step, weights, errors, is_noisy)
        is_root = where_due(needs_check, confirm, is_certain & ~is_flat)

        is_at_budget = self._is_spent(spent + needs_check)
        tests = StepTests(
            is_root, is_done, is_noisy, is_flat, is_exhausted, is_at_budget
        )
        rises = is_increasing(acceptance.start, point)
        rises = where(attempt.kind == DAMPED, rises, search.rises)
        tests, rises = stored((tests, rises))
        counted = search._replace(
            attempt=stored(following), num_evals=spent + needs_check, rises=rises
        )
        new, decision = decide(acceptance, counted, attempt, tests, errors, step, move)
        decision = Decision(*(flag & is_running for flag in decision))
        new, decision = stored((vectors.select(is_running, new, search), decision))

        ahead = vectors.select(decision.resumes, best, move.point)
        ahead = vectors.select(decision.restarts, acceptance.start, ahead)
        best = vectors.select(decision.is_best, point, best)
        best = vectors.select(decision.ends_moved, move.point, best)
        goes_on = (new.attempt.kind == attempt.kind) & ~decision.resumes
        goes_on &= (attempt.kind == DAMPED) | (attempt.kind == WHOLE)
        stretch = next_stretch(
            stretch, goes_on * move.length, point.f, move.point.f, weights
        )
        if history is not None:
            norm = acceptance.residual_norm(ahead.f)
            norm = where(new.status == RUNNING, norm, new.best_norm)
            history = recorded(history, norm, new.num_evals)
        return _State(ahead, best, stretch, new, history)

    def _options(self, search: Search, stretch: Vector) -> StepOptions:
        kind, zero = search.attempt.kind, jnp.zeros_like(search.norm)
        is_undamped = (kind == WHOLE) | (kind == RIDGED)
        if equilibrated.is_few(self.acceptance.start.x):
            # A whole step has no line search to correct the error of GMRES.
            is_undamped = ~search.attempt.is_damped & (kind != REFINING)
        return StepOptions(
            budget=where(
                search.status == RUNNING, self.max_evals - search.num_evals, 0
            ),
            reduction=search.attempt.reduction,
            stretch=stretch,
            ridge=where((kind == RIDGED) & (search.status == RUNNING), _RIDGE, zero),
            must_factor=is_undamped | (search.has_factored & (kind != SECANT)),
            is_refining=kind == REFINING,
            direction=search.attempt.direction,
            takes_secants=(kind == SECANT) & (search.status == RUNNING),
        )

    def _line(
        self,
        point: Evaluation,
        step: Answer,
        weights: Vector,
        sizes: Vector,
        stretch: Vector,
        errors: Errors,
        attempt: Attempt,
    ) -> Line:
        acceptance = self.acceptance
        is_whole = ~attempt.is_damped
        # Where the start has no slope to follow, step towards zero, or up from there.
        has_no_slope = (errors.error < errors.worst / 1e8) & (attempt.error == jnp.inf)
        has_no_slope &= not acceptance.task.is_conserved
        nudge = [
            jnp.where(u > 0, -s, s) * vectors.ratio(abs(w * f), errors.worst)
            for u, s, w, f in zip(point.x, sizes, weights, point.f, strict=True)
        ]
        is_refining = attempt.kind == REFINING
        u = along_flow(step.u, point.f, vectors.over(weights, sizes), attempt)
        reach = where(attempt.direction == 0, _FARTHEST, jnp.ones_like(errors.error))
        error = where(has_no_slope | is_refining, 1, errors.error)
        return Line(
            step=vectors.select(has_no_slope, nudge, u),
            weights=weights,
            backward=errors.backward,
            stretch=stretch,
            longest=where(attempt.kind == WHOLE, 1, vectors.ratio(reach, error)),
            may_rise=is_whole,
            tolerance=acceptance.rtol,
            # Only a factored step can restore the totals that a bound has broken.
            may_clip=not acceptance.task.is_conserved or (is_whole & step.is_factored),
        )

    def _is_spent(self, num_evals: Array) -> Array:
        return num_evals + self.corrector.least_cost > self.max_evals

    def _shown(self, state: _State) -> _State:
        if self.acceptance.task.request.progress:
            search = state.search
            running = jnp.minimum(search.norm, search.best_norm)
            norm = where(search.status == RUNNING, running, search.best_norm)
            show_figures(search.num_evals, norm, search.status)
        return state


def _progress(attempt: Attempt, errors: Errors, move: Move) -> Array:
    """Return the reduction of the residual or, where that misleads, of the error."""
    # Along a valley to infinity the residual falls for ever, but not the error.
    of_error = where(errors.is_far_out, vectors.ratio(errors.error, attempt.error), 0)
    # While refining, the weights change with the smallest unknowns.
    return where(
        attempt.kind == REFINING, errors.worst, jnp.fmax(move.reduction, of_error)
    )
