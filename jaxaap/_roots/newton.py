"""Damped Newton on equilibrated equations."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._jax.batching import batch_max, batched_alike
from jaxaap._jax.closures import is_jit_disabled
from jaxaap._jax.meshes import typed_mesh, varying_like
from jaxaap._jax.scalars import packed_while_loop, pays_to_pack, settled, where
from jaxaap._jax.stragglers import where_due
from jaxaap._linalg import equilibrated, vectors
from jaxaap._linalg.equilibrated import Answer
from jaxaap._linalg.probing import row_scaling
from jaxaap._linalg.vectors import Vector
from jaxaap._roots import exponentials, flow
from jaxaap._roots.acceptance import Acceptance, Errors
from jaxaap._roots.attempts import DAMPED, REFINING, RIDGED, SECANT, WHOLE, Attempt
from jaxaap._roots.corrections import Corrector, Needs
from jaxaap._roots.damping import Line, Move, line_search
from jaxaap._roots.system import Evaluation
from jaxaap._roots.verdict import Findings, Tally, Verdict, decide
from jaxaap._solve.history import History, empty_history, recorded
from jaxaap._solve.progress import show_figures
from jaxaap._solve.status import RUNNING, Found, Solution, Status, status_of

_RIDGE = 1e-3
# No unknown moves by more than this many times its size, but in a first, damped trial
# or a `WHOLE` attempt. In a flow it moves by no more than its size.
_FARTHEST = 10.0


class _State(NamedTuple):
    point: Evaluation
    best: Evaluation
    """The root or, until there is one, the tested point of least residual."""
    stretch: Vector
    tally: Tally
    history: History | None


@dataclass(frozen=True)
class Newton:
    acceptance: Acceptance
    corrector: Corrector
    max_evals: Array

    def run(self, point: Evaluation, num_evals: Array, num_steps: Array) -> Found:
        """Go on from `point`. The solution's value is a vector."""
        state = self._first_state(point, num_evals, num_steps)
        fit = lambda state: (varying_like(self._shown(state), point.x), ())
        if not (typed_mesh(point.x) or is_jit_disabled()):
            state = batched_alike(state)
        loop: Any = packed_while_loop if pays_to_pack(point.x) else lax.while_loop
        state, _ = loop(
            lambda carry: batch_max(carry[0].tally.status == RUNNING),
            lambda carry: fit(self._turn(carry[0])),
            fit(state),
        )
        return self._found(state)

    def test_start(self) -> Found:
        state = self._first_state(self.acceptance.start, jnp.int32(1), jnp.int32(0))
        return self._found(self._shown(state))

    def _found(self, state: _State) -> Found:
        best, tally = state.best, state.tally
        x = self.acceptance.system.packed.outward(best.x)
        counts = tally.num_evals, tally.num_steps
        solution = Solution(x, tally.status, tally.best_norm, *counts, best.aux)
        is_at_rounding = (tally.status == Status.STALLED.value) & tally.best_is_rounding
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
        tally = Tally.begin(status, norm, num_evals, num_steps)
        history = empty_history(acceptance.task.request.history, norm.dtype)
        if history is not None:  # Another method may have led to the point.
            first = acceptance.residual_norm(acceptance.start.f)
            history = recorded(recorded(history, first, jnp.int32(1)), norm, num_evals)
        return _State(point, point, list(map(jnp.ones_like, point.f)), tally, history)

    def _turn(self, state: _State) -> _State:
        """Find the correction, test the point by it, and step."""
        acceptance, (point, best, stretch, tally, history) = self.acceptance, state
        system, attempt = acceptance.system, tally.attempt
        is_running, is_refining = tally.status == RUNNING, attempt.kind == REFINING

        least = settled(acceptance.least_size(point.x))
        sizes = acceptance.sizes(point.x, least, is_refining)
        step = self.corrector(point, sizes, self._needs(tally, stretch))
        weights = list(map(row_scaling, step.responses, point.f, sizes))
        errors = acceptance.measure(
            point, step, weights, sizes, least, tally.hiding_size
        )
        # A secant or a flow's matrix may be far steeper than f, or hide a singularity.
        is_exact = (attempt.kind != SECANT) & (attempt.direction == 0)
        errors = errors._replace(is_doubtful=errors.is_doubtful | ~is_exact)
        step = step._replace(is_regular=step.is_regular & is_exact)
        spent = tally.num_evals + system.cost_of(step.num_actions)

        is_settled = acceptance.is_settled(errors, step, attempt.error) & ~is_refining
        is_settled = settled(is_settled)
        is_flat = errors.has_underflowed & ~is_refining
        is_sure = is_settled & ~errors.is_doubtful & ~errors.is_inconsistent
        is_done = is_sure & (errors.fine_error <= acceptance.rtol)
        is_done = where(is_refining, acceptance.is_refined(errors, step), is_done)
        budget = where(is_running & ~is_done & ~is_flat, self.max_evals - spent, 0)
        line = self._line(point, step, weights, sizes, stretch, errors, attempt)
        length = attempt.first_length(errors.error)
        move = line_search(system, point, line, length, budget)
        spent += move.cost

        following = attempt.after(_progress(attempt, errors, move), errors.error)
        is_exhausted = ~move.has_moved | following.is_idle
        # A flow that has only overshot is on its way back.
        is_rising = (attempt.direction != 0) & (following.reduction >= 1)
        is_exhausted |= errors.has_run_away & is_rising
        is_noisy = is_exhausted & ~is_settled & acceptance.may_be_noise(errors, step)
        asks = ((is_settled & ~is_sure) | is_noisy) & ~is_refining & ~is_flat
        asks &= is_running & (spent < self.max_evals)
        asks, is_noisy = settled((asks, is_noisy))
        confirm = lambda: acceptance.confirms(point, step, weights, errors, is_noisy)
        is_root = where_due(asks, confirm, is_sure & ~is_flat)

        is_spent = self._is_spent(spent + asks)
        findings = Findings(is_root, is_done, is_noisy, is_flat, is_exhausted, is_spent)
        rises = flow.rises(acceptance.start, point)
        rises = where(attempt.kind == DAMPED, rises, tally.rises)
        findings, rises = settled((findings, rises))
        counted = tally._replace(
            attempt=settled(following), num_evals=spent + asks, rises=rises
        )
        new, verdict = decide(
            acceptance, counted, attempt, findings, errors, step, move
        )
        verdict = Verdict(*(flag & is_running for flag in verdict))
        new, verdict = settled((vectors.select(is_running, new, tally), verdict))

        ahead = vectors.select(verdict.resumes, best, move.point)
        ahead = vectors.select(verdict.restarts, acceptance.start, ahead)
        best = vectors.select(verdict.is_best, point, best)
        best = vectors.select(verdict.ends_moved, move.point, best)
        goes_on = (new.attempt.kind == attempt.kind) & ~verdict.resumes
        goes_on &= (attempt.kind == DAMPED) | (attempt.kind == WHOLE)
        stretch = exponentials.next_stretch(
            stretch, goes_on * move.length, point.f, move.point.f, weights
        )
        if history is not None:
            norm = acceptance.residual_norm(ahead.f)
            norm = where(new.status == RUNNING, norm, new.best_norm)
            history = recorded(history, norm, new.num_evals)
        return _State(ahead, best, stretch, new, history)

    def _needs(self, tally: Tally, stretch: Vector) -> Needs:
        kind, zero = tally.attempt.kind, jnp.zeros_like(tally.norm)
        is_bold = (kind == WHOLE) | (kind == RIDGED)
        if equilibrated.is_few(self.acceptance.start.x):
            # No line search mends what GMRES leaves wrong in a whole step.
            is_bold = ~tally.attempt.is_damped & (kind != REFINING)
        return Needs(
            budget=where(tally.status == RUNNING, self.max_evals - tally.num_evals, 0),
            reduction=tally.attempt.reduction,
            stretch=stretch,
            ridge=where((kind == RIDGED) & (tally.status == RUNNING), _RIDGE, zero),
            must_factor=is_bold | (tally.has_factored & (kind != SECANT)),
            is_refining=kind == REFINING,
            direction=tally.attempt.direction,
            takes_secants=(kind == SECANT) & (tally.status == RUNNING),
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
        is_blind = (errors.error < errors.worst / 1e8) & (attempt.error == jnp.inf)
        is_blind &= not acceptance.task.is_conserved
        nudge = [
            jnp.where(u > 0, -s, s) * vectors.ratio(abs(w * f), errors.worst)
            for u, s, w, f in zip(point.x, sizes, weights, point.f, strict=True)
        ]
        is_refining = attempt.kind == REFINING
        u = flow.downstream(step.u, point.f, vectors.over(weights, sizes), attempt)
        reach = where(attempt.direction == 0, _FARTHEST, jnp.ones_like(errors.error))
        error = where(is_blind | is_refining, 1, errors.error)
        return Line(
            step=vectors.select(is_blind, nudge, u),
            weights=weights,
            backward=errors.backward,
            stretch=stretch,
            longest=where(attempt.kind == WHOLE, 1, vectors.ratio(reach, error)),
            may_rise=is_whole,
            enough=acceptance.rtol,
            # Only a factored step can restore the totals that a bound has broken.
            may_clip=not acceptance.task.is_conserved or (is_whole & step.is_factored),
        )

    def _is_spent(self, num_evals: Array) -> Array:
        return num_evals + self.corrector.least_cost > self.max_evals

    def _shown(self, state: _State) -> _State:
        if self.acceptance.task.request.progress:
            tally = state.tally
            running = jnp.minimum(tally.norm, tally.best_norm)
            norm = where(tally.status == RUNNING, running, tally.best_norm)
            show_figures(tally.num_evals, norm, tally.status)
        return state


def _progress(attempt: Attempt, errors: Errors, move: Move) -> Array:
    """Return the factor by which a move has reduced the residual, as a rule."""
    # Along a valley to infinity the residual falls for ever, but not the error.
    of_error = where(errors.is_far_out, vectors.ratio(errors.error, attempt.error), 0)
    # While refining, the weights change with the smallest unknowns.
    return where(
        attempt.kind == REFINING, errors.worst, jnp.fmax(move.reduction, of_error)
    )
