"""Damped Newton on equilibrated equations."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._linalg import equilibrated, vectors
from jaxaap._linalg.equilibrated import Answer
from jaxaap._linalg.probing import row_scaling
from jaxaap._linalg.vectors import Vector
from jaxaap._loop.progress import show_figures
from jaxaap._loop.status import RUNNING, Solution, Status, status_of
from jaxaap._roots import flow
from jaxaap._roots.acceptance import Acceptance, Errors
from jaxaap._roots.attempts import (
    DAMPED,
    FLOW,
    REFINING,
    RIDGED,
    SECANT,
    WHOLE,
    Attempt,
)
from jaxaap._roots.corrections import Corrector, Needs
from jaxaap._roots.damping import Line, Move, line_search
from jaxaap._roots.system import Evaluation
from jaxaap._tracing.batching import batch_max, batched_alike
from jaxaap._tracing.closures import is_jit_disabled
from jaxaap._tracing.meshes import typed_mesh, varying_like
from jaxaap._tracing.scalars import packed_while_loop, pays_to_pack, settled, where
from jaxaap._tracing.stragglers import where_due

_RIDGE = 1e-3
# Refining may take so many steps, or as many as went before.
_REFINEMENTS = 8
# A retreat from where f is flat shortens the steps, down to this share.
_SHORTEST = 1 / 16
# No unknown moves by more than this many times its size, but in a first, damped trial
# or a `WHOLE` attempt. In a flow it moves by no more than its size.
_FARTHEST = 10.0


class _Tally(NamedTuple):
    status: Array
    attempt: Attempt
    norm: Array
    """The residual norm of the point."""
    best_norm: Array
    num_evals: Array
    num_steps: Array
    last_step: Array
    """The step at which refining ends."""
    slack: Array
    """The error by the usual sizes that a refined point may have."""
    on_trial: Array
    """The attempt whose root refining has yet to confirm, or else `REFINING`."""
    has_factored: Array
    rises: Array
    """Whether f has risen with x in the first attempt."""
    is_second_round: Array
    best_has_grown: Array
    """Then a second round would only go farther out, until f rounds to zero."""


class _State(NamedTuple):
    point: Evaluation
    best: Evaluation
    """The root or, until there is one, the tested point of least residual."""
    tally: _Tally


class _Findings(NamedTuple):
    is_root: Array
    is_done: Array
    is_noisy: Array
    is_flat: Array
    is_exhausted: Array


class _Verdict(NamedTuple):
    is_best: Array
    """Whether the point that was tested takes the place of the best."""
    ends_moved: Array
    """Whether the point that it has led to does, as the search ends."""
    resumes: Array
    """Whether it goes on from the best point."""
    restarts: Array


@dataclass(frozen=True)
class Newton:
    acceptance: Acceptance
    corrector: Corrector
    max_evals: Array

    def run(self, point: Evaluation, num_evals: Array, num_steps: Array) -> Solution:
        """Go on from `point`. The solution's value is a vector."""
        state = self._first_state(point, num_evals, num_steps)
        fit = lambda state: (varying_like(self._shown(state), point.x), ())
        if not (typed_mesh(point.x) or is_jit_disabled()):
            state = batched_alike(state)
        loop: Any = packed_while_loop if pays_to_pack(point.x) else lax.while_loop
        (_, best, tally), _ = loop(
            lambda carry: batch_max(carry[0].tally.status == RUNNING),
            lambda carry: fit(self._turn(carry[0])),
            fit(state),
        )
        x = self.acceptance.system.packed.outward(best.x)
        counts = tally.num_evals, tally.num_steps
        return Solution(x, tally.status, tally.best_norm, *counts, best.aux)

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
        tally = _Tally(
            status=status,
            attempt=Attempt.begin(DAMPED, norm.dtype),
            norm=norm,
            best_norm=norm,
            num_evals=num_evals,
            num_steps=num_steps,
            last_step=num_steps,
            slack=jnp.zeros_like(norm),
            on_trial=jnp.int32(REFINING),
            has_factored=jnp.array(False),
            rises=jnp.array(True),
            is_second_round=jnp.array(False),
            best_has_grown=jnp.array(False),
        )
        return _State(point, point, tally)

    def _turn(self, state: _State) -> _State:
        """Find the correction, test the point by it, and step."""
        acceptance, (point, best, tally) = self.acceptance, state
        system, attempt = acceptance.system, tally.attempt
        is_running, is_refining = tally.status == RUNNING, attempt.kind == REFINING

        least = settled(acceptance.least_size(point.x))
        sizes = acceptance.sizes(point.x, least, is_refining)
        step = self.corrector(point, sizes, self._needs(tally))
        weights = list(map(row_scaling, step.responses, point.f, sizes))
        errors = acceptance.measure(point, step, weights, sizes, least)
        # A secant or a flow's matrix may be far steeper than f, or hide a singularity.
        is_exact = (attempt.kind != SECANT) & (attempt.direction == 0)
        errors = errors._replace(is_doubtful=errors.is_doubtful | ~is_exact)
        step = step._replace(is_regular=step.is_regular & is_exact)
        # From the best point, a fallen residual is no sign of a far root.
        is_astray = tally.is_second_round & errors.has_grown
        errors = errors._replace(remaining=where(is_astray, 1, errors.remaining))
        spent = tally.num_evals + system.cost_of(step.num_actions)

        is_settled = acceptance.is_settled(errors, step, attempt.error) & ~is_refining
        is_settled = settled(is_settled)
        is_flat = errors.has_underflowed & ~is_refining
        is_done = (
            is_settled & ~errors.is_doubtful & (errors.fine_error <= acceptance.rtol)
        )
        is_done = where(is_refining, acceptance.is_refined(errors, step), is_done)
        budget = where(is_running & ~is_done & ~is_flat, self.max_evals - spent, 0)
        line = self._line(point, step, weights, sizes, errors, attempt)
        length = attempt.first_length(errors.error)
        move = line_search(system, point, line, length, budget)
        spent += move.cost

        # While refining, the weights change with the smallest unknowns.
        fall = (move.backward, errors.backward)
        left = where(is_refining, errors.worst, vectors.ratio(*fall))
        following = attempt.after(left, errors.error)
        is_exhausted = ~move.has_moved | following.is_idle
        is_exhausted |= attempt.has_run_away(errors.remaining)
        is_noisy = is_exhausted & ~is_settled & acceptance.may_be_noise(errors, step)
        asks = ((is_settled & errors.is_doubtful) | is_noisy) & ~is_refining & ~is_flat
        asks &= is_running & (spent < self.max_evals)
        asks, is_noisy = settled((asks, is_noisy))
        confirm = lambda: acceptance.is_linear(point, step.u, weights, errors, is_noisy)
        is_root = where_due(asks, confirm, is_settled & ~errors.is_doubtful & ~is_flat)

        findings = _Findings(is_root, is_done, is_noisy, is_flat, is_exhausted)
        rises = flow.rises(acceptance.start, point)
        rises = where(attempt.kind == DAMPED, rises, tally.rises)
        findings, rises = settled((findings, rises))
        counted = tally._replace(
            attempt=settled(following), num_evals=spent + asks, rises=rises
        )
        new, verdict = self._decide(counted, attempt, findings, errors, step, move)
        verdict = _Verdict(*(flag & is_running for flag in verdict))
        new, verdict = settled((vectors.select(is_running, new, tally), verdict))

        ahead = vectors.select(verdict.resumes, best, move.point)
        ahead = vectors.select(verdict.restarts, acceptance.start, ahead)
        best = vectors.select(verdict.is_best, point, best)
        return _State(ahead, vectors.select(verdict.ends_moved, move.point, best), new)

    def _needs(self, tally: _Tally) -> Needs:
        kind, zero = tally.attempt.kind, jnp.zeros_like(tally.norm)
        is_bold = (kind == WHOLE) | (kind == RIDGED)
        return Needs(
            budget=where(tally.status == RUNNING, self.max_evals - tally.num_evals, 0),
            left=tally.attempt.left,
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
            longest=where(attempt.kind == WHOLE, 1, vectors.ratio(reach, error)),
            may_rise=is_whole,
            enough=acceptance.rtol,
            # Only a factored step can restore the totals that a bound has broken.
            may_clip=not acceptance.task.is_conserved or (is_whole & step.is_factored),
        )

    def _decide(
        self,
        tally: _Tally,
        before: Attempt,
        findings: _Findings,
        errors: Errors,
        step: Answer,
        move: Move,
    ) -> tuple[_Tally, _Verdict]:
        acceptance, kind = self.acceptance, before.kind
        is_root, is_done, is_noisy, is_flat, is_exhausted = findings
        is_refining, is_spent = kind == REFINING, self._is_spent(tally.num_evals)
        norm = acceptance.residual_norm(move.point.f)
        num_steps = tally.num_steps + move.has_moved

        # With no correction to go by, or none to come, the residual must do.
        is_far = step.is_solved & (errors.error > 0.1)
        is_faint = (tally.norm > 0) & (tally.norm < acceptance.faint)
        is_far |= is_faint & (norm == 0)  # It has underflowed.
        is_over = (
            (is_spent | (is_exhausted & ~step.is_solved)) & ~is_flat & ~is_refining
        )
        passes = is_over & ~is_far & acceptance.suffices(move.backward, errors)
        passes |= move.has_moved & acceptance.passes_outright(move.point, norm)
        # A correction that has stopped falling may be a crawl that coarse sizes hide.
        is_unsure = (errors.error > acceptance.rtol) & (
            errors.fine_error > errors.error
        )
        is_short = (errors.fine_error > acceptance.rtol) & move.has_moved
        refines = is_root & ~is_noisy & (is_short | is_unsure)
        holds = is_refining & (errors.usual_error <= tally.slack)
        confirms = holds & (errors.backward <= acceptance.rtol)
        on_trial = where(confirms, REFINING, tally.on_trial)
        is_refined = is_done | is_exhausted | ~holds | (num_steps >= tally.last_step)
        is_refuted = is_refining & is_refined & (on_trial != REFINING)
        has_ended = where(is_refining, is_refined & ~is_refuted, is_root & ~refines)
        has_ended |= passes | (is_spent & (is_refining | is_root) & ~is_refuted)

        retreats = is_flat & (before.length > _SHORTEST)
        restarts = (is_exhausted & ~retreats & ~is_root & ~is_refining) | is_refuted
        failed = where(is_refuted, on_trial, kind)

        is_lower = (tally.norm < tally.best_norm) & ~is_flat & ~is_refining
        is_best = is_root | holds | is_lower
        best_has_grown = where(is_best, errors.has_grown, tally.best_has_grown)
        ends_round = restarts & (failed == self._last_attempt)
        status = status_of(
            (ends_round & (tally.is_second_round | best_has_grown), Status.STALLED),
            (is_spent, Status.MAX_EVALS),
            (has_ended, Status.CONVERGED),
        )

        best_norm = where(is_best, tally.norm, tally.best_norm)
        ends_moved = passes | ((status > 0) & (norm < best_norm) & ~is_flat)
        begin = lambda kind: Attempt.begin(kind, norm.dtype)
        attempt = vectors.select(
            restarts,
            Attempt.restart(self._attempt_after(failed), tally.rises, norm.dtype),
            tally.attempt,
        )
        attempt = vectors.select(
            retreats, before._replace(length=before.length / 2), attempt
        )
        attempt = vectors.select(
            refines, begin(REFINING)._replace(error=errors.error), attempt
        )
        is_second_round = tally.is_second_round | ends_round
        resumes = retreats | (restarts & is_second_round)
        allowance = jnp.maximum(num_steps, _REFINEMENTS)
        tally = _Tally(
            status=status,
            attempt=attempt,
            # The start has been weighed for the best already.
            norm=where(resumes, tally.best_norm, where(restarts, jnp.inf, norm)),
            best_norm=where(ends_moved, norm, best_norm),
            num_evals=tally.num_evals,
            num_steps=num_steps,
            last_step=where(refines, num_steps + allowance, tally.last_step),
            slack=where(
                refines, 4 * jnp.maximum(errors.error, acceptance.rtol), tally.slack
            ),
            on_trial=where(refines, where(is_unsure, kind, REFINING), on_trial),
            has_factored=tally.has_factored | step.is_factored,
            rises=tally.rises,
            is_second_round=is_second_round,
            best_has_grown=best_has_grown,
        )
        return tally, _Verdict(is_best, ends_moved, resumes, restarts & ~resumes)

    def _attempt_after(self, kind: Array) -> Array:
        """A flow would not keep the totals."""
        skips = (kind + 1 == FLOW) & self.acceptance.task.is_conserved
        return where(kind == self._last_attempt, DAMPED, where(skips, WHOLE, kind + 1))

    @property
    def _last_attempt(self) -> np.int32:
        """A ridge needs a matrix."""
        x, has_own = self.acceptance.start.x, self.acceptance.task.linear_solve
        has_matrix = equilibrated.fits(x) and vectors.count(x) > 1 and not has_own
        return RIDGED if has_matrix else SECANT

    def _is_spent(self, num_evals: Array) -> Array:
        return num_evals + self.corrector.least_cost > self.max_evals

    def _shown(self, state: _State) -> _State:
        if self.acceptance.task.request.progress:
            tally = state.tally
            running = jnp.minimum(tally.norm, tally.best_norm)
            norm = where(tally.status == RUNNING, running, tally.best_norm)
            show_figures(tally.num_evals, norm, tally.status)
        return state
